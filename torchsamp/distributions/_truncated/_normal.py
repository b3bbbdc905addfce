"""What only a truncated normal has: moments, and a short way to its quantiles."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchsamp.distributions._truncated._bases import NormalBase
from torchsamp.special._elementwise import map_chunks

_NODES, _WEIGHTS = (each.tolist() for each in np.polynomial.legendre.leggauss(48))
_SPAN = 38.0  # the fall in log density over the range of integration


def plain_quantiles(base: NormalBase, low: Tensor, high: Tensor, level: Tensor) -> Tensor | None:
    """By interpolating the CDF, without gradients; None if that would underflow or cancel."""
    first, last = base.score(low), base.score(high)
    # Mirror an interval that lies mostly above the centre, so that its CDF is the smaller tail.
    sign = (first > -last).to(level.dtype).mul_(2).sub_(1)
    start, end = ((each * sign).mul_(math.sqrt(0.5)).erfc_() for each in (first, last))
    if not ((start - end).mul_(sign) > start.maximum(end).mul_(1e-4).add_(1e-250)).all():
        return None
    tail = start.lerp(end, level).mul_(0.5).clamp_(max=1 - 2.0**-53)
    return base.at_score(torch.special.ndtri(tail, out=tail).mul_(sign).neg_())


def mode(base: NormalBase, low: Tensor, high: Tensor) -> Tensor:
    return base.parameters[0].clamp(low, high)


def summary(name: str, base: NormalBase, low: Tensor, high: Tensor) -> Tensor:
    """The mean, variance or entropy, by quadrature, since closed forms cancel in a tail."""
    peak, scale = mode(base, low, high).detach(), base.parameters[1]
    slope = base.score(peak)
    steepness = slope.detach().abs()
    reach = 2 * _SPAN / (steepness + (steepness.square() + 2 * _SPAN).sqrt())

    def offset(bound: Tensor, end: Tensor) -> Tensor:
        is_near = (bound - peak).abs() < reach * scale
        return ((bound.where(is_near, peak) - peak) / scale).where(is_near, end)

    arguments = torch.broadcast_tensors(slope, offset(low, -reach), offset(high, reach))
    standard = map_chunks(functools.partial(_integrate, name), torch.float64, *arguments)
    if name == "mean":
        return peak + scale * standard
    return scale.square() * standard if name == "variance" else scale.log() + standard


def _integrate(name: str, slope: Tensor, first: Tensor, last: Tensor) -> Tensor:
    """For a density proportional to exp(-slope d - d^2 / 2), from ``first`` to ``last``."""
    radius = (last - first)[..., None] / 2
    offsets = first[..., None] + radius * (1 + slope.new_tensor(_NODES))
    drops = offsets * (slope[..., None] + offsets / 2)
    masses = radius * slope.new_tensor(_WEIGHTS) * (-drops).exp()
    shares = masses / masses.sum(-1, keepdim=True)
    if name == "entropy":
        return masses.sum(-1).log() + (shares * drops).sum(-1)
    mean = (shares * offsets).sum(-1)
    return mean if name == "mean" else (shares * (offsets - mean[..., None]).square()).sum(-1)
