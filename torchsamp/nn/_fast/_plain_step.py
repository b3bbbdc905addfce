"""A fast path for the commonest step: sparse sampled softmax with one target a row and no options.

The stages take seven autograd nodes, which are a quarter of the time of a small step. This takes
one. It leaves every other case to the stages, so a new option never touches it.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.quirks.eager import is_traced
from torchsamp._core.quirks.gradients import recomputed_gradients
from torchsamp.nn._fast._fused import log_sum_exp2_, new_scores
from torchsamp.nn._stages._batch import Batch
from torchsamp.nn._stages._candidates import Candidates
from torchsamp.nn._stages._correction import Hits
from torchsamp.nn._stages._logits import list_classes
from torchsamp.nn._stages._objectives import softplus
from torchsamp.nn._stages._vectors import Table

_TO_BASE_2 = 1 / math.log(2)


def applies(batch: Batch, table: Table, candidates: Candidates) -> bool:
    weight, bias, sparse, form = table
    ids, log_count, true_log_count = candidates
    if not sparse or batch.kept is not None or batch.target.shape[1] != 1 or ids.dim() != 1:
        return False
    assert true_log_count is not None
    return (
        form.is_plain()
        and batch.dtype == batch.hidden.dtype == weight.dtype
        and (bias is None or bias.dtype == weight.dtype)
        and not (log_count.requires_grad or true_log_count.requires_grad or is_traced())
    )


class MeanLoss(torch.autograd.Function):
    """Equals ``by_stages(hidden, weight, bias)``, but calls that only for a second derivative."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        target: Tensor,
        candidates: Any,
        hits: Hits | None,
        by_stages: Callable[..., Tensor],
    ) -> Tensor:
        ids = list_classes(target, candidates.ids)
        sizes = hidden.shape[0], candidates.ids.shape[0]
        log_counts = list_classes(candidates.target_log_count, candidates.log_count)
        offset = -log_counts.to(hidden.dtype) if bias is None else bias.take(ids).sub_(log_counts)
        true_vectors, vectors = weight.index_select(0, ids).split_with_sizes(sizes)
        true_offset, offset = offset.split_with_sizes(sizes)
        true = torch.linalg.vecdot(true_vectors, hidden).add_(true_offset)
        slope = new_scores(hidden, sizes[1])
        torch.addmm(offset, hidden, vectors.t(), beta=_TO_BASE_2, alpha=_TO_BASE_2, out=slope)
        total, divisor = log_sum_exp2_(slope if hits is None else hits.hide_(slope))
        excess = total.sub_(true.unsqueeze(1))
        ctx.save_for_backward(hidden, ids, true_vectors, vectors, slope, divisor, excess)
        # Not save_for_backward, so that another thread may update them, as it may an embedding.
        ctx.parameters, ctx.by_stages = (weight, bias), by_stages
        return softplus(excess).mean()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        hidden, ids, true_vectors, vectors, slope, divisor, excess = ctx.saved_tensors
        (weight, bias), needs = ctx.parameters, ctx.needs_input_grad[:3]
        grads: list[Tensor | None] = [None] * 7
        with no_autocast(grad.device):
            if torch.is_grad_enabled():
                grads[:3] = recomputed_gradients(ctx.by_stages, (hidden, weight, bias), needs, grad)
                return tuple(grads)
            grad_total = excess.sigmoid().mul_(grad / hidden.shape[0])
            scale, grad_true = grad_total / divisor, grad_total.neg_()
            rows, by_class = ids.unsqueeze(0), slope.t()
            if needs[0]:
                grads[0] = slope.mm(vectors).mul_(scale).addcmul_(true_vectors, grad_true)
            if needs[1]:
                values = hidden.new_empty(ids.shape[0], hidden.shape[1])
                true_part, sampled_part = values.split_with_sizes(slope.shape)
                torch.mm(by_class, torch.mul(hidden, scale, out=true_part), out=sampled_part)
                torch.mul(hidden, grad_true, out=true_part)
                grads[1] = torch.sparse_coo_tensor(
                    rows, values, weight.shape, check_invariants=False
                )
            if needs[2]:
                values = torch.cat([grad_true, scale.t().mm(slope).t()]).view(-1)
                grads[2] = torch.sparse_coo_tensor(rows, values, bias.shape, check_invariants=False)
        return tuple(grads)
