"""The tails of `_log_f`'s law, by a continued fraction, quadrature or a series."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsamp.special._log_f import Point, chernoff_quantile, drop_at, log_peak

MAX_LOG_ODDS = 1e8  # beyond it, a difference of two keeps fewer digits than float32 has

# Near the mode, the continued fraction needs more terms as both shapes grow. Quadrature does not.
_QUADRATURE_FROM_SHAPE = 50.0
_QUADRATURE_WITHIN_DROP = 8.0
_QUADRATURE_SPAN = 36.0  # the fall in log density over the range of integration
_QUADRATURE_NODES = 22

# Below this shape one tail is so near 1 that its complement would be lost to rounding. A series for
# its logarithm preserves it.
_SERIES_BELOW_SHAPE = 1e-3
_SERIES_TERMS = 48

_TERMS_PER_ROUND = 4
_MAX_FRACTION_ROUNDS = 50

State = list[Tensor]


def log_odds(a: Tensor, b: Tensor, v: Tensor, precise: bool) -> Tensor:
    """log(P(V <= v) / P(V > v)), to float64 accuracy if ``precise`` and float32 otherwise."""
    shape = v.shape
    a, b, peak, v = flatten(a, b, log_peak(a, b), v)
    v = v.clamp(-1e200, 1e200)
    tail, is_upper, _ = log_tail(a, b, peak, v, Point.at(a, b, v), precise)
    odds = tail - log_complement(tail)
    return odds.where(~is_upper, -odds).clamp_(-MAX_LOG_ODDS, MAX_LOG_ODDS).view(shape)


def log_tail(
    a: Tensor, b: Tensor, peak: Tensor, v: Tensor, point: Point, precise: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The log of the tail that is quicker to find, whether it is the upper, and the log density."""
    drop, (logit, x, y, score) = drop_at(a, b, v), point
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


def log_complement(log_probability: Tensor) -> Tensor:
    return log_probability.expm1().neg_().log_()


def flatten(*tensors: Tensor) -> State:
    return [tensor.reshape(-1) for tensor in torch.broadcast_tensors(*tensors)]


def iterate(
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

    The score a (1 - x) - b x is passed in, since computing it from x would be inaccurate when one
    shape is far larger than the other.
    """
    tolerance = 1e-15 if precise else 1e-10

    def terms(orders: range, a: Tensor, b: Tensor, x: Tensor, score: Tensor) -> Iterator[State]:
        """Numerators and denominators, in buffers that the next pair overwrites."""
        scaled, shared, numerator, denominator = (torch.empty_like(x) for _ in range(4))
        near, far = a + (orders[0] - 1), a + (2 * orders[0] - 1)
        for m in orders:
            torch.div(x, far, out=scaled)
            torch.sub(b, m, out=shared).mul_(scaled)
            torch.add(near, b, out=numerator).mul_(scaled).mul_(near).mul_(shared).mul_(m)
            torch.add(score, x, alpha=-m, out=denominator).add_(2 * m + 1)
            denominator.mul_(near.add_(1)).div_(far.add_(2))
            yield [numerator, denominator.add_(shared, alpha=m).add_(m)]

    def advance(state: State, round_: int) -> tuple[State, Tensor]:
        total, change, divisor, *arguments = state
        orders = range(2 + round_ * _TERMS_PER_ROUND, 2 + (round_ + 1) * _TERMS_PER_ROUND)
        for m, (numerator, denominator) in zip(orders, terms(orders, *arguments), strict=True):
            # Steed's forward recurrence. The change alternates in sign.
            torch.add(denominator, numerator.div_(divisor), out=divisor)
            total.add_(change.mul_(numerator).div_(divisor), alpha=1 if m % 2 else -1)
        return state, change.abs() > tolerance * total

    a, _, _, score = arguments
    numerator, divisor = next(terms(range(1, 2), *arguments))
    change = numerator.div_(divisor)
    total = a / (a + 1) * (score + 1) + change
    state = [total, change, divisor, *arguments]
    return iterate(advance, state, _MAX_FRACTION_ROUNDS).reciprocal_()


def _ratio_by_quadrature(a: Tensor, b: Tensor, v: Tensor, drop: Tensor) -> Tensor:
    """CDF over density, by Gauss-Legendre quadrature of a nearly normal density."""
    width = v - chernoff_quantile(a, b, drop + _QUADRATURE_SPAN)
    total = torch.zeros_like(v)
    for node, weight in _legendre_rule():
        total.add_((drop - drop_at(a, b, v.add(width, alpha=-node))).exp_(), alpha=weight)
    return total.mul_(width)


@functools.cache
def _legendre_rule() -> list[tuple[float, float]]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
    return list(zip(((nodes + 1) / 2).tolist(), (weights / 2).tolist(), strict=True))
