"""Posterior inference for the Dirichlet-process Gaussian mixture."""

from torchsamp.processes._mixture._gibbs import dirichlet_mixture_posterior
from torchsamp.processes._mixture._posterior import MixturePosterior

__all__ = ["MixturePosterior", "dirichlet_mixture_posterior"]
