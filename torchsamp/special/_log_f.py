"""The law of v = logit(X) - log(a / b) for X ~ Beta(a, b): the logarithm of an F(2a, 2b) variable.

It holds three families. For G ~ Gamma(a), log(G / a) is the limit of large b, and for a Student's
T, log(T^2) has a = 1/2 and b = df / 2. The density is log-concave with its mode at 0, and swapping
the shapes mirrors it. Probabilities are held as log odds, so that neither tail is rounded away.

Everything here is float64. Only `log_density` is differentiable; see `_log_odds` for the rest.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

INFINITE_SHAPE = 1e100
_MAX_LOG_ODDS = 1000.0  # beyond it, the smaller tail is 0 in float64
_MAX_EXPONENT = 550.0  # its exponential may be divided by the least shape
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)

# Near the mode, the continued fraction needs more terms as both shapes grow. Quadrature does not.
_QUADRATURE_FROM_SHAPE = 50.0
_QUADRATURE_WITHIN_DROP = 8.0
_QUADRATURE_SPAN = 36.0  # the fall in log density over the range of integration
_QUADRATURE_NODES = 22

# Below this shape, a tail is so near 1 that only a series for its logarithm keeps the other one.
_SERIES_BELOW_SHAPE = 1e-3
_SERIES_TERMS = 48

_TERMS_PER_ROUND = 4
_MAX_FRACTION_ROUNDS = 50
_MAX_SOLVER_ROUNDS = 60

State = list[Tensor]


def log_density(a: Tensor, b: Tensor, v: Tensor) -> Tensor:
    """The log density at a finite ``v``."""
    return _log_peak(a, b) - _drop(a, b, v)


def log_odds(a: Tensor, b: Tensor, v: Tensor, precise: bool) -> Tensor:
    """log(P(V <= v) / P(V > v)), to float64 accuracy if ``precise`` and float32 otherwise."""
    shape = v.shape
    a, b, peak, v = _flatten(a, b, _log_peak(a, b), v)
    tail, is_upper, _ = _log_tail(a, b, peak, v.clamp(-1e200, 1e200), precise)
    odds = tail - _log_complement(tail)
    return odds.where(~is_upper, -odds).clamp_(-_MAX_LOG_ODDS, _MAX_LOG_ODDS).view(shape)


def quantile(a: Tensor, b: Tensor, odds: Tensor, precise: bool) -> Tensor:
    """The inverse of `log_odds`, by Halley's method on the logarithm of the smaller tail."""
    shape = odds.shape
    a, b, peak, odds = _flatten(a, b, _log_peak(a, b), odds)
    is_upper = odds > 0
    a, b = b.where(is_upper, a), a.where(is_upper, b)
    target = logsigmoid(-odds.abs().clamp_(max=_MAX_LOG_ODDS))
    tolerance = 1e-4 if precise else 5e-3  # the error after a step is about its cube

    def advance(state: State, _: int) -> tuple[State, Tensor]:
        v, floor, a, b, peak, target = state
        tail, is_upper, density = _log_tail(a, b, peak, v, precise)
        log_cdf = _log_complement(tail).where(is_upper, tail)
        slope = (density - log_cdf).exp_()
        newton = ((target - log_cdf) / slope).nan_to_num_(0.0)
        bend = newton * (_score(a, b, v) - slope)
        # The log CDF is concave, so no Newton step passes the root.
        floor = floor.maximum(v + newton)
        size = (newton * slope).abs_() + bend.abs() + newton.abs() / (1 + v.abs())
        v = floor.maximum(v + newton / (1 + bend / 2).clamp_(min=0.5))
        return [v, floor, a, b, peak, target], size > tolerance

    bound = _chernoff_quantile(a, b, -target)
    start = bound.fmax(_paulson_quantile(a, b, torch.special.ndtri(target.exp())))
    v = _iterate(advance, [start, 2 * bound, a, b, peak, target], _MAX_SOLVER_ROUNDS)
    return odds.where(odds.isinf(), v.where(~is_upper, -v)).view(shape)


def _flatten(*tensors: Tensor) -> State:
    return [tensor.reshape(-1) for tensor in torch.broadcast_tensors(*tensors)]


