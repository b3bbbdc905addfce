"""Sampled losses and batched random sampling for PyTorch."""

from torchsamp import (
    copulas,
    data,
    distributed,
    distributions,
    graphs,
    integrations,
    matrices,
    mcmc,
    montecarlo,
    nn,
    optim,
    processes,
    special,
    stats,
)

__all__ = [
    "copulas",
    "data",
    "distributed",
    "distributions",
    "graphs",
    "integrations",
    "matrices",
    "mcmc",
    "montecarlo",
    "nn",
    "optim",
    "processes",
    "special",
    "stats",
]
__version__ = "0.2.0"
