"""The angle t between a von Mises-Fisher draw and its mean direction.

Its density on (0, pi) is proportional to exp(k cos t) sin(t)^(d - 2). Everything here uses t or its
versine 1 - cos t, since the cosine itself rounds to 1 at high concentration k.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp._core.quirks.gradients import first_order_only
from torchsamp._core.random.gamma import gamma
from torchsamp._core.random.noise import Generator, uniform
from torchsamp._core.random.redraw import redraw
from torchsamp._core.random.workers import in_turn_if_short

# The number of Gauss-Legendre nodes, and how many widths of the density's peak they cover on either
# side of a point.
_NODES = {torch.float32: 40, torch.float64: 80}
_PEAK_WIDTHS = {torch.float32: 8, torch.float64: 12}


def draw_angle(concentration: Tensor, shape: torch.Size, dim: int, generator: Generator) -> Tensor:
    """Angles of ``shape`` for ``dim`` of at least 2, differentiable in the concentration."""
    with in_turn_if_short(shape.numel()):
        angle = _draw_by_rejection(concentration.detach(), shape, dim, generator)
    return _ImplicitGradient.apply(concentration, angle, dim)


def versine_law(concentration: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Values of 1 - cos t and their differentiable probabilities, along a new last axis."""
    concentration = concentration[..., None]
    if dim == 1:
        versines = concentration.new_tensor([0.0, 2.0])
        return versines, (concentration * (1 - versines)).softmax(-1)
    fixed, power = concentration.detach(), dim - 2
    # The mode solves k sin^2 = (d - 2) cos. On the circle any point near 0 serves.
    half = max(power, 1) / 2
    mode = torch.atan2((half / 2 + _hypot(fixed, half) / 2).sqrt() * math.sqrt(4 * half), fixed)
    reach = _reach(fixed, dim)
    angles, weights = _quadrature_rule(
        (mode - reach).clamp(min=0), (mode + reach).clamp(max=math.pi)
    )
    log_weights = weights.log() + _log_density_ratio(angles, mode, concentration, dim)
    return _versine(angles), log_weights.softmax(-1)


def mean_versine(concentration: Tensor, dim: int) -> Tensor:
    """1 - E[cos t], to full relative precision however small it is."""
    versines, probabilities = versine_law(concentration, dim)
    return (versines * probabilities).sum(-1)


def _draw_by_rejection(
    concentration: Tensor, shape: torch.Size, dim: int, generator: Generator
) -> Tensor:
    """Wood's (1994) rejection sampler, rearranged so that nothing cancels or overflows.

    For G, H ~ Gamma((d - 1) / 2) the proposal is tan(t / 2)^2 = b G / H. Its log acceptance
    reduces to (d - 1) (log(1 + y) - y), with y = (1 - b) (G - H) / (2 (H + b G)).
    """
    half = (dim - 1) / 2
    root_b = (concentration / 2 + _hypot(concentration, half) / 2).rsqrt() * math.sqrt(half / 2)
    root_b, gamma_shape = root_b.expand(shape).reshape(-1), concentration.new_tensor(half)

    def propose(pending: Tensor) -> tuple[Tensor, Tensor]:
        root = root_b[pending]
        g, h = gamma(gamma_shape, (2, len(pending)), generator)
        b = root.square()
        y = (g - h).mul_(1 - b).div_(torch.addcmul(h, b, g)).mul_(0.5)
        accepted = uniform(y.shape, y, generator).log_() <= y.log1p().sub_(y).mul_(dim - 1)
        return g.div_(h).sqrt_().mul_(root).atan_().mul_(2), accepted

    return redraw(propose, len(root_b), root_b.device, what="VonMisesFisher").view(shape)


class _ImplicitGradient(torch.autograd.Function):
    """Gives an angle the gradient of its quantile, -(dF/dk) / p (Figurnov et al., 2018).

    Differentiating the accepted proposal instead would ignore that acceptance depends on k.
    """

    @staticmethod
    def forward(ctx: Any, concentration: Tensor, angle: Tensor, dim: int) -> Tensor:
        ctx.save_for_backward(concentration, angle)
        ctx.dim = dim
        return angle.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        concentration, angle = ctx.saved_tensors
        slope = quantile_slope(angle.detach(), concentration.detach(), ctx.dim)
        gradient = (grad * slope).sum_to_size(concentration.shape)
        return first_order_only("a draw in its concentration", gradient, concentration), None, None


def quantile_slope(angle: Tensor, concentration: Tensor, dim: int) -> Tensor:
    """The derivative in k of the quantile that lies at ``angle``.

    dF/dk integrates (cos t - E[cos t]) p(t) from 0 to the angle or, equally, from pi. Starting
    from the end on the angle's side of the mean keeps the integrand of one sign.
    """
    mean = mean_versine(concentration, dim)[..., None]
    angle, concentration = angle[..., None], concentration[..., None]
    reach = _reach(concentration, dim)
    end = (angle + reach.where(_versine(angle) > mean, -reach)).clamp_(0, math.pi)
    angles, weights = _quadrature_rule(angle, end)
    density = _log_density_ratio(angles, angle, concentration, dim).exp_()
    return ((mean - _versine(angles)) * density * weights).sum(-1)


def _log_density_ratio(angles: Tensor, origin: Tensor, concentration: Tensor, dim: int) -> Tensor:
    cosine_drop = 2 * ((angles + origin) / 2).sin() * ((angles - origin) / 2).sin()
    # float32's pi is above the true one, so its sine is negative; hence the absolute value.
    log_sine_ratio = (angles.sin() / origin.sin()).abs().log()
    return (dim - 2) * log_sine_ratio - concentration * cosine_drop


def _versine(angle: Tensor) -> Tensor:
    return 2 * (angle / 2).sin().square()


def _hypot(values: Tensor, other: float) -> Tensor:
    return torch.hypot(values, values.new_tensor(other))


def _reach(concentration: Tensor, dim: int) -> Tensor:
    """A distance over which the density falls from its mode to below rounding."""
    return _PEAK_WIDTHS[concentration.dtype] * _hypot(concentration, max(dim - 2, 1)).rsqrt()


def _quadrature_rule(start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and signed weights for an integral from ``start`` to ``end``, both (..., 1)."""
    nodes, weights = start.new_tensor(_gauss_legendre(_NODES[start.dtype]))
    half_width = (end - start) / 2
    return start + half_width * (nodes + 1), half_width * weights


@functools.cache
def _gauss_legendre(size: int) -> np.ndarray:
    return np.stack(np.polynomial.legendre.leggauss(size))
