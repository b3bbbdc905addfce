"""Sorting, ties and ranks along the last axis."""

import torch
from torch import Tensor

_RADIX_FROM = 1 << 15


def sort(values: Tensor) -> tuple[Tensor, Tensor]:
    """Stable ``sort`` of values without NaN.

    On the CPU torch has a radix sort, several times faster, but only for one long integer vector.
    """
    size = values.shape[-1]
    if not values.is_cpu or size < _RADIX_FROM or values.numel() == 0:
        return values.sort(stable=True)
    keys = values
    if values.is_floating_point():
        # Viewed as integers, floats sort correctly once the negative ones are reversed. Adding 0
        # turns -0 into 0.
        wide = values.dtype == torch.float64
        keys = (
            (values + 0.0).view(torch.int64) if wide else (values.float() + 0.0).view(torch.int32)
        )
        keys = keys.where(keys >= 0, keys ^ torch.iinfo(keys.dtype).max)
    rows = [row.contiguous().sort(stable=True).indices for row in keys.reshape(-1, size)]
    order = torch.stack(rows).view(values.shape)
    return values.gather(-1, order), order


def run_starts(ordered: Tensor) -> Tensor:
    """For each entry of sorted values, the index of the first one that equals it."""
    index = torch.arange(ordered.shape[-1], device=ordered.device)
    return (index * (ordered != ordered.roll(1, -1))).cummax(-1).values


def average_ranks(values: Tensor) -> Tensor:
    """Ranks from 1, ties averaged; float64 if the values are or float32 could not hold them."""
    size = values.shape[-1]
    ordered, order = sort(values.detach())
    last = size - 1 - run_starts(ordered.flip(-1)).flip(-1)
    dtype = torch.float64 if values.dtype == torch.float64 or size > 2**23 else torch.float32
    ranks = (run_starts(ordered) + last + 2).to(dtype) / 2
    return torch.empty_like(ranks).scatter_(-1, order, ranks)
