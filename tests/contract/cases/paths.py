from tests.contract.cases import Case
from torchsamp import processes
from torchsamp.distributions import StudentT

TIMES = [0.0, 0.25, 0.25, 1.0]
MATRICES = [[[4.0, 1.5], [1.5, 2.0]], [[1.0, -1.0], [-1.0, 9.0]]]
MOTION = {"times": TIMES, "drift": [0.5, -1.0], "scale": [[1.0], [0.2]], "start": [2.0, 1.0]}
BRIDGE = {"times": TIMES, "start": [1.0, 2.0], "end": 3.0, "scale": [[1.0], [0.2]]}
WALK = {"loc": [1.0, -0.5], "start": [[0.0], [1.0]]}


def walk(loc, **options):
    return processes.random_walk(StudentT(5.0, loc), 3, **options)


def walk_until_exit(loc, **options):
    return processes.random_walk_until_exit(StudentT(5.0, loc), lambda x: x.abs() < 3, **options)


CASES = [
    *(
        case
        for sampler, parameters in [
            (processes.brownian_motion, MOTION),
            (processes.geometric_brownian_motion, MOTION),
            (processes.brownian_bridge, BRIDGE | {"start_time": -1.0, "end_time": [1.0, 2.0]}),
        ]
        for case in [
            Case(sampler, parameters, (2, 2), (4,)),
            Case(
                sampler, parameters | {"covariance_matrix": MATRICES}, (2,), (4, 2), label="vector"
            ),
        ]
    ),
    Case(processes.random_walk, WALK, (2, 2), (4,), build=walk),
    Case(
        processes.random_walk_until_exit,
        WALK,
        (2, 2),
        build=walk_until_exit,
        extract=lambda result: result.position,
    ),
    Case(
        processes.polya_urn,
        {
            "counts": [[1.0, 2.0, 0.5], [3.0, 0.0, 1.0]],
            "power": [[1.0], [2.0]],
            "reinforcement": 2.0,
        },
        (2, 2),
        (6, 3),
        build=lambda **options: processes.polya_urn(num_draws=5, **options),
    ),
]
