"""Reads a sparse gradient as distinct rows."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsamp._core.arguments.precision import working_dtype


class Touched(NamedTuple):
    """The rows that a gradient touches."""

    ids: Tensor  # sorted
    # On an accelerator ids may repeat, since counting distinct ones would wait for the device. An
    # id's last entry then holds the sum and the others 0. `source` indexes that last entry.
    source: Tensor | None = None


class RowSums:
    """Adds up the repeated rows of COO tensors, in an order that is the same on every rank.

    ``coalesce`` would add half-precision entries in half precision, and is slower on the CPU.
    """

    _rows: Tensor | None = None

    def __call__(self, gradient: Tensor) -> tuple[Touched, Tensor]:
        """The rows touched, and their sums in new memory."""
        if gradient.is_cpu or gradient.sparse_dim() > 1 or gradient._values().numel() == 0:
            ids, sums = self.distinct(gradient)
            return Touched(ids), sums
        ids, order = gradient._indices()[0].sort(stable=True)
        source = torch.searchsorted(ids, ids, right=True).sub_(1)
        return Touched(ids, source), _sum_runs(gradient, order, torch.searchsorted(ids, ids))

    def distinct(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The sorted ids of the rows touched, each once, and their sums in new memory."""
        indices = gradient._indices()
        if len(indices) > 1 or gradient._values().numel() == 0:
            values = gradient._values().to(working_dtype(gradient.dtype))
            ids, position = indices[0].unique(return_inverse=True)
            sums = values.new_zeros(len(ids), *gradient.shape[1:])
            return ids, sums.index_put_((position, *indices[1:]), values, accumulate=True)
        # A bias follows its weight and has the same rows, so it needs no second sort.
        last = self._rows
        if last is None or last.device != indices.device or not last.equal(indices):
            sorted_ids, self._order = indices.flatten().sort(stable=True)
            self._ids, counts = sorted_ids.unique_consecutive(return_counts=True)
            self._rows, self._starts = indices, counts.cumsum(0).sub_(counts)
        return self._ids, _sum_runs(gradient, self._order, self._starts)


def _sum_runs(gradient: Tensor, order: Tensor, starts: Tensor) -> Tensor:
    """Take the entries in ``order``, and sum them from each of ``starts`` up to the next."""
    row_shape = gradient.shape[1:]
    values = gradient._values().to(working_dtype(gradient.dtype)).reshape(-1, math.prod(row_shape))
    return F.embedding_bag(order, values, starts, mode="sum").view(-1, *row_shape)


def coalesced_gradients(parameters: Iterable[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
    """Each parameter that has a gradient, with a dense view for scaling that gradient in place.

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