def _iterate(
    advance: Callable[[State, int], tuple[State, Tensor]], state: State, max_rounds: int
) -> Tensor:
    """Advance until no element is active, dropping finished ones. Returns ``state[0]``."""
    result = torch.empty_like(state[0])
    index = torch.arange(len(result), device=result.device)
    for round_ in range(max_rounds):
        state, is_active = advance(state, round_)
        active = is_active.nonzero()[:, 0]
        if not len(active):
            break
        if len(active) < 0.6 * len(index):
            result.index_copy_(0, index, state[0])
            index, *state = (tensor.index_select(0, active) for tensor in (index, *state))
    return result.index_copy_(0, index, state[0])


def _stirling_remainder(z: Tensor) -> Tensor:
    """lgamma(z) less Stirling's approximation, without cancellation for large z."""
    small, inverse = z.clamp(max=10), 1 / z.clamp(min=10)
    direct = small.lgamma() - (small - 0.5) * small.log() + small - math.log(2 * math.pi) / 2
    square, series = inverse.square(), torch.zeros_like(z)
    for coefficient in reversed(_STIRLING):
        series = series * square + coefficient
    return direct.where(z < 10, series * inverse)


def _log_peak(a: Tensor, b: Tensor) -> Tensor:
    remainder = _stirling_remainder(a + b) - _stirling_remainder(a) - _stirling_remainder(b)
    return remainder - (2 * math.pi * (1 / a + 1 / b)).log() / 2


def _drop(a: Tensor, b: Tensor, v: Tensor) -> Tensor:
    """How far the log density at ``v`` lies below its peak."""
    is_ordered, total = a <= b, a + b
    least, v = a.where(is_ordered, b), v.where(is_ordered, -v)
    share, capped = least / total, v.clamp(max=_MAX_EXPONENT)
    excess = (v - _MAX_EXPONENT).clamp(min=0)
    drop = total * ((share * capped.expm1()).log1p() + excess) - least * v
    # The two terms cancel at the mode, where the law of huge shapes has all its mass.
    near = v.clamp(-1e-4, 1e-4)
    series = 0.5 + near * ((1 - 2 * share) / 6 + near * ((1 - 6 * share * (1 - share)) / 24))
    return drop.where(near != v, least * (1 - share) * near.square() * series).clamp(max=1e300)


def _score(a: Tensor, b: Tensor, v: Tensor) -> Tensor:
    """The derivative of the log density."""
    v = v.clamp(-_MAX_EXPONENT, _MAX_EXPONENT)
    return v.expm1().div_(v.exp().div_(b).add_(1 / a)).neg_()


def _log_complement(log_probability: Tensor) -> Tensor:
    return log_probability.expm1().neg_().log_()


