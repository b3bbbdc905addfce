"""Copulas, and joint distributions built from a copula and margins."""

from torchsamp.copulas._base import Copula, TailDependence
from torchsamp.copulas._clayton import ClaytonCopula
from torchsamp.copulas._fitting import pseudo_observations
from torchsamp.copulas._frank import FrankCopula
from torchsamp.copulas._gaussian import GaussianCopula
from torchsamp.copulas._gumbel import GumbelCopula
from torchsamp.copulas._joint import JointDistribution
from torchsamp.copulas._student import StudentTCopula
from torchsamp.copulas._survival import SurvivalCopula

__all__ = [
    "ClaytonCopula",
    "Copula",
    "FrankCopula",
    "GaussianCopula",
    "GumbelCopula",
    "JointDistribution",
    "StudentTCopula",
    "SurvivalCopula",
    "TailDependence",
    "pseudo_observations",
]
