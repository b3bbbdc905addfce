"""The quantiles of `_log_f`'s law."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsamp.special._log_f import Point, chernoff_quantile, log_peak
from torchsamp.special._tails import MAX_LOG_ODDS, State, flatten, iterate, log_complement, log_tail

_MAX_SOLVER_ROUNDS = 60


def quantile(a: Tensor, b: Tensor, odds: Tensor, precise: bool) -> Tensor:
    """The inverse of `log_odds`, by Householder's method on the logarithm of the smaller tail."""
    shape = odds.shape
    a, b, peak, odds = flatten(a, b, log_peak(a, b), odds)
    is_upper = odds > 0
    a, b = b.where(is_upper, a), a.where(is_upper, b)
    target = logsigmoid(-odds.abs().clamp_(max=MAX_LOG_ODDS))
    tolerance = 8e-3 if precise else 8e-2  # the error after a step is about size^5 / 1000

    def advance(state: State, _: int) -> tuple[State, Tensor]:
        v, floor, a, b, peak, target = state
        point = Point.at(a, b, v)
        tail, is_upper, density = log_tail(a, b, peak, v, point, precise)
        log_cdf = log_complement(tail).where(is_upper, tail)
        slope = density.sub_(log_cdf).exp_()
        newton = (target - log_cdf).div_(slope).nan_to_num_(0.0)
        step, size = _refine(newton, slope, a + b, point)
        # The log CDF is concave, so no Newton step passes the root.
        floor = floor.maximum(v + newton)
        size.addcdiv_(newton.abs_(), v.abs().add_(1))
        return [floor.maximum(step.add_(v)), floor, a, b, peak, target], size > tolerance

    v = iterate(advance, [*_start(a, b, target), a, b, peak, target], _MAX_SOLVER_ROUNDS)
    return odds.where(odds.isinf(), v.where(~is_upper, -v)).view(shape)


def _start(a: Tensor, b: Tensor, log_cdf: Tensor) -> tuple[Tensor, Tensor]:
    """A first guess at the quantile, and a floor that keeps the first step from running away."""
    z = torch.special.ndtri(log_cdf.exp())
    start = _paulson_quantile(a, b, z)
    floor = start - 1
    # Chernoff's bound costs as much as a round, and is the better guess only in the tails.
    far = ((z > -3) & (start.abs() < 4)).logical_not_().nonzero()[:, 0]
    bound = chernoff_quantile(a[far], b[far], -log_cdf[far])
    start[far], floor[far] = bound.fmax(start[far]), 2 * bound
    return start, floor


def _refine(newton: Tensor, slope: Tensor, total: Tensor, point: Point) -> tuple[Tensor, Tensor]:
    """Newton's step on the log CDF, corrected to fifth order, and a measure of the correction.

    One evaluation of the tail then suffices for most points. All further derivatives are
    elementary, since slope' = slope (score - slope) and score' = -(a + b) x y. With f the log CDF
    and h Newton's step, ``bend``, ``third`` and ``fourth`` are h^(k - 1) f^(k) / f' for the
    derivatives of order k = 2, 3 and 4.
    """
    rise = newton * slope
    bend = (point.score - slope).mul_(newton)
    curve = (total * point.x).mul_(point.y).mul_(newton).mul_(newton)
    turn = torch.addcmul(curve, rise, bend).neg_()  # the derivative of bend
    third = torch.addcmul(turn, bend, bend)
    fourth = (point.x - point.y).mul_(newton).mul_(curve).addcmul_(third, bend - rise)
    fourth.addcmul_(bend, turn, value=2)
    numerator = (bend + 1).add_(third, alpha=1 / 6)
    denominator = (bend / 4).add_(1.5).mul_(bend).add_(1).add_(third, alpha=1 / 3)
    denominator.add_(fourth, alpha=1 / 24)
    size = rise.abs_().add_(bend.abs()).add_(curve.sqrt_())
    # Far from the root the series is no guide, and Halley's step is safer.
    halley = (bend / 2).add_(1).clamp_(min=0.5)
    return newton / denominator.div_(numerator).where(size < 0.5, halley), size


def _paulson_quantile(a: Tensor, b: Tensor, z: Tensor) -> Tensor:
    """The v at normal score z <= 0 by Paulson's cube-root approximation, or NaN where it fails."""
    c, d = 1 / (9 * a), 1 / (9 * b)
    spread = ((1 - c).square() * d + (1 - d).square() * c - c * d * z.square()).sqrt()
    root = ((1 - c).square() - c * z.square()) / ((1 - c) * (1 - d) - z * spread)
    return (3 * root.log()).masked_fill_(a.minimum(b) < 0.25, math.nan)
