"""Gaussian processes and their kernels."""

from torchsamp.processes._gaussian._fourier import SampledFunctions
from torchsamp.processes._gaussian._kernels import Exponential, Kernel, Matern, SquaredExponential
from torchsamp.processes._gaussian._process import GaussianProcess

__all__ = [
    "Exponential",
    "GaussianProcess",
    "Kernel",
    "Matern",
    "SampledFunctions",
    "SquaredExponential",
]
