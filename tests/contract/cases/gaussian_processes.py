import functools
from types import SimpleNamespace

from tests.contract.cases import Case
from torchsamp.processes import GaussianProcess, Matern

PRIOR = {"x": [0.0, 0.5, 0.25, 0.75], "lengthscale": 0.3, "variance": 2.0, "mean": -1.0}
DATA = {"y": [1.0, 3.0], "noise": [0.0, 0.5], "nugget": 0.125}


def at_points(method, x, lengthscale, variance, mean, y=None, noise=None, nugget=0.0):
    process = GaussianProcess(Matern(1.5, lengthscale, variance), mean, nugget=nugget)
    if y is not None:
        process = process.condition([0.25, 1.0], y, noise)
    options = {"method": method, "num_features": 8}
    return SimpleNamespace(sample=functools.partial(process.sample, x, **options))


CASES = [
    Case(
        GaussianProcess,
        parameters,
        event_shape=(4,),
        build=functools.partial(at_points, method),
        label=f"{label} {method}",
    )
    for label, parameters, methods in [
        ("prior", PRIOR, ["eigen", "circulant", "state_space"]),
        ("posterior", PRIOR | DATA, ["auto", "fourier"]),
    ]
    for method in methods
]
