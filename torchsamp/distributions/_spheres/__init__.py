"""Laws on spheres, balls and simplices."""

from torchsamp.distributions._spheres._bingham import Bingham
from torchsamp.distributions._spheres._elliptical import Elliptical, Spherical
from torchsamp.distributions._spheres._uniform import (
    uniform_ball,
    uniform_ellipsoid,
    uniform_simplex,
    uniform_sphere,
)
from torchsamp.distributions._spheres._von_mises_fisher import VonMisesFisher

__all__ = [
    "Bingham",
    "Elliptical",
    "Spherical",
    "VonMisesFisher",
    "uniform_ball",
    "uniform_ellipsoid",
    "uniform_simplex",
    "uniform_sphere",
]
