"""Maps onto supports that bound each entry separately, from one side, both or neither.

Each map has ``limits``: the coordinates at which a value is a few rounding steps from its bound.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Transform, constraints
from torch.distributions.constraints import Constraint
from torch.nn.functional import softplus

from torchsamp.distributions._supports import Union

_ROUNDING_STEPS = 8
Ends = tuple[Tensor, Tensor]


def ends_of(support: Constraint, like: Tensor) -> Ends | None:
    """Each entry's bounds, or None for another kind of support. A union's gaps are filled."""
    if isinstance(support, constraints.independent):
        return ends_of(support.base_constraint, like)
    if isinstance(support, constraints.MixtureSameFamilyConstraint):
        ends, axis = ends_of(support.base_constraint, like), -1 - support.event_dim
        if ends is None or ends[0].dim() < -axis:
            return ends
        return ends[0].amin(axis), ends[1].amax(axis)
    if isinstance(support, Union):
        if not (parts := _ends_of_all(support.supports, like)):
            return None
        lows, highs = zip(*parts, strict=True)
        return functools.reduce(torch.minimum, lows), functools.reduce(torch.maximum, highs)
    if isinstance(support, constraints.cat):
        if support.dim != -1 or not (parts := _ends_of_all(support.cseq, like)):
            return None
        batch = torch.broadcast_shapes(*(low.shape[:-1] for low, _ in parts))
        columns = [
            torch.stack([end.expand(*batch, length) for end in ends])
            for ends, length in zip(parts, support.lengths, strict=True)
        ]
        low, high = torch.cat(columns, -1)
        return low, high
    is_bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    if not (is_bounded or isinstance(support, type(constraints.real))) or support.is_discrete:
        return None
    given = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    tensors = (torch.as_tensor(end, dtype=like.dtype, device=like.device).detach() for end in given)
    low, high = torch.broadcast_tensors(*tensors)
    return low, high


def _ends_of_all(supports: Sequence[Constraint], like: Tensor) -> list[Ends]:
    parts = [ends for support in supports if (ends := ends_of(support, like))]
    return parts if len(parts) == len(supports) else []


class IntervalMap(Transform):
    domain = codomain = constraints.real
    bijective = True
    limits: Ends

    def moved_inside(self, values: Tensor) -> Tensor:
        """``values``, with those on or next to a bound taken back to the limits."""
        free, (low, high) = self.inv(values), self.limits
        return values.where((free > low) & (free < high), self(free.clamp(low, high)))


def interval_map(low: Tensor, high: Tensor) -> IntervalMap:
    has_low, has_high = low.isfinite(), high.isfinite()
    if (has_low & has_high).all():
        return _Between(low, high)
    if (has_low ^ has_high).all():
        return _HalfLine(low, high)
    return _Mixed(low, high)


class _HalfLine(IntervalMap):
    def __init__(self, low: Tensor, high: Tensor) -> None:
        super().__init__()
        self.bound = low.where(low.isfinite(), high)
        self.side = low.isfinite().to(low.dtype) * 2 - 1
        self.is_positive = bool((low == 0).all())
        nearest = _gap(self.bound, self.side).log()
        self.limits = nearest, torch.full_like(nearest, math.inf)

    def _call(self, x: Tensor) -> Tensor:
        return x.exp() if self.is_positive else self.bound + self.side * x.exp()

    def _inverse(self, y: Tensor) -> Tensor:
        return (self.side * (y - self.bound)).log()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x


class _Between(IntervalMap):
    def __init__(self, low: Tensor, high: Tensor) -> None:
        super().__init__()
        self.low, self.high = low, high
        self.middle, self.radius = low / 2 + high / 2, high / 2 - low / 2
        self.log_width = self.radius.log() + math.log(2)
        self.is_unit = bool(((low == 0) & (high == 1)).all())
        smallest = _ROUNDING_STEPS * torch.finfo(low.dtype).tiny
        below, above = (
            (_gap(bound, side) / 2 / self.radius).clamp(smallest, 0.25).logit()
            for bound, side in ((low, 1), (high, -1))
        )
        self.limits = below, -above

    def _call(self, x: Tensor) -> Tensor:
        if self.is_unit:
            return x.sigmoid()
        # Measured from the nearest of three points, since the width may dwarf the value.
        distance = x.abs()
        gap = self.radius * (2 * (-distance).sigmoid())
        outer = torch.where(x < 0, self.low + gap, self.high - gap)
        return outer.where(distance > 1, self.middle + self.radius * (x / 2).tanh())

    def _inverse(self, y: Tensor) -> Tensor:
        outer = (y - self.low).log() - (self.high - y).log()
        inner = 2 * ((y - self.middle) / self.radius).atanh()
        return outer.where(outer.abs() > 1, inner).clamp(*self.limits)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        log_slope = -softplus(-x) - softplus(x)
        return log_slope if self.is_unit else log_slope + self.log_width


class _Mixed(IntervalMap):
    """Entries differ in how many of their bounds are finite. With none, an entry is its own map."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        super().__init__()
        both, one = low.isfinite() & high.isfinite(), low.isfinite() ^ high.isfinite()
        parts = [
            (both, _Between(low.where(both, 0), high.where(both, 1))),
            (one, _HalfLine(low.where(one, 0), high.where(one, math.inf))),
        ]
        self.parts = [(mask, part) for mask, part in parts if mask.any()]
        below, above = torch.full_like(low, -math.inf), torch.full_like(low, math.inf)
        for mask, part in self.parts:
            below, above = part.limits[0].where(mask, below), part.limits[1].where(mask, above)
        self.limits = below, above

    def _call(self, x: Tensor) -> Tensor:
        for mask, part in self.parts:
            x = part(x.where(mask, 0)).where(mask, x)  # an unused overflow has a NaN gradient
        return x

    def _inverse(self, y: Tensor) -> Tensor:
        for mask, part in self.parts:
            y = part.inv(y).where(mask, y)
        return y

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        total = torch.zeros_like(x)
        for mask, part in self.parts:
            total = part.log_abs_det_jacobian(x, y).where(mask, total)
        return total


def _gap(bound: Tensor, side: Tensor | int) -> Tensor:
    """The exact distance from ``bound`` to a number a few rounding steps to one side of it."""
    info = torch.finfo(bound.dtype)
    wanted = _ROUNDING_STEPS * (info.eps * bound.abs()).clamp(min=info.tiny)
    return (bound + side * wanted - bound).abs()
