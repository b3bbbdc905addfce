"""The support of a truncated law, with a map onto it for MCMC and optimisers."""

import math

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to
from torch.nn.functional import logsigmoid

from torchsamp._core.quirks.eager import can_branch_on


def between(low: Tensor, high: Tensor) -> constraints.Constraint:
    """One of torch's constraints if it fits the whole batch, since other libraries know those."""
    if not torch.compiler.is_compiling() and can_branch_on(low) and can_branch_on(high):
        has_low, has_high = low > -math.inf, high < math.inf
        if has_low.all() and has_high.all():
            return constraints.interval(low, high)
        if has_low.all() and not has_high.any():
            return constraints.greater_than_eq(low)
        if not has_low.any() and not has_high.any():
            return constraints.real
    return _Between(low, high)


class _Between(constraints.Constraint):
    """Closed intervals whose ends may be infinite."""

    def __init__(self, lower_bound: Tensor, upper_bound: Tensor) -> None:
        self.lower_bound, self.upper_bound = lower_bound, upper_bound

    def __repr__(self) -> str:
        return f"Between(lower_bound={self.lower_bound}, upper_bound={self.upper_bound})"

    def check(self, value: Tensor) -> Tensor:
        return (self.lower_bound <= value) & (value <= self.upper_bound)


@biject_to.register(_Between)
@transform_to.register(_Between)
class _Onto(Transform):
    """A sigmoid between two finite ends, an exponential from one, and else the identity."""

    domain, bijective = constraints.real, True

    def __init__(self, support: _Between) -> None:
        super().__init__()
        self.codomain, low, high = support, support.lower_bound, support.upper_bound
        self._has_low, self._has_high = low > -math.inf, high < math.inf
        self._low, self._high = low.where(self._has_low, 0), high.where(self._has_high, 0)
        self._has_both, self._has_one = (
            self._has_low & self._has_high,
            self._has_low ^ self._has_high,
        )
        self._width = (self._high - self._low).where(self._has_both, 1)

    @property
    def sign(self) -> int:
        return 1

    def _call(self, x: Tensor) -> Tensor:
        gap = self._log_gap(x).exp()
        one_sided = (self._low + gap).where(self._has_low, self._high - gap)
        inside = (self._low + self._width * x.sigmoid()).minimum(self._high)
        return inside.where(self._has_both, one_sided.where(self._has_one, x))

    def _inverse(self, y: Tensor) -> Tensor:
        tiny = torch.finfo(y.dtype).tiny
        above = (y - self._low).where(self._has_low, 1).clamp(min=tiny).log()
        below = (self._high - y).where(self._has_high, 1).clamp(min=tiny).log()
        return (above - below).where(self._has_low | self._has_high, y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        inside = self._width.log() + logsigmoid(x) + logsigmoid(-x)
        return inside.where(self._has_both, self._log_gap(x))

    def _log_gap(self, x: Tensor) -> Tensor:
        """The log distance from the only finite end; 0 for other intervals."""
        return x.where(self._has_low, -x).where(self._has_one, 0)
