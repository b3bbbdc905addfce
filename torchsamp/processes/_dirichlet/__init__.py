"""Dirichlet and Pitman-Yor processes."""

from torchsamp.processes._dirichlet._predictive import MixtureData, dirichlet_process_mixture
from torchsamp.processes._dirichlet._process import DirichletProcess, RandomMeasure
from torchsamp.processes._dirichlet._restaurant import chinese_restaurant

__all__ = [
    "DirichletProcess",
    "MixtureData",
    "RandomMeasure",
    "chinese_restaurant",
    "dirichlet_process_mixture",
]
