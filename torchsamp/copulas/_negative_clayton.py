"""The bivariate Clayton copula for theta = -a in [-1, 0): C = max(u^a + v^a - 1, 0)^(1 / a).

Everything is in logarithms and `widened`, since the gradient's terms cancel as a nears 0.
"""

import math

from torch import Tensor

from torchsamp._core.arguments.precision import widened


def log_cdf(a: Tensor, log_u: Tensor) -> Tensor:
    """log C at (..., 2) points; -inf outside the support."""
    log_sum, inside = _log_sum(widened(a), widened(log_u))
    return (log_sum / a).where(inside, -math.inf).to(log_u.dtype)


def log_density(a: Tensor, log_u: Tensor, rounding: float) -> Tensor:
    """Points within ``rounding`` of the support count as inside, since draws crowd its edge."""
    wide, logs = widened(a), widened(log_u)
    log_sum, inside = _log_sum(wide, logs)
    is_near = (wide[..., None] * logs).exp().sum(-1) > 1 - rounding * wide
    log_sum, inside = log_sum.where(inside, math.log(rounding)), inside | is_near
    result = (-wide).log1p() + (wide - 1) * logs.sum(-1) + (1 / wide - 2) * log_sum
    return result.where(inside, -math.inf).to(log_u.dtype)


def log_conditional_cdf(a: Tensor, log_v: Tensor, log_u: Tensor) -> Tensor:
    wide = widened(a)
    ratio = (wide * log_v).expm1() * (-wide * log_u).exp()
    inside = ratio > -1
    result = (1 / wide - 1) * ratio.where(inside, 0).log1p()
    return result.where(inside, -math.inf).to(log_v.dtype)


def log_conditional_icdf(a: Tensor, log_p: Tensor, log_u: Tensor) -> Tensor:
    """From v^a = 1 - u^a (1 - p^(a / (1 - a))). At a = 1 that is v = 1 - u."""
    wide = widened(a)
    log_share, log_power = wide / (1 - wide).clamp(min=1e-15) * log_p, wide * log_u
    drop = log_power.exp() * log_share.expm1()
    is_high = drop > -0.5
    low = (log_power + log_share).exp() - log_power.expm1()
    logs = drop.where(is_high, 0).log1p().where(is_high, low.where(~is_high, 1).log())
    return (logs / wide).to(log_p.dtype)


def _log_sum(a: Tensor, log_u: Tensor) -> tuple[Tensor, Tensor]:
    """log(u^a + v^a - 1), and a mask of where that is defined."""
    first, second = (a[..., None] * log_u).unbind(-1)
    is_ordered = first < second
    least, most = first.where(is_ordered, second), second.where(is_ordered, first)
    total = least.exp() + most.expm1()
    inside, is_high = total > 0, total > 0.5
    high = (least.expm1() + most.expm1()).where(is_high, 0).log1p()
    return high.where(is_high, total.where(inside, 1).log()), inside
