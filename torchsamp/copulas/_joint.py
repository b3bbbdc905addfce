"""A joint distribution from a copula and margins."""

import copy
import functools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsamp._core.arguments.checks import broadcast_batch, check_values, check_vector
from torchsamp._core.arguments.parameters import place
from torchsamp._core.arguments.precision import clamp_inside
from torchsamp._core.laws.following import argument
from torchsamp._core.laws.foreign import tensors_of
from torchsamp._core.laws.law import Law
from torchsamp._core.random.noise import Generator
from torchsamp.copulas._base import Copula, check_copula
from torchsamp.copulas._margins import (
    declared_support,
    has_atoms,
    has_quantile,
    margin_cdf,
    margin_cdf_anywhere,
    quantile,
)
from torchsamp.copulas._probability import Probability


class JointDistribution(Law):
    r"""The law with the given margins whose dependence is the copula's.

    .. math:: p(x) = c\bigl(F_1(x_1), \dots, F_d(x_d)\bigr) \prod_{i = 1}^d f_i(x_i)

    Here c is the copula's density, and :math:`F_i` and :math:`f_i` are a margin's CDF and density;
    see `Sklar (1959) <https://hal.science/hal-04094463>`__. A draw is :math:`X_i = F_i^{-1}(U_i)`.
    With a discrete or empirical margin there is ``sample``, but neither ``rsample`` nor
    ``log_prob``.

    Args:
        copula: The law of U, with d coordinates.
        marginals: d scalar distributions, each with an ``icdf`` or one of torch's Gamma, Beta,
            StudentT, Bernoulli, Categorical, Poisson, Binomial, NegativeBinomial and Geometric.
            Their batch shapes broadcast with the copula's.
        validate_args: Whether to check arguments; torch's setting by default.

    Example:
        >>> margins = [torch.distributions.Exponential(1.0), torch.distributions.Gamma(4.0, 4.0)]
        >>> joint = JointDistribution(ts.copulas.GaussianCopula(0.5), margins)
        >>> joint.log_prob(joint.sample((3,))).shape
        torch.Size([3])
    """

    arg_constraints = {}  # noqa: RUF012
    _batched: ClassVar = {"copula": 1}
    _calls_other_laws = True
    _chunk_elements = 1 << 19  # each quantile function sees only one column

    copula: Copula = argument()
    marginals: tuple[Any, ...] = argument()

    def __init__(
        self, copula: Copula, marginals: Iterable[Any], validate_args: bool | None = None
    ) -> None:
        if isinstance(marginals, Iterable):
            marginals = tuple(marginals)  # an iterator could be read only once
        self._follow(validate_args, copula=copula, marginals=marginals)

    def _build(self, copula: Copula, marginals: Iterable[Any]) -> None:
        check_copula("copula", copula)
        if not isinstance(marginals, Iterable):
            raise TypeError(f"marginals must be a list of distributions, got {marginals!r:.80}")
        self.copula, self.marginals = copula, tuple(marginals)
        if len(self.marginals) != copula.dim:
            raise ValueError(
                f"marginals must have the copula's {copula.dim} entries, got {len(self.marginals)}"
            )
        shapes = {}
        for index, margin in enumerate(self.marginals):
            name = f"marginals[{index}]"
            if isinstance(margin, type):
                raise TypeError(f"{name} must be a distribution, got the class {margin.__name__}")
            if getattr(margin, "event_shape", ()):
                raise ValueError(f"{name} must be scalar, got events {tuple(margin.event_shape)}")
            if not has_quantile(margin):
                raise TypeError(f"{name} must be a distribution with an icdf, got {margin!r:.80}")
            shapes[name] = getattr(margin, "batch_shape", ())
        parts = [tensor for part in (copula, *self.marginals) for tensor in tensors_of(part)]
        batch_shape = broadcast_batch(copula=copula.batch_shape, **shapes)
        self._declare(batch_shape, copula.event_shape, place(*parts))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.copula!r}, {list(self.marginals)!r})"

    @property
    def has_rsample(self) -> bool:  # type: ignore[override]
        law = self._current()
        return law.copula.has_rsample and not any(map(has_atoms, law.marginals))

    @property
    def support(self) -> constraints.Constraint:
        """The product of the margins' supports."""
        columns = [_as_column(declared_support(each)) for each in self.marginals]
        # `constraints.stack` would be simpler, but its bijection counts the event axis twice.
        return constraints.independent(constraints.cat(columns, -1, [1] * len(columns)), 1)

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        u = clamp_inside(
            self.copula._current()._draw(shape, generator).to(self._placement.working), 1.0
        )
        columns = u.movedim(-1, 0).contiguous()
        pairs = list(zip(self.marginals, columns, strict=True))  # torch 2.9 cannot compile the zip
        return torch.stack([quantile(margin, column).to(u.dtype) for margin, column in pairs], -1)

    def _check_value(self, value: Tensor, rounded: bool) -> None:
        check_values("value", value, ~value.isnan(), "free of NaN")  # margins check their supports

    def _log_prob(self, value: Tensor) -> Tensor:
        self._require_continuous("log_prob")
        columns = self._columns(value)
        margins = functools.reduce(torch.add, (margin.log_prob(x) for margin, x in columns))
        u = Probability.of(*self._margin_cdfs(margin_cdf, value))
        total = margins + self.copula._current()._log_density(u)
        return margins.where(margins.isneginf(), total)

    def _cdf(self, value: Tensor) -> Tensor:
        self._require_continuous("cdf")
        lower, upper = self._margin_cdfs(margin_cdf_anywhere, value)
        return (
            self.copula._current()
            ._joint_cdf(Probability.of(lower, upper))
            .masked_fill((lower == 0).any(-1), 0)
        )

    def _mean(self) -> Tensor:
        return self._stack(margin.mean for margin in self.marginals)

    def _variance(self) -> Tensor:
        return self._stack(margin.variance for margin in self.marginals)

    def _stack(self, moments: Iterable[Tensor]) -> Tensor:
        return torch.stack([moment.expand(self.batch_shape) for moment in moments], -1)

    def _columns(self, value: Tensor) -> list[tuple[Any, Tensor]]:
        check_vector("value", value, self.copula.dim)
        shape = broadcast_batch(joint=self.batch_shape, value=value.shape[:-1])
        return list(zip(self.marginals, value.expand(*shape, -1).unbind(-1), strict=True))

    def _margin_cdfs(self, cdf: Callable[[Any, Tensor], Probability], value: Tensor) -> Probability:
        lower, upper = zip(*(cdf(margin, x) for margin, x in self._columns(value)), strict=True)
        return Probability(torch.stack(lower, -1), torch.stack(upper, -1))

    def _require_continuous(self, method: str) -> None:
        for index, margin in enumerate(self.marginals):
            if has_atoms(margin):
                raise NotImplementedError(
                    f"{method} needs continuous margins, but marginals[{index}] is discrete: "
                    f"{margin!r:.80}"
                )


def _as_column(support: constraints.Constraint) -> constraints.Constraint:
    """``support`` for values with a last axis of size 1. Tensor bounds get that axis too."""
    column = copy.copy(support)
    for name, value in vars(support).items():
        if isinstance(value, Tensor):
            setattr(column, name, value[..., None])
        elif isinstance(value, constraints.Constraint):
            setattr(column, name, _as_column(value))
    return column
