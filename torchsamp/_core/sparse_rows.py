"""Reads a sparse gradient as distinct rows."""

import math
from collections.abc import Iterable, Iterator

import torch.nn.functional as F
from torch import Tensor

from torchsamp._core.precision import working_dtype

_RADIX_FROM = 1 << 15


class RowSums:
    """Adds up the repeated rows of COO tensors.

    ``coalesce`` would add half-precision entries in half precision, and is slower on the CPU.
    """

    _rows: Tensor | None = None

    def __call__(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The sorted ids of the rows touched, and their sums in new memory."""
        indices, values = gradient._indices(), gradient._values().to(working_dtype(gradient.dtype))
        row_shape = gradient.shape[1:]
        if len(indices) > 1 or values.numel() == 0:
            ids, position = indices[0].unique(return_inverse=True)
            sums = values.new_zeros(len(ids), *row_shape)
            return ids, sums.index_put_((position, *indices[1:]), values, accumulate=True)
        # A bias follows its weight and has the same rows, so it needs no second sort.
        last = self._rows
        if last is None or last.device != indices.device or not last.equal(indices):
            sorted_ids, self._order = _sort(indices.flatten(), len(gradient))
            ids, counts = sorted_ids.unique_consecutive(return_counts=True)
            self._ids = ids.long()
            self._rows, self._starts = indices, counts.cumsum(0).sub_(counts)
        values = values.reshape(-1, math.prod(row_shape))
        sums = F.embedding_bag(self._order, values, self._starts, mode="sum")
        return self._ids, sums.view(-1, *row_shape)


def _sort(ids: Tensor, bound: int) -> tuple[Tensor, Tensor]:
    """A stable sort of ids below ``bound``."""
    count = len(ids)
    if not ids.is_cpu or count < _RADIX_FROM // 4 or bound >= 2**31:
        return ids.sort(stable=True)
    # Padding to the size at which torch turns to a radix sort takes a third of the time.
    padded = F.pad(ids.int(), (0, max(0, _RADIX_FROM - count)), value=bound)
    values, order = padded.sort(stable=True)
    return values[:count], order[:count]


def coalesced_gradients(parameters: Iterable[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
    """Each parameter that has a gradient, and dense values that scale it when changed in place.

    A sparse gradient is replaced by its coalesced form, rounded once if it has half precision.
    """
    for parameter in parameters:
        gradient = parameter.grad
        if gradient is not None and gradient.is_sparse:
            wide = gradient.to(working_dtype(gradient.dtype))
            parameter.grad = wide.coalesce().to(gradient.dtype)
            yield parameter, parameter.grad.values()
        elif gradient is not None:
            yield parameter, gradient
