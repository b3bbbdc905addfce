"""Gaussian processes and their kernels."""

from torchsamp.processes._gaussian.fourier import SampledFunctions
from torchsamp.processes._gaussian.kernels import Exponential, Kernel, Matern, SquaredExponential
from torchsamp.processes._gaussian.process import GaussianProcess

__all__ = [
    "Exponential",
    "GaussianProcess",
    "Kernel",
    "Matern",
    "SampledFunctions",
    "SquaredExponential",
]
