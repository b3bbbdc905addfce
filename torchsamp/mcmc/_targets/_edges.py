"""The density next to a bound, where the dtype runs out of numbers.

In float32, an eighth of Beta(0.1, 0.1) lies within a few rounding steps of 1. The density can be
asked only at the limit of that zone. Most densities are a power of the distance to the bound there,
and so a straight line in unconstrained coordinates. That line is continued, and the mass that it
may misplace is estimated from how much the density bends just before the limit.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Transform

from torchsamp.mcmc._positions import sum_per_chain

Pieces = dict[str, Tensor]
# The log density, and its slopes by piece; none for a kernel that takes no gradient.
Measure = Callable[[Pieces], tuple[Tensor, Pieces]]

_INWARD = math.log(8)  # at 8 times the limit's distance from a bound, a value is again exact
_FLATTEST = 1e-4  # a line that falls more slowly has no finite mass to speak of
_ROUND_TRIP_ERROR = 0.03  # in a logarithm, so that of a distance of about 16 rounding steps
_RANGE_MARGIN = math.exp(8)
_HARMLESS_SHARE, _HARMLESS_COUNT = 0.002, 5


class Excess(NamedTuple):
    """Coordinates held to their limits, and by how much those that were moved lay beyond."""

    held: Pieces
    beyond: Pieces

    def continued(self, measure: Measure, follows_slope: bool) -> tuple[Tensor, Pieces]:
        """``measure`` beyond the limits.

        Without ``follows_slope`` the constrained density is taken to be constant there.
        """
        log_density, at_limit = measure(self.held)
        slopes = dict(at_limit)
        if follows_slope and not torch.compiler.is_compiling():
            slopes = self._with_cross_terms(measure, at_limit)
        for name, beyond in self.beyond.items():
            slope = -beyond.sign()
            if follows_slope:
                slope = at_limit[name].where(at_limit[name] * slope > _FLATTEST, slope)
            line = log_density + sum_per_chain(slope * beyond)
            # A density that fails at the limit is out of range, which is no fault of its own.
            is_beyond = sum_per_chain(beyond != 0) > 0
            log_density = line.masked_fill(is_beyond & ~line.isfinite(), -math.inf)
            if slopes:
                slopes[name] = slope.where(beyond != 0, slopes[name])
        return log_density, slopes

    def _with_cross_terms(self, measure: Measure, slopes: Pieces) -> Pieces:
        """The line's slope may depend on other coordinates. A secant gives their share of it.

        Paths are exact without this, but in a hierarchy few of them are accepted.
        """
        farthest = (each.reshape(len(each), -1).abs().amax(1) for each in self.beyond.values())
        reach = (functools.reduce(torch.maximum, farthest) / _INWARD).clamp(min=1)

        def by_chain(like: Tensor) -> Tensor:
            return reach.view(-1, *[1] * (like.dim() - 1))

        inner = {k: self.held[k] - each / by_chain(each) for k, each in self.beyond.items()}
        _, inner_slopes = measure(self.held | inner)
        return {
            name: each + (by_chain(each) * (each - inner_slopes[name])).nan_to_num(0.0, 0.0, 0.0)
            for name, each in slopes.items()
        }

    def doubts(self, measure: Measure) -> Pieces:
        """For each entry beyond its limit, the share of the line's mass that may be wrong."""
        inner = {k: self.held[k] - _INWARD * each.sign() for k, each in self.beyond.items()}
        (_, slopes), (_, inner_slopes) = measure(self.held), measure(self.held | inner)
        doubts = {}
        for name, beyond in self.beyond.items():
            fall = -slopes[name] * beyond.sign()
            bend = (slopes[name] - inner_slopes[name]).abs() / _INWARD
            doubt = (bend / fall.square()).nan_to_num(1.0).clamp(max=1)
            doubts[name] = doubt.where(fall > _FLATTEST, 1) * (beyond != 0)
        return doubts


def is_saturated(bijection: Transform, piece: Tensor, value: Tensor) -> Tensor:
    """Which coordinates cannot be told from the value that they map to."""
    allowed = _ROUND_TRIP_ERROR * (1 + piece.abs() * torch.finfo(value.dtype).eps ** 0.5)
    return ~((bijection.inv(value) - piece).abs() <= allowed)


def is_nearly_zero(value: Tensor) -> Tensor:
    return (value.abs() < _RANGE_MARGIN * torch.finfo(value.dtype).tiny) & (value != 0)


def is_nearly_infinite(value: Tensor) -> Tensor:
    return value.abs() > torch.finfo(value.dtype).max / _RANGE_MARGIN


def edge_problems(counts: Mapping[str, Tensor], total: int, values: Pieces) -> tuple[str, ...]:
    """Reports the sites with an entry that was at an edge in too many of ``total`` draws."""
    problems = []
    for name, each in counts.items():
        count = float(each.max()) if each.numel() else 0
        if count > max(_HARMLESS_SHARE * total, _HARMLESS_COUNT):
            dtype = str(values[name].dtype).removeprefix("torch.")
            problems.append(
                f"{count / total:.1%} of the draws of {name} are at an edge of its support that "
                f"{dtype} cannot resolve, so the mass there may be wrong; "
                f"{'' if dtype == 'float64' else 'use float64, or '}"
                "sample the logarithm of its distance from that edge"
            )
    return tuple(problems)
