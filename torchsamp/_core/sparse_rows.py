"""Reads a sparse gradient as distinct rows."""

import math

import torch.nn.functional as F
from torch import Tensor

from torchsamp._core.precision import working_dtype


def sum_rows(gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The sorted ids of the rows that a COO tensor touches, and their sums in new memory.

    ``coalesce`` would add half-precision entries in half precision, and is slower on the CPU.
    """
    indices, values = gradient._indices(), gradient._values().to(working_dtype(gradient.dtype))
    row_shape = gradient.shape[1:]
    if gradient.sparse_dim() > 1 or values.numel() == 0 or values.is_complex():
        ids, position = indices[0].unique(return_inverse=True)
        rows = values.new_zeros(len(ids), *row_shape)
        return ids, rows.index_put_((position, *indices[1:]), values, accumulate=True)
    sorted_ids, order = indices[0].sort(stable=True)
    ids, counts = sorted_ids.unique_consecutive(return_counts=True)
    starts = counts.cumsum(0).sub_(counts)
    rows = F.embedding_bag(order, values.reshape(-1, math.prod(row_shape)), starts, mode="sum")
    return ids, rows.view(-1, *row_shape)


def coalesce(gradient: Tensor) -> Tensor:
    """``gradient.coalesce()``, rounded once if it has half precision."""
    return gradient.to(working_dtype(gradient.dtype)).coalesce().to(gradient.dtype)
