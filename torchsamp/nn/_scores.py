"""Scores of the true and the sampled classes: the arithmetic that all sampled losses share."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsamp._core.eager import eager
from torchsamp.nn._batch import Batch
from torchsamp.nn._kernels import FusedScores, lowest, row_products, softplus, split_rows


def _gather(
    weight: Tensor, bias: Tensor | None, ids: Tensor, dtype: torch.dtype, sparse: bool
) -> tuple[Tensor, Tensor]:
    rows = F.embedding(ids, weight, sparse=sparse).to(dtype)
    if bias is None:
        return rows, rows.new_zeros(ids.shape)
    return rows, bias.gather(0, ids, sparse_grad=sparse).to(dtype)


_gather_eagerly = eager(_gather)  # the compiler cannot return sparse gradients


class Scores(NamedTuple):
    """The scores of N T targets and of k sampled classes, shared or per row, not yet multiplied."""

    batch: Batch
    ids: Tensor  # (k,) or (N, k)
    rows: Tensor  # the class vectors of the targets, then those of ids
    true_offset: Tensor  # (N, T): the bias plus the loss's correction
    offset: Tensor  # the same for ids

    def true_and_log_sum_exp(self, mask_hits: bool) -> tuple[Tensor, Tensor]:
        """The targets' scores, and each row's log-sum-exp over the sampled classes."""
        if self._can_fuse():
            offset, columns, penalty = (
                self._locate_hits() if mask_hits else (self.offset, None, None)
            )
            return self._fused(offset, columns, penalty, softmax=True)
        true, sampled = self._multiply()
        if mask_hits:
            hit = self.ids.unsqueeze(-2) == self.batch.target[..., None]
            sampled = sampled.masked_fill((hit & self.batch.kept[..., None]).any(1), -math.inf)
        return true, sampled.clamp(min=lowest(sampled)).logsumexp(1)

    def true_and_sum_softplus(self) -> tuple[Tensor, Tensor]:
        """The targets' scores, and each row's logistic loss for calling the sampled ones false."""
        if self._can_fuse():
            return self._fused(self.offset, None, None, softmax=False)
        true, sampled = self._multiply()
        return true, softplus(sampled).sum(1)

    def _can_fuse(self) -> bool:
        return self.ids.dim() == 1 and not torch.compiler.is_compiling()

    def _multiply(self) -> tuple[Tensor, Tensor]:
        hidden = self.batch.hidden
        true_rows, sampled_rows = split_rows(self.rows, self.true_offset.shape)
        if self.ids.dim() == 1:
            sampled = hidden @ sampled_rows.T
        else:
            sampled = row_products(hidden, sampled_rows.unflatten(0, self.ids.shape))
        return row_products(hidden, true_rows) + self.true_offset, sampled + self.offset

    def _fused(
        self, offset: Tensor, columns: Tensor | None, penalty: Tensor | None, softmax: bool
    ) -> tuple[Tensor, Tensor]:
        true, rest, *_ = FusedScores.apply(
            self.batch.hidden, self.rows, offset, columns, penalty, self.true_offset.shape, softmax
        )
        return true + self.true_offset, rest

    def _locate_hits(self) -> tuple[Tensor, Tensor, Tensor]:
        """Find hits in O(N log k), where comparing every row with every column is O(N k).

        Copies of one class differ only in offset, so they are pooled into the first copy's
        column. Each target then has at most one column to hide. Returns the pooled offsets, that
        column, and what to add to it.
        """
        sorted_ids, order = self.ids.sort()
        offset, target = self.offset, self.batch.target.contiguous()
        # Only on the CPU is it free to look whether there are copies.
        if offset.device.type != "cpu" or not sorted_ids.diff().all():
            first = order.take(torch.searchsorted(sorted_ids, self.ids))
            own = offset.detach().clamp(min=lowest(offset))
            peak = own.scatter_reduce(0, first, own, "amax")
            pooled = torch.zeros_like(own).index_add(0, first, (own - peak[first]).exp())
            offset = offset + (pooled.log() + (peak - own))  # -inf for the later copies
        columns = order.take(torch.searchsorted(sorted_ids[:-1], target))
        hit = (self.ids.take(columns) == target) & self.batch.kept
        return offset, columns, offset.new_zeros(hit.shape).masked_fill(hit, -math.inf)


def gather_scores(
    batch: Batch, weight: Tensor, bias: Tensor | None, ids: Tensor, sparse: bool
) -> Scores:
    # An ignored target borrows a sampled row, so it adds no row to a sparse gradient.
    target = batch.target.where(batch.kept, ids[..., :1])
    # One gather for both means one (V, d) gradient when it is dense.
    wanted = torch.cat([target.flatten(), ids.flatten()])
    gather = _gather_eagerly if sparse else _gather
    rows, biases = gather(weight, bias, wanted, batch.hidden.dtype, sparse)
    true_bias, sampled_bias = biases.split([target.numel(), ids.numel()])
    return Scores(batch, ids, rows, true_bias.view(target.shape), sampled_bias.view(ids.shape))