def _log_tail(
    a: Tensor, b: Tensor, peak: Tensor, v: Tensor, precise: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The log of the tail that is quicker to find, whether it is the upper, and the log density."""
    drop, logit = _drop(a, b, v), v + (a / b).log_()
    x, y, score = logit.sigmoid(), (-logit).sigmoid_(), _score(a, b, v)
    is_upper = score + (y - x) < 0  # x > (a + 1) / (a + b + 2)
    mirrored = [
        b.where(is_upper, a),
        a.where(is_upper, b),
        y.where(is_upper, x),
        score.where(~is_upper, -score),
    ]
    is_central = (a.minimum(b) >= _QUADRATURE_FROM_SHAPE) & (drop < _QUADRATURE_WITHIN_DROP)
    if is_central.any():
        ratio = torch.empty_like(v)
        central, outer = is_central.nonzero()[:, 0], (~is_central).nonzero()[:, 0]
        lower = (*mirrored[:2], v.where(~is_upper, -v), drop)
        ratio[central] = _ratio_by_quadrature(*(tensor[central] for tensor in lower))
        ratio[outer] = _ratio_by_fraction([tensor[outer] for tensor in mirrored], precise)
    else:
        ratio = _ratio_by_fraction(mirrored, precise)
    density = peak - drop
    tail = ratio.log_().add_(density)
    tiny = (mirrored[0] < _SERIES_BELOW_SHAPE).nonzero()[:, 0]
    if len(tiny):
        log_x = logsigmoid(logit.where(~is_upper, -logit)[tiny])
        tail[tiny] = _log_cdf_by_series(mirrored[0][tiny], mirrored[1][tiny], log_x)
    return tail.clamp_(max=-1e-300), is_upper, density


def _log_cdf_by_series(a: Tensor, b: Tensor, log_x: Tensor) -> Tensor:
    """log I_x(a, b) for tiny a, from the power series in x (DLMF 8.17.7)."""
    # The logarithm of 1 / (a B(a, b)), by the Taylor series of lgamma about 1 + b and about 1.
    log_front = a * ((1 + b).digamma() + np.euler_gamma) - (a / b).log1p()
    one = a.new_ones(())
    for k in (2, 3, 4):
        log_front += (-a) ** k / k * (torch.special.zeta(k, 1 + b) - torch.special.zeta(k, one))
    x, term, total = log_x.exp(), torch.ones_like(a), torch.zeros_like(a)
    for n in range(1, _SERIES_TERMS + 1):
        total.addcdiv_(term.mul_(x).mul_(1 - b / n), a + n)
    return log_front + a * log_x + (a * total).log1p()


def _ratio_by_fraction(arguments: State, precise: bool) -> Tensor:
    """CDF over density, by the continued fraction of DiDonato and Morris (1992).

    It takes the score, a (1 - x) - b x, as given, and so survives one shape dwarfing the other.
    """
    tolerance = 1e-15 if precise else 1e-10

    def terms(m: int, a: Tensor, b: Tensor, x: Tensor, score: Tensor) -> tuple[Tensor, Tensor]:
        scaled = x / (a + (2 * m - 1))
        shared = (b - m).mul_(scaled)
        previous = a + (m - 1)
        numerator = (previous + b).mul_(scaled).mul_(previous).mul_(shared).mul_(m)
        denominator = score.add(x, alpha=-m).add_(2 * m + 1).mul_(a + m).div_(a + (2 * m + 1))
        return numerator, denominator.add_(shared, alpha=m).add_(m)

    def advance(state: State, round_: int) -> tuple[State, Tensor]:
        total, change, divisor, *arguments = state
        first = 2 + round_ * _TERMS_PER_ROUND
        for m in range(first, first + _TERMS_PER_ROUND):  # Steed's forward recurrence
            numerator, denominator = terms(m, *arguments)
            divisor = denominator.add_(numerator.div_(divisor))
            total.add_(change.mul_(numerator).div_(divisor).neg_())
        return [total, change, divisor, *arguments], change.abs() > tolerance * total

    a, _, _, score = arguments
    numerator, divisor = terms(1, *arguments)
    change = numerator / divisor
    total = a / (a + 1) * (score + 1) + change
    state = [total, change, divisor, *arguments]
    return _iterate(advance, state, _MAX_FRACTION_ROUNDS).reciprocal_()


def _ratio_by_quadrature(a: Tensor, b: Tensor, v: Tensor, drop: Tensor) -> Tensor:
    """CDF over density, by Gauss-Legendre quadrature of a nearly normal density."""
    width = v - _chernoff_quantile(a, b, drop + _QUADRATURE_SPAN)
    total = torch.zeros_like(v)
    for node, weight in _legendre_rule():
        total.add_((drop - _drop(a, b, v.add(width, alpha=-node))).exp_(), alpha=weight)
    return total.mul_(width)


@functools.cache
def _legendre_rule() -> list[tuple[float, float]]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
    return list(zip(((nodes + 1) / 2).tolist(), (weights / 2).tolist(), strict=True))


def _paulson_quantile(a: Tensor, b: Tensor, z: Tensor) -> Tensor:
    """The v at normal score z <= 0 by Paulson's cube-root approximation, or NaN where it fails."""
    c, d = 1 / (9 * a), 1 / (9 * b)
    spread = ((1 - c).square() * d + (1 - d).square() * c - c * d * z.square()).sqrt()
    root = ((1 - c).square() - c * z.square()) / ((1 - c) * (1 - d) - z * spread)
    return (3 * root.log()).masked_fill_(a.minimum(b) < 0.25, math.nan)


def _chernoff_quantile(a: Tensor, b: Tensor, drop: Tensor) -> Tensor:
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
        v = v + (_drop(a, b, v) - drop) / _score(a, b, v)
    return v
