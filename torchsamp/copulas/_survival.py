"""The reflection of a copula."""

from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchsamp._core.arguments.parameters import TensorLike, place
from torchsamp._core.arguments.precision import clamp_inside
from torchsamp._core.laws.following import argument
from torchsamp._core.laws.foreign import tensors_of
from torchsamp._core.quirks.gradients import bounded
from torchsamp._core.random.noise import Generator
from torchsamp.copulas._base import Copula, check_copula
from torchsamp.copulas._clayton import ClaytonCopula
from torchsamp.copulas._fitting import as_observations
from torchsamp.copulas._probability import Probability


class SurvivalCopula(Copula):
    r"""The law of 1 - U for U from ``base``: the same Kendall's tau, with the tails swapped.

    .. math:: c(u) = c_\text{base}(1 - u)

    The density is computed without rounding 1 - u. See
    `Nelsen (2006) <https://doi.org/10.1007/0-387-28678-0>`__.

    Args:
        base: The copula to reflect.
        validate_args: Whether to check arguments; torch's setting by default.

    Example:
        >>> SurvivalCopula(ClaytonCopula(1.0)).tail_dependence
        TailDependence(lower=tensor(0.), upper=tensor(0.5000))
    """

    arg_constraints = {}  # noqa: RUF012
    _batched: ClassVar = {"base": 1}

    base: Copula = argument()

    def __init__(self, base: Copula, validate_args: bool | None = None) -> None:
        self._follow(validate_args, base=base)

    def _build(self, base: Copula) -> None:
        check_copula("base", base)
        self.base = base
        self._declare(base.batch_shape, base.event_shape, place(*tensors_of(base)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.base!r})"

    @property
    def has_rsample(self) -> bool:  # type: ignore[override]
        return self.base.has_rsample

    @classmethod
    def from_kendall_tau(cls, tau: TensorLike, family: Any = ClaytonCopula, **options: Any) -> Self:
        """The reflection of ``family.from_kendall_tau(tau, **options)``."""
        _check_family(family)
        return cls(family.from_kendall_tau(tau, **options))

    @classmethod
    def fit(cls, u: TensorLike, family: Any = ClaytonCopula) -> Self:
        """The reflection of ``family.fit(1 - u)``, for (..., n, d) pseudo-observations ``u``."""
        _check_family(family)
        data, placement = as_observations(u)
        return cls(family.fit(clamp_inside((1 - data).to(placement.dtype), 1.0)))

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        return self.base._current()._draw_reflected(shape, generator)

    def _draw_reflected(self, shape: torch.Size, generator: Generator) -> Tensor:
        return self.base._current()._draw(shape, generator)

    def _log_density(self, u: Probability) -> Tensor:
        return self.base._current()._log_density(u.flip())

    def _joint_cdf(self, u: Probability) -> Tensor:
        if self.dim != 2:
            raise NotImplementedError(f"SurvivalCopula has a cdf only for dim 2, got {self.dim}")
        result = u.lower[..., 0] - u.upper[..., 1] + self.base._current()._joint_cdf(u.flip())
        return bounded(result, 0).minimum(u.lower.amin(-1))

    def _conditional_cdf(self, v: Probability, u: Probability) -> Probability:
        return self.base._current()._conditional_cdf(v.flip(), u.flip()).flip()

    def _conditional_icdf(self, p: Probability, u: Probability) -> Probability:
        return self.base._current()._conditional_icdf(p.flip(), u.flip()).flip()

    def _kendall_tau(self) -> Tensor:
        return self.base._current()._kendall_tau()

    def _tail_dependence(self) -> tuple[Tensor, Tensor]:
        return self.base._current()._tail_dependence()[::-1]

    def _entropy(self) -> Tensor:
        return self.base._current()._entropy()


def _check_family(family: Any) -> None:
    if not (isinstance(family, type) and issubclass(family, Copula)):
        raise TypeError(f"family must be a copula class such as GumbelCopula, got {family!r}")
