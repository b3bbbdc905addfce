"""Scores of the true and the sampled classes: the arithmetic that all sampled losses share."""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsamp._core.precision import no_autocast
from torchsamp.nn._batch import Batch
from torchsamp.nn._eager import eager


def softplus(scores: Tensor) -> Tensor:
    # Past the default threshold of 20 the linear shortcut is not yet exact in float64.
    return F.softplus(scores, threshold=40)


def _gather(
    weight: Tensor, bias: Tensor | None, ids: Tensor, dtype: torch.dtype, sparse: bool
) -> tuple[Tensor, Tensor]:
    rows = F.embedding(ids, weight, sparse=sparse).to(dtype)
    if bias is None:
        return rows, rows.new_zeros(ids.shape)
    return rows, bias.gather(0, ids, sparse_grad=sparse).to(dtype)


_gather_eagerly = eager(_gather)  # the compiler cannot return sparse gradients


class Negatives(NamedTuple):
    """The sampled classes, with k of them shared by the batch or k for each of its N rows."""

    ids: Tensor  # (k,) or (N, k)
    rows: Tensor  # (k, d) or (N, k, d)
    offset: Tensor  # like ids: the bias plus the loss's correction

    def scores(self, hidden: Tensor) -> Tensor:
        if self.ids.dim() == 1:
            return torch.addmm(self.offset, hidden, self.rows.T)
        return _row_products(hidden, self.rows) + self.offset

    def log_sum_exp(self, batch: Batch, mask_hits: bool) -> Tensor:
        """(N,) log of the summed exponentials; very negative for a row with only hits."""
        if not self._can_fuse():
            scores = self.scores(batch.hidden)
            if mask_hits:
                hit = (self.ids.unsqueeze(-2) == batch.target[..., None]) & batch.kept[..., None]
                scores = scores.masked_fill(hit.any(1), -math.inf)
            return scores.clamp(min=_lowest(scores)).logsumexp(1)
        offset, hit_columns, hit_penalty = self.offset, None, None
        if mask_hits:
            offset, hit_columns, hit_penalty = self._locate_hits(batch)
        return _FusedTerm.apply(batch.hidden, self.rows, offset, hit_columns, hit_penalty, True)[0]

    def sum_softplus(self, batch: Batch) -> Tensor:
        """(N,) logistic loss of calling every sampled class false."""
        if not self._can_fuse():
            return softplus(self.scores(batch.hidden)).sum(1)
        return _FusedTerm.apply(batch.hidden, self.rows, self.offset, None, None, False)[0]

    def _can_fuse(self) -> bool:
        return self.ids.dim() == 1 and not torch.compiler.is_compiling()

    def _locate_hits(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """Find hits in O(N log k), where comparing every row with every column is O(N k).

        Copies of one class differ only in offset, so they are pooled into the first copy's
        column. Each target then has at most one column to hide.
        """
        sorted_ids, order = self.ids.sort()
        first = order[torch.searchsorted(sorted_ids, self.ids)]
        offset = self.offset.clamp(min=_lowest(self.offset))
        peak = offset.detach().scatter_reduce(0, first, offset.detach(), "amax")
        pooled = torch.zeros_like(offset).index_add(0, first, (offset - peak[first]).exp())
        is_first = pooled > 0
        offset = (pooled.where(is_first, 1).log() + peak).where(is_first, -math.inf)
        place = torch.searchsorted(sorted_ids, batch.target.contiguous())
        columns = order[place.clamp_(max=len(order) - 1)]
        hit = (self.ids[columns] == batch.target) & batch.kept
        return offset, columns, offset.new_zeros(hit.shape).masked_fill(hit, -math.inf)


def score_batch(
    batch: Batch, weight: Tensor, bias: Tensor | None, ids: Tensor, sparse: bool
) -> tuple[Tensor, Negatives]:
    """The (N, T) scores of the targets, and the sampled classes ``ids`` ready to be scored."""
    # An ignored target borrows a sampled row, so it adds no row to a sparse gradient.
    target = batch.target.where(batch.kept, ids[..., :1])
    # One gather for both means one (V, d) gradient when it is dense.
    wanted = torch.cat([target.flatten(), ids.flatten()])
    gather = _gather_eagerly if sparse else _gather
    rows, biases = gather(weight, bias, wanted, batch.hidden.dtype, sparse)
    sizes = [target.numel(), ids.numel()]
    (true_rows, sampled_rows), (true_bias, sampled_bias) = rows.split(sizes), biases.split(sizes)
    width = weight.shape[1]
    true_scores = _row_products(batch.hidden, true_rows.view(*target.shape, width))
    negatives = Negatives(ids, sampled_rows.view(*ids.shape, width), sampled_bias.view(ids.shape))
    return true_scores + true_bias.view(target.shape), negatives


def _row_products(hidden: Tensor, rows: Tensor) -> Tensor:
    """(N, d) with (N, m, d) gives (N, m)."""
    return (rows * hidden[:, None]).sum(-1)


def _lowest(values: Tensor) -> float:
    """A finite stand-in for -inf, whose differences are never NaN."""
    return torch.finfo(values.dtype).min


class _FusedTerm(torch.autograd.Function):
    """Row-wise log-sum-exp, or summed softplus, of ``hidden @ rows.T + offset``.

    The derivative in the scores is ``slope * scale[:, None]``. Forward leaves the (N, k) slope
    where the scores were, and backward applies the row scale to (N, d) matrices instead, so the
    three matrix products are nearly all the work. Autograd would allocate and pass over several
    (N, k) temporaries.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(
        hidden: Tensor,
        rows: Tensor,
        offset: Tensor,
        hit_columns: Tensor | None,
        hit_penalty: Tensor | None,
        softmax: bool,
    ) -> tuple[Tensor, Tensor, Tensor]:
        scores = torch.addmm(offset, hidden, rows.T)
        if not softmax:
            value = softplus(scores).sum(1)
            return value, scores.sigmoid_(), torch.ones_like(value)
        if hit_columns is not None and hit_penalty is not None:
            scores.scatter_add_(1, hit_columns, hit_penalty)
        peak = scores.detach().amax(1).clamp(min=_lowest(scores))
        slope = scores.sub_(peak[:, None]).exp_()
        total = slope.sum(1)
        total = total.where(total > 0, 1)  # a row with only hits
        return total.log() + peak, slope, total.reciprocal()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        *tensors, ctx.softmax = inputs
        ctx.save_for_backward(*tensors, *output[1:])
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return (None,) * 6
        hidden, rows, offset, hit_columns, hit_penalty, slope, scale = ctx.saved_tensors
        with no_autocast(hidden.device):
            if torch.is_grad_enabled():  # a second derivative needs the slope's own graph
                _, slope, scale = _FusedTerm.forward(  # type: ignore[assignment]
                    hidden, rows, offset, hit_columns, hit_penalty, ctx.softmax
                )
            scale = scale * grad
            needs_hidden, needs_rows, needs_offset = ctx.needs_input_grad[:3]
            return (
                (slope @ rows) * scale[:, None] if needs_hidden else None,
                slope.T @ (hidden * scale[:, None]) if needs_rows else None,
                scale @ slope if needs_offset else None,
                None,
                None,
                None,
            )
