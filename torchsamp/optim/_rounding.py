"""Two ways to store float32 weights in half precision without losing their small updates."""

import math

import torch
from torch import Tensor


def round_keeping_remainder(weights: Tensor, dtype: torch.dtype) -> Tensor:
    """Round to nearest. What is lost is left in ``weights``, to be added back at the next step."""
    rounded = weights.to(dtype)
    weights.sub_(rounded).nan_to_num_(0, 0, 0)  # an infinite weight has no remainder
    return rounded


def round_at_random(weights: Tensor, dtype: torch.dtype, generator: torch.Generator) -> Tensor:
    """Round up or down with the chances that keep the mean, which needs no state."""
    nearest = weights.to(dtype)
    lost = weights - nearest
    other = nearest.nextafter(torch.full_like(nearest, math.inf).copysign_(lost))
    chance = lost.div_(other.float() - nearest)
    uniform = torch.rand(
        chance.shape, generator=generator, dtype=chance.dtype, device=chance.device
    )
    return other.where(uniform < chance, nearest)
