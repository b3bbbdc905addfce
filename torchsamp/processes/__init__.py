"""Gaussian, Brownian, Poisson and Dirichlet processes, and random walks."""

from torchsamp.processes import _dirichlet, _gaussian, _paths, _poisson
from torchsamp.processes._dirichlet import *  # noqa: F403
from torchsamp.processes._gaussian import *  # noqa: F403
from torchsamp.processes._paths import *  # noqa: F403
from torchsamp.processes._poisson import *  # noqa: F403

__all__: list[str] = []
__all__ += _dirichlet.__all__
__all__ += _gaussian.__all__
__all__ += _paths.__all__
__all__ += _poisson.__all__
