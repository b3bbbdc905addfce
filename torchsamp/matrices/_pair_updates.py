"""Gibbs updates for the density exp(sum_ij a_i b_j Q_ij^2), with chains along the last axis."""

import torch
from torch import Tensor

from torchsamp._core.random.noise import Generator
from torchsamp.distributions._spheres._bingham_draw import Spectrum, draw_from_spectrum


def rotate_all_pairs(
    vectors: Tensor, weights: Tensor, coordinate_weights: Tensor, generator: Generator
) -> None:
    """Turn each pair of ``vectors`` in place, by an angle drawn from its exact conditional law.

    Args:
        vectors: The rows of Q, or its columns, of shape (size, length, chains).
        weights: The a_i of each vector, of shape (size, chains).
        coordinate_weights: The b_j of each coordinate, of shape (length, chains).
        generator: The source of randomness.
    """
    size = len(vectors)
    # A round-robin tournament: the pairs of one round are disjoint, so they turn together.
    seats = size - 1 + size % 2
    offsets = torch.arange(size % 2, (seats + 1) // 2, device=vectors.device)
    for turn in range(seats if size > 1 else 0):
        first, second = (turn + offsets) % seats, (turn - offsets) % seats
        if size % 2 == 0:
            second[0] = seats
        x, y = vectors[first], vectors[second]
        # Turning by t gives the exponent gap * (along * cos 2t + across * sin 2t).
        gap = weights[first] - weights[second]
        weighted = x * coordinate_weights
        along = (weighted * x).addcmul_(y * coordinate_weights, y, value=-1).sum(1).mul_(0.5)
        across = weighted.mul_(y).sum(1)
        sign = gap.sign()
        angle = torch.atan2(across * sign, along * sign).mul_(0.5)
        angle += _half_von_mises(torch.hypot(along, across).mul_(gap.abs_()), generator)
        cos, sin = angle.cos().unsqueeze(1), angle.sin().unsqueeze(1)
        vectors[first] = (x * cos).addcmul_(y, sin)
        vectors[second] = y.mul_(cos).addcmul_(x, sin, value=-1)


def _half_von_mises(concentration: Tensor, generator: Generator) -> Tensor:
    """Angles with density exp(k cos 2t): a Bingham law on the circle, with a known spectrum."""
    gap = (2 * concentration).clamp_(max=torch.finfo(concentration.dtype).max / 4).unsqueeze(-1)
    zero = torch.zeros_like(gap)
    saddle = (gap + torch.hypot(gap, zero + 1)).reciprocal_().add_(1).mul_(0.5)
    axes = torch.eye(2, dtype=gap.dtype, device=gap.device)
    spectrum = Spectrum(zero, torch.cat([gap, zero], -1), axes, saddle)
    sin, cos = draw_from_spectrum(spectrum, concentration.shape, generator).unbind(-1)
    return (sin / cos).atan_()
