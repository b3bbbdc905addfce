"""A base law between two bounds: its mass, density, CDF and quantiles, in float64."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsamp._core.quirks.eager import can_read
from torchsamp._core.quirks.gradients import bounded
from torchsamp.distributions._truncated._bases import Base

_END = 1e300  # the log odds of an end of the support; infinity would give NaN gradients
_FLAT = 0.01  # up to this change in log density, a parabola fits the density to 1e-8


def within_support(base: Base, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The bounds moved into the support, and whether each is then one of its ends."""
    first, last = base.ends()
    is_first, is_last = low <= first, high >= last
    return low.where(~is_first, first), high.where(~is_last, last), is_first, is_last


class Interval:
    """Works from the bounds' log odds or, where they are too close to subtract, from the density.

    Where neither has enough digits, `is_lost` holds and results are NaN.
    """

    def __init__(self, base: Base, low: Tensor, high: Tensor) -> None:
        low, high, is_first, is_last = within_support(base, low, high)
        self.base, self.low, self.high = base, low, high
        self._inner = inner = _point_between(low.detach(), high.detach())
        # In one call, since a call costs more than a point does.
        points = torch.broadcast_tensors(low.where(~is_first, inner), high.where(~is_last, inner))
        axes = [None] * (base.batch_dims - inner.dim())
        ends = base.log_odds(torch.stack(points)[(slice(None), *axes)])
        first, last = ends[0].masked_fill(is_first, -_END), ends[1].masked_fill(is_last, _END)
        with torch.no_grad():
            rough = _log_mass(first, last.maximum(first))
            is_close = base.may_cancel(first, last, rough) & ~(is_first | is_last)
        self._parabola = None
        if not can_read(is_close) or is_close.any():
            self._parabola = _Parabola(base, low, high, inner, is_close)
        is_flat = is_close if self._parabola is None else self._parabola.applies
        self.is_lost = (base.is_lost(first, last, rough) & ~is_flat) | ~(low < high)
        is_unused = is_flat | self.is_lost
        self._first, self._last = first.masked_fill(is_unused, 0), last.masked_fill(is_unused, 1)
        self._log_mass = _log_mass(self._first, self._last)

    def log_prob(self, x: Tensor) -> Tensor:
        is_outside = (x < self.low) | (x > self.high) | x.isinf()
        log_mass = self._log_mass
        if (parabola := self._parabola) is not None:
            log_mass = parabola.log_mass.where(parabola.applies, log_mass)
        result = self.base.log_density(self._inner.where(is_outside, x)) - log_mass
        return self._known(result.masked_fill(is_outside, -math.inf))

    def cdf(self, x: Tensor) -> Tensor:
        return self.tails(x)[0]

    def tails(self, x: Tensor) -> Tensor:
        """The mass below ``x`` and the mass above it, stacked, each with its own digits."""
        is_inside = (x > self.low) & (x < self.high)
        point, first, last = x.where(is_inside, self._inner), self._first, self._last
        odds = self.base.log_odds(point).clamp(first.detach(), last.detach())
        below = (logsigmoid(odds) - logsigmoid(last)).exp() * (first - odds).expm1()
        above = (logsigmoid(-odds) - logsigmoid(-first)).exp() * (odds - last).expm1()
        tails = torch.stack([below, above]) / (first - last).expm1()
        if (parabola := self._parabola) is not None:
            level = parabola.cdf(point)
            tails = torch.stack([level, 1 - level]).where(parabola.applies, tails)
        end = (x >= self.high).to(x.dtype).masked_fill(x.isnan(), math.nan).expand_as(below)
        return self._known(bounded(tails, 0, 1).where(is_inside, torch.stack([end, 1 - end])))

    def icdf(self, level: Tensor) -> Tensor:
        is_inside = (level > 0) & (level < 1)
        u = level.where(is_inside, 0.5)
        below = _log_sum(logsigmoid(self._first), u.log() + self._log_mass)
        above = _log_sum(logsigmoid(-self._last), (-u).log1p() + self._log_mass)
        x = self.base.quantile(below - above)
        if (parabola := self._parabola) is not None:
            x = parabola.icdf(u).where(parabola.applies, x)
        x = self.low.where((level == 0) | (x < self.low), x)
        x = self.high.where((level == 1) | (x > self.high), x)
        return self._known(x.where((level >= 0) & (level <= 1), math.nan))

    def _known(self, values: Tensor) -> Tensor:
        return (
            values
            if can_read(values) and not self.is_lost.any()
            else values.where(~self.is_lost, math.nan)
        )


class _Parabola:
    """The density on a narrow interval, through its values at the ends and in the middle."""

    def __init__(
        self, base: Base, low: Tensor, high: Tensor, inner: Tensor, is_close: Tensor
    ) -> None:
        low, high = low.where(is_close, inner), high.where(is_close, inner)
        left, middle, right = base.log_density(torch.stack([low, (low + high) / 2, high]))
        left, right = left - middle, right - middle
        self.applies = is_close & (left.abs() + right.abs() < _FLAT)
        left, right = left.where(self.applies, 0).exp(), right.where(self.applies, 0).exp()
        area = (left + 4 + right) / 6
        self._low, self._width = low, (high - low).where(self.applies, 1)
        self.log_mass = middle + (area * self._width).log()
        # The density of t = (x - low) / width is a + b t + c t^2.
        self._terms = left / area, (4 - 3 * left - right) / area, 2 * (left + right - 2) / area

    def cdf(self, x: Tensor) -> Tensor:
        return self._integral(((x - self._low) / self._width).where(self.applies, 0))

    def icdf(self, level: Tensor) -> Tensor:
        (a, b, c), t = self._terms, level
        for _ in range(3):  # Newton's method, from an error below 0.01
            t = t + (level - self._integral(t)) / (a + t * (b + t * c))
        return self._low + self._width * t

    def _integral(self, t: Tensor) -> Tensor:
        a, b, c = self._terms
        return t * (a + t * (b / 2 + t * (c / 3)))


def _log_mass(first: Tensor, last: Tensor) -> Tensor:
    """The log of sigmoid(last) - sigmoid(first)."""
    return logsigmoid(last) + logsigmoid(-first) + (-(first - last).expm1()).log()


def _log_sum(first: Tensor, second: Tensor) -> Tensor:
    """``logaddexp``, whose own second derivative is NaN where the terms are far apart."""
    larger = first.detach().maximum(second.detach())
    return larger + ((first - larger).exp() + (second - larger).exp()).log()


def _point_between(low: Tensor, high: Tensor) -> Tensor:
    """Stands in for the points at which the base must not be evaluated."""
    has_low, has_high = low > -math.inf, high < math.inf
    from_low = (low / 2 + high / 2).where(has_high, low + low.abs() + 1)
    return from_low.where(has_low, (high - high.abs() - 1).where(has_high, 0))
