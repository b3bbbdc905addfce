"""Keeps rounding from spoiling a density or pushing a draw out of its support."""

import torch
from torch import Tensor

from torchsamp._core.precision import clamp_inside

_SMALLEST_HALF = 2.0**-24


def widened(values: Tensor) -> Tensor:
    """In float64 where the device has it, for log-gamma terms that are large and cancel."""
    return values if values.is_mps else values.double()


def cast_positive(draws: Tensor, dtype: torch.dtype, upper: float | None = None) -> Tensor:
    """Cast draws, keeping them strictly between 0 and ``upper``."""
    draws = draws.to(dtype)
    if dtype != torch.float16:
        return clamp_inside(draws, upper)
    # float16's smallest normal number, 6e-5, is too common a draw to serve as the floor.
    info = torch.finfo(dtype)
    return draws.clamp(_SMALLEST_HALF, info.max if upper is None else upper * (1 - info.eps / 2))


def cast_finite(draws: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast draws, with the largest finite numbers in place of an overflow."""
    largest = torch.finfo(dtype).max
    return draws.to(dtype).clamp(-largest, largest)
