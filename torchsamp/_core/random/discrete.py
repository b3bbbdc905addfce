"""Exact discrete draws in int64 fixed point.

A float32 cumulative sum stops growing once its terms fall below 2^-24 of the total, which makes
the tail unreachable. Integer masses add without rounding and need no float64 on the device.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsamp._core.arguments.precision import working_dtype
from torchsamp._core.random.noise import integers
from torchsamp._core.random.redraw import redraw

_LIMB_BITS = 31
_LIMB_MASK = (1 << _LIMB_BITS) - 1
_TOTAL_MASS = 2.0**60  # leaves room below 2^62 for rounding in the normalisation


def uniform_below(bound: Tensor, shape: Sequence[int], generator: torch.Generator | None) -> Tensor:
    """Uniform int64 draws in ``[0, bound)``, for bounds below 2^62 that broadcast to ``shape``.

    ``torch.randint`` takes one bound and reduces 32 random bits modulo it, which favours low
    values by several percent near 1e8. This scales 62 bits instead, so the probability of any
    interval is right to 2^-62.
    """
    bits = integers(62, shape, bound.device, generator)
    # floor(bits * bound / 2^62) by long multiplication, since the product overflows int64.
    high, low = bits >> _LIMB_BITS, bits & _LIMB_MASK
    bound_high, bound_low = bound >> _LIMB_BITS, bound & _LIMB_MASK
    carry = (low * bound_low) >> _LIMB_BITS
    carry.addcmul_(high, bound_low).addcmul_(low, bound_high)
    return (carry >> _LIMB_BITS).addcmul_(high, bound_high)


def uniform_integers(
    bound: int, shape: Sequence[int], device: torch.device, generator: torch.Generator | None
) -> Tensor:
    """Exactly uniform int64 draws in ``[0, bound)``, for one bound of at most 2^62.

    `uniform_below` never waits for a device, but near 2^62 it gives some values twice the chance of
    their neighbours. This draws again where the bits fall in the last, partial lap of ``bound``.
    """
    whole_laps = 2**62 - 2**62 % bound

    def propose(pending: Tensor) -> tuple[Tensor, Tensor]:
        bits = integers(62, pending.shape, device, generator)
        return bits, bits < whole_laps

    bits = redraw(propose, math.prod(shape), device, what="drawing integers")
    return bits.fmod_(bound).view(tuple(shape))


def integer_masses(weights: Tensor) -> Tensor:
    """Scale non-negative weights to int64 masses that sum to about 2^60 along the last axis.

    Zero stays zero, and a positive weight gets at least one unit, so it stays reachable.
    """
    scaled = weights.detach().to(working_dtype(weights.dtype))
    scaled = scaled / scaled.amax(-1, keepdim=True)  # keeps the sum from overflowing
    masses = scaled.mul_(_TOTAL_MASS / scaled.sum(-1, keepdim=True)).long()
    return torch.maximum(masses, weights > 0)


def categorical(
    weights: Tensor, sample_shape: Sequence[int], generator: torch.Generator | None
) -> Tensor:
    """Indices of shape ``sample_shape + weights.shape[:-1]``; never one of zero weight."""
    cumulative = integer_masses(weights).cumsum(-1)
    batch = cumulative.shape[:-1]
    positions = uniform_below(cumulative[..., -1:], (*batch, math.prod(sample_shape)), generator)
    indices = torch.searchsorted(cumulative.contiguous(), positions, right=True)
    return indices.movedim(-1, 0).reshape((*sample_shape, *batch))


def look_up(table: Tensor, index: Tensor) -> Tensor:
    """``table.take(index)`` for a vector ``table``.

    ``take`` is twice as slow on a CPU when the table is not in the cache, and CUDA's deterministic
    mode refuses its backward pass.
    """
    if index.dim() == 1:
        return table.index_select(0, index)
    return table.index_select(0, index.flatten()).view(index.shape)
