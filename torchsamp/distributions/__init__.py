"""Scalar and vector laws, and laws on spheres, balls and simplices."""

from torchsamp.distributions import _divergences  # noqa: F401  (registers them)
from torchsamp.distributions._beta import Beta
from torchsamp.distributions._box_muller import box_muller
from torchsamp.distributions._dirichlet import Dirichlet
from torchsamp.distributions._empirical import Empirical
from torchsamp.distributions._gamma import Gamma
from torchsamp.distributions._mixture import Mixture
from torchsamp.distributions._multinomial import Multinomial
from torchsamp.distributions._multivariate_normal import MultivariateNormal
from torchsamp.distributions._multivariate_student_t import MultivariateStudentT
from torchsamp.distributions._pyro import to_pyro
from torchsamp.distributions._spheres import (
    Bingham,
    Elliptical,
    Spherical,
    VonMisesFisher,
    uniform_ball,
    uniform_ellipsoid,
    uniform_simplex,
    uniform_sphere,
)
from torchsamp.distributions._student_t import StudentT
from torchsamp.distributions._truncated import Truncated

__all__ = [
    "Beta",
    "Bingham",
    "Dirichlet",
    "Elliptical",
    "Empirical",
    "Gamma",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "MultivariateStudentT",
    "Spherical",
    "StudentT",
    "Truncated",
    "VonMisesFisher",
    "box_muller",
    "to_pyro",
    "uniform_ball",
    "uniform_ellipsoid",
    "uniform_simplex",
    "uniform_sphere",
]
