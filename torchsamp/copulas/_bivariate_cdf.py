"""The distribution functions of the bivariate Gaussian and t copulas.

Their derivative in the correlation rho has a closed form (Plackett, 1954; Genz, 2004), which is
integrated from rho = -1, where C = max(u + v - 1, 0). Every term is positive, so the lower tail
keeps its relative accuracy. For scores x and y, and rho = tanh(s), the integrand in s is

    g(A (1 + exp(-2 s)) + B (1 + exp(2 s))) / (2 pi cosh s),

where A = (x + y)^2 / 4, B = (x - y)^2 / 4, and g(q) is exp(-q / 2), or (1 + q / df)^(-df / 2).
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.arguments.precision import as_float64
from torchsamp._core.quirks.gradients import first_order_only
from torchsamp.copulas._probability import Probability
from torchsamp.special._elementwise import map_chunks

_MAX_S = 36.0  # beyond this, 1 / cosh s is below float64's rounding
_DECAY_WIDTH = 3.0  # the distance in s over which the Gaussian integrand falls to nothing
_NODES, _NODE_SPAN = 81, 3.0


def bivariate_cdf(
    u: Probability,
    rho: Tensor,
    df: Tensor | None,
    scores: Callable[[Probability], tuple[Tensor, Tensor]],
    conditional: Callable[[Probability, Probability], Probability],
) -> Tensor:
    """C at (..., 2) points. ``scores`` gives their quantiles as ``bounded * exp(excess)``."""
    fixed = Probability(*(as_float64(side.detach()) for side in u))
    bounded, excess = scores(fixed)
    largest = excess.amax(-1)
    x, y = (bounded * (excess - largest[..., None]).exp()).unbind(-1)
    rho, df = rho.double(), rho.new_full((), 1e30) if df is None else df.double()
    integral = map_chunks(_integral, torch.float64, *torch.broadcast_tensors(rho, df, x, y))
    lower_bound = (fixed.lower.amin(-1) - fixed.upper.amin(-1)).clamp(min=0)
    value = (lower_bound + integral * (-df * largest).exp()).to(u.lower.dtype)
    # Rounding may exceed the bound min(u, v). Subtract the excess, since a clamp would lose the
    # gradient.
    value = value - (value - u.lower.amin(-1)).detach().clamp(min=0)
    if not (torch.is_grad_enabled() and u.lower.requires_grad):
        return value
    with torch.no_grad():
        first, second = (Probability(u.lower[..., axis], u.upper[..., axis]) for axis in (0, 1))
        slopes = torch.stack(
            [conditional(second, first).lower, conditional(first, second).lower], -1
        )
    return _WithSlopes.apply(value, u.lower.expand(slopes.shape), slopes)


def _integral(rho: Tensor, df: Tensor, x: Tensor, y: Tensor) -> Tensor:
    a, b = (x + y).square() / 4, (x - y).square() / 4
    log_front = -df / 2 * ((a + b) / df).log1p()
    a, b = a / (1 + (a + b) / df), b / (1 + (a + b) / df)
    is_end = rho.abs() == 1
    end = rho.masked_fill(is_end, 0).atanh().where(~is_end, _MAX_S * rho.detach())
    with torch.no_grad():
        # Split the range where the integrand changes fast: where either exponential starts to
        # matter, and at the peak between them.
        unit = df.clamp(max=1)
        peak = ((a / unit + 1) / (b / unit + 1)).log() / 4
        rise = ((a / unit).log() / 2).minimum(peak).clamp(min=_DECAY_WIDTH - _MAX_S)
        fall = (-(b / unit).log() / 2).maximum(peak)
        breakpoints = [
            torch.full_like(peak, -_MAX_S),
            rise - _DECAY_WIDTH,
            rise,
            peak,
            fall,
            fall + _DECAY_WIDTH,
        ]
    edges = [each.minimum(end.detach())[..., None] for each in breakpoints]
    # rho gets its gradient through the end of the last piece, even if that piece is empty.
    edges.append(end[..., None])
    nodes, weights = _tanh_sinh(x)
    total = torch.zeros_like(x)
    for low, high in pairwise(edges):
        s = low + (high - low) * nodes
        growth = (2 * s).exp()
        q = a[..., None] / growth + b[..., None] * growth
        logs = log_front[..., None] - df[..., None] / 2 * (q / df[..., None]).log1p()
        total = total + ((high - low) * weights * logs.exp() / s.cosh()).sum(-1)
    return total / (2 * math.pi)


def _tanh_sinh(like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights on (0, 1) that crowd towards both ends."""
    t = torch.linspace(-_NODE_SPAN, _NODE_SPAN, _NODES, dtype=like.dtype, device=like.device)
    stretched = math.pi * t.sinh()
    weights = t.cosh() * stretched.sigmoid() * (-stretched).sigmoid()
    return stretched.sigmoid(), weights / weights.sum()


class _WithSlopes(torch.autograd.Function):
    """Gives C its exact slopes in u. Autograd's would have a kink where u + v = 1."""

    @staticmethod
    def forward(value: Tensor, u: Tensor, slopes: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        value, u, slopes = ctx.saved_tensors
        what = "the cdf of an elliptical copula, as a function of its points,"
        grads = (
            first_order_only(what, each, value, u) for each in (grad, grad[..., None] * slopes)
        )
        return next(grads), next(grads), None
