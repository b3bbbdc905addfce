"""The truncated distribution."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchsamp._core.arguments.checks import (
    broadcast_batch,
    check_finite,
    check_positive,
    check_values,
)
from torchsamp._core.arguments.parameters import Placement, TensorLike, compact, place
from torchsamp._core.laws.following import argument
from torchsamp._core.laws.foreign import tensors_of
from torchsamp._core.laws.law import Law
from torchsamp._core.quirks.eager import can_read, is_traced
from torchsamp._core.quirks.gradients import is_tracked
from torchsamp._core.random.noise import Generator, uniform
from torchsamp.distributions._student import check_df
from torchsamp.distributions._truncated import _normal
from torchsamp.distributions._truncated._bases import Base, NormalBase, declared_support, kind_of
from torchsamp.distributions._truncated._interval import Interval, within_support
from torchsamp.distributions._truncated._support import between

_PARAMETER_CHECKS = {
    "loc": check_finite,
    "df": lambda _, values: check_df(values),
}


class Truncated(Law):
    r"""A scalar continuous law, given that it lies from ``low`` to ``high``.

    .. math:: p(x) = \frac{f(x)}{F(\text{high}) - F(\text{low})}

    Draws invert the CDF, so they take the same time however little mass the interval holds, and
    `rsample` has gradients for the bounds and for the base's parameters. Normal, log-normal, gamma,
    beta and t bases stay accurate far in either tail and on very narrow intervals. Another base
    raises ``ValueError`` where its ``cdf`` cannot resolve the interval. Only a normal base has a
    mean, variance, mode and entropy.

    Args:
        base: One of those five laws, or any other with ``cdf`` and ``icdf``; torch's or ours.
        low: The lower bound; -inf or ``None`` for none.
        high: The upper bound; inf or ``None`` for none. Both broadcast with the base's batch.
        validate_args: Whether to check parameters and values; torch's default if ``None``.

    Example:
        >>> law = ts.distributions.Truncated(torch.distributions.Normal(0.0, 1.0), low=30.0)
        >>> law.mean, law.icdf(0.5)
        (tensor(30.0333), tensor(30.0231))
    """

    arg_constraints = {  # noqa: RUF012
        "low": constraints.dependent(is_discrete=False, event_dim=0),
        "high": constraints.dependent(is_discrete=False, event_dim=0),
    }
    has_rsample = True
    _batched: ClassVar = {"low": 0, "high": 0}
    _read_at_each_call = ("low", "high")

    base: Distribution = argument()
    low: Tensor = argument()
    high: Tensor = argument()

    def __init__(
        self,
        base: Distribution,
        low: TensorLike | None = -math.inf,
        high: TensorLike | None = math.inf,
        validate_args: bool | None = None,
    ) -> None:
        self._follow(validate_args, base=base, low=low, high=high)

    def _build(self, base: Distribution, low: TensorLike | None, high: TensorLike | None) -> None:
        if not isinstance(base, Distribution):
            raise TypeError(f"base must be a torch Distribution, got {base!r:.80}")
        if base.event_shape:
            raise ValueError(f"base must be scalar, got event shape {tuple(base.event_shape)}")
        self.base, self._kind = base, kind_of(base)
        placement = place(low, high, *tensors_of(base))
        self.low = placement.tensor("low", -math.inf if low is None else low)
        self.high = placement.tensor("high", math.inf if high is None else high)
        batch = broadcast_batch(base=base.batch_shape, low=self.low.shape, high=self.high.shape)
        # One shared base serves every piece of a split batch.
        self._splits_batch = not base.batch_shape and self._kind is not Base
        self._calls_other_laws = self._kind is Base
        self._declare(batch, (), placement)
        if self._validate_args:
            self._check_parameters()
        if self._kind is Base and not is_traced():
            self._check_other_base()

    def __repr__(self) -> str:
        bounds = super().__repr__().partition("(")[2]
        return f"{type(self).__name__}(base: {vars(self).get('base')!r}, {bounds}"

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        """The part of the base's support that lies between the bounds."""
        law = self._current()
        low, high, *_ = within_support(*law._widened())
        return between(low.to(law._placement.working), high.to(law._placement.working))

    def _widened(self) -> tuple[Any, Tensor, Tensor]:
        """The base and the bounds in float64. Nothing is kept, so nothing can fall behind."""
        wide = Placement(torch.float64, self._placement.device)
        low, high = wide.tensor("low", compact(self.low)), wide.tensor("high", compact(self.high))
        return self._kind(self.base, wide), low, high

    def _interval(self) -> Interval:
        interval = Interval(*self._widened())
        is_lost = interval.is_lost
        if (can_read(is_lost) or (self._validate_args and not is_traced())) and is_lost.any():
            low, high = (
                x.expand(is_lost.shape)[is_lost][0].item() for x in (interval.low, interval.high)
            )
            raise ValueError(
                f"the mass of {type(self.base).__name__} from low={low:.9g} to high={high:.9g} is "
                f"too small {interval.base.limit}"
            )
        return interval

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        base, low, high = self._widened()
        level, draws = uniform(shape, low, generator), None
        if (
            type(base) is NormalBase
            and can_read(level)
            and not is_tracked(low, high, *base.parameters)
        ):
            draws = _normal.plain_quantiles(base, low, high, level)
        if draws is None:
            draws = self._interval().icdf(level)
        return self._rounded(draws, *within_support(base, low, high))

    def _rounded(
        self, draws: Tensor, low: Tensor, high: Tensor, is_first: Tensor, is_last: Tensor
    ) -> Tensor:
        """Cast draws so that they stay in the support, and keep their gradients.

        They also stay off an end of the base's support, where a density may be infinite, and off
        the only finite end, which no unconstrained coordinate reaches.
        """
        dtype = self._placement.dtype
        low, high, info = low.detach(), high.detach(), torch.finfo(dtype)
        least = _rounded_inward(low, dtype, 1, is_first | high.isinf())
        most = _rounded_inward(high, dtype, -1, is_last | low.isinf())
        draws = draws.clamp(info.min, info.max).to(dtype)
        inside = draws.detach().clamp(least, most)
        return inside + (draws - draws.detach()) if is_tracked(draws) else inside

    def _log_prob(self, value: Tensor) -> Tensor:
        return self._at(Interval.log_prob, value)

    def _cdf(self, value: Tensor) -> Tensor:
        return self._at(Interval.cdf, value)

    def _icdf(self, value: Tensor) -> Tensor:
        return self._at(Interval.icdf, value)

    def _at(self, method: Any, value: Tensor) -> Tensor:
        shape = broadcast_batch(value=value.shape, law=self.batch_shape)
        return method(self._interval(), value.double()).expand(shape)

    def _mean(self) -> Tensor:
        return _normal.summary("mean", *self._normal_for("mean"))

    def _variance(self) -> Tensor:
        return _normal.summary("variance", *self._normal_for("variance"))

    def _entropy(self) -> Tensor:
        return _normal.summary("entropy", *self._normal_for("entropy"))

    def _mode(self) -> Tensor:
        return _normal.mode(*self._normal_for("mode"))

    def _normal_for(self, what: str) -> tuple[Any, Tensor, Tensor]:
        if self._kind is not NormalBase:
            raise NotImplementedError(
                f"Truncated has a {what} only for a Normal base, got {type(self.base).__name__}; "
                "estimate it from draws"
            )
        return self._widened()

    def _check_parameters(self) -> None:
        check_values("low", self.low, self.low < math.inf, "a number below inf")
        check_values("high", self.high, self.high > self.low, f"above low in {self.low.dtype}")
        for name in self._kind.names:
            _PARAMETER_CHECKS.get(name, check_positive)(
                f"the base's {name}", getattr(self.base, name)
            )
        if self._kind is not NormalBase:
            first, last = self._widened()[0].ends()
            check_values("low", self.low, self.low < last, "below the end of the base's support")
            check_values(
                "high", self.high, self.high > first, "above the start of the base's support"
            )

    def _check_other_base(self) -> None:
        name, support = type(self.base).__name__, declared_support(self.base, self._placement)
        if any(each.is_discrete for each in getattr(support, "supports", [support])):
            raise TypeError(f"base must be continuous, got {name}, which has atoms")
        try:
            with torch.no_grad():
                self._interval().base.quantile(self.low.new_zeros((), dtype=torch.float64))
        except NotImplementedError as error:
            raise TypeError(f"base must have cdf, icdf and log_prob, got {name}") from error


def _rounded_inward(bound: Tensor, dtype: torch.dtype, inward: int, is_open: Tensor) -> Tensor:
    """The nearest number of ``dtype`` on the inner side of ``bound``."""
    info, rounded = torch.finfo(dtype), bound.to(dtype)
    beyond = rounded.nextafter(rounded.new_full((), inward * math.inf))
    beyond = beyond.where(rounded != 0, inward * min(info.tiny, 2.0**-24))  # no subnormal float32
    return beyond.where(is_open | (inward * (bound - rounded) > 0), rounded)
