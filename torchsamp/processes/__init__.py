"""Gaussian, Brownian, Poisson and Dirichlet processes, and random walks."""

from torchsamp.processes._dirichlet import (
    DirichletProcess,
    MixtureData,
    RandomMeasure,
    chinese_restaurant,
    dirichlet_process_mixture,
)
from torchsamp.processes._gaussian import (
    Exponential,
    GaussianProcess,
    Kernel,
    Matern,
    SampledFunctions,
    SquaredExponential,
)
from torchsamp.processes._mixture import MixturePosterior, dirichlet_mixture_posterior
from torchsamp.processes._paths import (
    WalkExit,
    brownian_bridge,
    brownian_motion,
    geometric_brownian_motion,
    polya_urn,
    random_walk,
    random_walk_until_exit,
)
from torchsamp.processes._poisson import (
    PackedPoints,
    poisson_by_inversion,
    poisson_by_thinning,
    poisson_from_law,
    poisson_in_ball,
    poisson_in_box,
    poisson_process,
)

__all__ = [
    "DirichletProcess",
    "Exponential",
    "GaussianProcess",
    "Kernel",
    "Matern",
    "MixtureData",
    "MixturePosterior",
    "PackedPoints",
    "RandomMeasure",
    "SampledFunctions",
    "SquaredExponential",
    "WalkExit",
    "brownian_bridge",
    "brownian_motion",
    "chinese_restaurant",
    "dirichlet_mixture_posterior",
    "dirichlet_process_mixture",
    "geometric_brownian_motion",
    "poisson_by_inversion",
    "poisson_by_thinning",
    "poisson_from_law",
    "poisson_in_ball",
    "poisson_in_box",
    "poisson_process",
    "polya_urn",
    "random_walk",
    "random_walk_until_exit",
]
