"""Inversion, rejection, importance sampling and integration, for laws given as functions."""

from torchsamp.montecarlo._estimate import Estimate
from torchsamp.montecarlo._importance import WeightedSample, importance_sample
from torchsamp.montecarlo._integration import expectation, integrate
from torchsamp.montecarlo._inversion import inverse_transform, quantile, sequential_inversion
from torchsamp.montecarlo._pareto import ParetoWarning
from torchsamp.montecarlo._rejection import RejectionResult, rejection_sample
from torchsamp.montecarlo._resampling import resample

__all__ = [
    "Estimate",
    "ParetoWarning",
    "RejectionResult",
    "WeightedSample",
    "expectation",
    "importance_sample",
    "integrate",
    "inverse_transform",
    "quantile",
    "rejection_sample",
    "resample",
    "sequential_inversion",
]
