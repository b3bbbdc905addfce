"""The law of v = logit(X) - log(a / b) for X ~ Beta(a, b): the logarithm of an F(2a, 2b) variable.

It covers three families. For G ~ Gamma(a), log(G / a) is the limit of large b, and for a Student's
T, log(T^2) has a = 1/2 and b = df / 2. The density is log-concave with its mode at 0, and swapping
the shapes mirrors it. Probabilities are held as log odds, so that neither tail is rounded away.

This module has its density, `_tails` its CDF and `_quantiles` the inverse, all in float64. Only
`log_density` is differentiable; `_log_odds` adds gradients to the other two.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp._core.quirks.eager import is_traced
from torchsamp._core.quirks.gradients import bounded

INFINITE_SHAPE = 1e100
_MAX_EXPONENT = 550.0  # exp of this, over the smallest allowed shape, is still finite
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


class Point(NamedTuple):
    """What both the tail and the solver's step need at a point v."""

    logit: Tensor
    x: Tensor
    y: Tensor  # 1 - x
    score: Tensor

    @classmethod
    def at(cls, a: Tensor, b: Tensor, v: Tensor) -> "Point":
        logit = (a / b).log_().add_(v)
        return cls(logit, logit.sigmoid(), (-logit).sigmoid_(), score_at(a, b, v))


def log_density(a: Tensor, b: Tensor, v: Tensor) -> Tensor:
    """The log density at a finite ``v``."""
    return log_peak(a, b) - drop_at(a, b, v)


def log_peak(a: Tensor, b: Tensor) -> Tensor:
    remainder = _stirling_remainder(a + b) - _stirling_remainder(a) - _stirling_remainder(b)
    return remainder - (2 * math.pi * (1 / a + 1 / b)).log() / 2


def drop_at(a: Tensor, b: Tensor, v: Tensor) -> Tensor:
    """How far the log density at ``v`` lies below its peak."""
    is_ordered, total = a <= b, a + b
    least, v = a.where(is_ordered, b), v.where(is_ordered, -v)
    share, capped = least / total, v.clamp(max=_MAX_EXPONENT)
    excess = (v - _MAX_EXPONENT).clamp(min=0)
    drop = total * ((share * capped.expm1()).log1p() + excess) - least * v
    # Use a series near the mode, where the two terms cancel and huge shapes put all the mass.
    near = v.clamp(-1e-4, 1e-4)
    series = 0.5 + near * ((1 - 2 * share) / 6 + near * ((1 - 6 * share * (1 - share)) / 24))
    return drop.where(near != v, least * (1 - share) * near.square() * series).clamp(max=1e300)


def score_at(a: Tensor, b: Tensor, v: Tensor) -> Tensor:
    """The derivative of the log density."""
    v = v.clamp(-_MAX_EXPONENT, _MAX_EXPONENT)
    return v.expm1().div_(v.exp().div_(b).add_(1 / a)).neg_()


def chernoff_quantile(a: Tensor, b: Tensor, drop: Tensor) -> Tensor:
    """Roughly, the v < 0 where the log density has fallen by ``drop``.

    By Chernoff's bound, the CDF there is at most exp(-drop).
    """
    total, ratio = a + b, a / b
    distance = (drop + total * ratio.log1p()) / a  # from the linear asymptote
    for _ in range(2):  # a fixed-point map, fast where the tail is doubly exponential
        z = (drop + b * distance) / total
        distance = z + (-ratio * (-z).expm1()).log1p()
    v = -distance.minimum((2 * drop * (1 / a + 1 / b)).sqrt())
    for _ in range(2):
        v = v + (drop_at(a, b, v) - drop) / score_at(a, b, v)
    return v


def _stirling_remainder(z: Tensor) -> Tensor:
    """lgamma(z) less Stirling's approximation, without cancellation for large z."""
    inverse, is_small = bounded(z, 10).reciprocal(), z < 10
    square, series = inverse.square(), torch.full_like(z, _STIRLING[-1])
    for coefficient in reversed(_STIRLING[:-1]):
        series.mul_(square).add_(coefficient)
    series.mul_(inverse)
    if not is_traced() and not is_small.any():
        return series
    small = z.clamp(max=10)
    direct = small.lgamma() - (small - 0.5) * small.log() + small - math.log(2 * math.pi) / 2
    return direct.where(is_small, series)
