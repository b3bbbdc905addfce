from tests.contract.cases import Case
from torchsamp import processes
from torchsamp._core.arguments.checks import check_shape
from torchsamp.distributions import Gamma
from torchsamp.matrices import NormalInverseWishart

MODEL = {
    "data": [[0.0, 1.0], [0.5, 1.5], [4.0, -2.0]],
    "loc": [1.0, 0.0],
    "scale_matrix": [[2.0, 0.5], [0.5, 1.0]],
}


def means(data, loc, scale_matrix, sample_shape, generator, concentration=None, rate=None):
    """The draws of one chain stand for the sample shape."""
    shape = check_shape(sample_shape)
    return processes.dirichlet_mixture_posterior(
        data,
        concentration if rate is None else Gamma(2.0, rate),
        NormalInverseWishart(loc, 0.5, 4.0, scale_matrix),
        shape.numel(),
        num_chains=1,
        warmup=1,
        generator=generator,
    ).means.view(*shape, 32, 2)


CASES = [
    Case(
        processes.dirichlet_mixture_posterior,
        MODEL | {name: value},
        event_shape=(32, 2),
        build=means,
        label=name,
    )
    for name, value in [("concentration", 0.5), ("rate", 4.0)]
]
