"""What the one-parameter Archimedean copulas share."""

import warnings
from typing import ClassVar, Self

from torch import Tensor

from torchsamp._core.arguments.checks import check_int
from torchsamp._core.arguments.parameters import TensorLike, as_parameters
from torchsamp._core.laws.following import argument
from torchsamp.copulas._base import Copula
from torchsamp.copulas._fitting import as_observations, maximise


class ArchimedeanCopula(Copula):
    """C(u) = psi(sum psi^-1(u_i)), for a generator psi with one parameter ``theta``."""

    _batched: ClassVar = {"theta": 0}
    _read_at_each_call = ("theta",)

    theta: Tensor = argument()

    def __init__(self, theta: TensorLike, dim: int = 2, validate_args: bool | None = None) -> None:
        self._follow(validate_args, theta=theta, dim=dim)

    def _build(self, theta: TensorLike, dim: int) -> None:
        (self.theta,), placement = as_parameters(theta=theta)
        dim = check_int("dim", dim, 2)
        if self._validate_args:
            self._check_theta(self.theta, dim)
        self._declare(self.theta.shape, dim, placement)

    @argument
    def dim(self) -> int:
        """The number of coordinates."""
        return self.event_shape[0]

    @classmethod
    def from_kendall_tau(cls, tau: TensorLike, dim: int = 2) -> Self:
        """The copula in ``dim`` dimensions whose every pair has Kendall's tau ``tau``."""
        (target,), placement = as_parameters(tau=tau)
        theta = cls._theta_from_tau(target, check_int("dim", dim, 2))
        return cls(theta.to(placement.dtype), dim)

    @classmethod
    def fit(cls, u: TensorLike) -> Self:
        """Estimate theta by maximum likelihood, between independence and about 10,000.

        Data that the family cannot express, such as negative or perfect dependence, give the
        nearer end of that range and a warning.

        Args:
            u: Pseudo-observations of shape (..., n, d); leading axes become the batch.
        """
        data, placement = as_observations(u)
        rows, dim = data.movedim(-2, 0), data.shape[-1]

        def likelihood(point: Tensor) -> Tensor:
            return cls(cls._theta_at(point), dim, validate_args=False).log_prob(rows).sum(0)

        point, at_end = maximise(likelihood, *cls._search_interval(dim), data)
        theta = cls._theta_at(point)
        if at_end.any():
            warnings.warn(
                f"{cls.__name__} cannot express the dependence in u: its likelihood is largest at "
                f"the end of the range, theta={theta[at_end][0].item():.6g}",
                RuntimeWarning,
                stacklevel=2,
            )
        return cls(theta.to(placement.dtype), dim)

    @staticmethod
    def _check_theta(theta: Tensor, dim: int) -> None:
        raise NotImplementedError

    @staticmethod
    def _theta_from_tau(tau: Tensor, dim: int) -> Tensor:
        raise NotImplementedError

    @staticmethod
    def _theta_at(point: Tensor) -> Tensor:
        """The theta for a point of `fit`'s search interval, which is on a log-like scale."""
        raise NotImplementedError

    @staticmethod
    def _search_interval(dim: int) -> tuple[float, float]:
        raise NotImplementedError
