from functools import partial

import torch

from tests.contract.cases import Case
from torchsamp import processes as p
from torchsamp._core.arguments.parameters import as_parameters


def row(sampler, parameters, event_shape=(), build=None, label="", **options):
    """Each path stands as the sum of its points."""

    def total(paths):
        return paths.padded()[0].sum(paths.counts.dim())

    return Case(sampler, parameters, (2,), event_shape, build, total, label=label, **options)


def from_law(mass, **options):
    like = mass if isinstance(mass, torch.Tensor) else as_parameters(mass=mass)[0][0]
    law = torch.distributions.Exponential(like.new_tensor([1.0, 2.0]))
    return p.poisson_from_law(mass, law, **options)


TIMES = {"start": 0.5, "end": [2.0, 4.0]}
RATED = {"rate": [3.0, 1.5], **TIMES}
ORDERED = partial(p.poisson_process, method="order_statistics")

CASES = [
    row(p.poisson_process, RATED),
    row(p.poisson_process, RATED, build=ORDERED, label="order statistics"),
    row(p.poisson_in_box, {"rate": [3.0, 1.5], "low": [0.0, 1.0], "high": [2.0, 2.0]}, (2,)),
    row(p.poisson_in_ball, {"rate": 2.0, "center": [0.0, 1.0], "radius": [1.0, 2.0]}, (2,)),
    row(p.poisson_from_law, {"mass": [3.0, 6.0]}, build=from_law),
    row(
        p.poisson_by_thinning,
        {"bound": [2.0, 4.0], **TIMES},
        build=partial(p.poisson_by_thinning, torch.sqrt),
    ),
    *(
        row(
            p.poisson_by_inversion,
            TIMES,
            build=partial(p.poisson_by_inversion, **{given: torch.square}),
            label=given,
            may_be_infinite=("end",),
        )
        for given in ("rate", "cumulative_rate")
    ),
]
