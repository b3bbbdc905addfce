"""The Matern correlation of any order, as a function of the squared scaled distance."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.quirks.eager import is_traced
from torchsamp._core.random.chunks import chunk_limit

_LARGEST_DEGREE = 5  # beyond it, the state-space model's covariances grow ill-conditioned
_SERIES_TERMS = 8
_NEGLIGIBLE = 40.0  # exp(-40) is below float64's rounding


def polynomial_degree(nu: float) -> int | None:
    """``nu - 1/2`` for the half-integer orders that are computed in closed form."""
    degree = nu - 0.5
    return int(degree) if degree.is_integer() and degree <= _LARGEST_DEGREE else None


def matern_correlation(nu: float, squared: Tensor) -> Tensor:
    if nu == math.inf:
        return (squared * -0.5).exp()
    correlation = _finite_order(nu, squared)
    if nu <= 1 or not (squared.requires_grad or is_traced()):
        return correlation
    # At distance 0 the forms above have the right value but lose the second derivative, so use the
    # Taylor series there.
    is_near = squared < torch.finfo(squared.dtype).eps
    return _even_series(nu, squared.where(is_near, 0)).where(is_near, correlation)


def _even_series(nu: float, squared: Tensor) -> Tensor:
    """The Taylor polynomial at 0, as far as the derivatives exist."""
    series: Any = 1.0
    for power in range(min(math.ceil(nu) - 1, _SERIES_TERMS), 0, -1):
        series = 1 - nu / (2 * power * (nu - power)) * squared * series
    return series


def _finite_order(nu: float, squared: Tensor) -> Tensor:
    degree, info = polynomial_degree(nu), torch.finfo(squared.dtype)
    if degree is None:
        return _bessel_correlation(nu, squared)
    # The lower limit keeps the gradient finite at distance 0; the upper keeps the polynomial
    # finite.
    distance = (squared * (2 * nu)).clamp(info.tiny, 1e6).sqrt()
    polynomial: Tensor | float = 1.0
    for power in range(degree, 0, -1):
        ratio = 2 * (degree - power + 1) / (power * (2 * degree - power + 1))
        polynomial = 1 + ratio * polynomial * distance
    return polynomial * (-distance).exp()


def _bessel_correlation(nu: float, squared: Tensor) -> Tensor:
    """``2^(1-nu) z^nu K_nu(z) / Gamma(nu)``, which is ``E exp(-r^2 / 2s)`` for s ~ Gamma(nu, nu).

    The expectation is computed by the trapezoid rule in log s, which converges geometrically and so
    is accurate to rounding. Unlike the factors of the Bessel form, nothing in it overflows.
    """
    apart = squared > torch.finfo(squared.dtype).tiny ** 0.5
    nearest = squared.detach().where(apart, 1).min().item() if squared.numel() else 1.0
    log_range = _NEGLIGIBLE / nu + math.sqrt(2 * _NEGLIGIBLE / nu)
    step = 1 / math.sqrt(20 + 2.5 * nu)
    # Below this log s, the integrand is negligible even for the nearest pair of points.
    cutoff = math.log(min(nearest, 1) / (2 * _NEGLIGIBLE))
    lowest = -log_range if nu >= 1 else max(-log_range, cutoff)
    first, last = math.floor(lowest / step), math.ceil(math.log1p(log_range) / step)
    nodes = step * torch.arange(first, last + 1, dtype=squared.dtype, device=squared.device)
    weights = (nu * (nodes - nodes.expm1())).exp()
    if nu >= 1:  # the closed form of the constant cancels for large nu
        weights = weights / weights.sum()
    else:
        weights = weights * (step * math.exp(nu * math.log(nu) - nu - math.lgamma(nu)))
    is_needed = nodes >= cutoff
    return _ExponentialSum.apply(squared, (-nodes[is_needed]).exp() / 2, weights[is_needed]).where(
        apart, 1
    )


class _ExponentialSum(torch.autograd.Function):
    """``sum_j weights_j exp(-rates_j x)``. Its derivative has this form too: no term is stored."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, rates: Tensor, weights: Tensor) -> Tensor:
        ctx.save_for_backward(x, rates, weights)
        total, step = x.new_empty(x.numel()), max(1, chunk_limit(x.device) // len(rates))
        for part, out in zip(x.reshape(-1).split(step), total.split(step), strict=True):
            terms = torch.outer(part, -rates).clamp_(min=-600).exp_()  # underflow is slow
            torch.mv(terms, weights, out=out)
        return total.view(x.shape)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        x, rates, weights = ctx.saved_tensors
        slope = _ExponentialSum.apply(x, rates, -rates * weights)
        return grad * slope.where(grad != 0, 0), None, None
