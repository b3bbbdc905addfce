"""A fast path for accelerators: sampled softmax with one target a row and no options.

Even a small operation costs a kernel launch there, so this uses as few as it can. Like
`_plain_step` for the CPU, it leaves every other case to the stages.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsamp._core.arguments.precision import is_half, no_autocast
from torchsamp._core.quirks.eager import is_traced
from torchsamp._core.quirks.gradients import recomputed_gradients
from torchsamp.nn._stages._batch import Batch
from torchsamp.nn._stages._candidates import Candidates
from torchsamp.nn._stages._logits import list_classes
from torchsamp.nn._stages._objectives import lowest, softplus
from torchsamp.nn._stages._products import narrowed, product
from torchsamp.nn._stages._vectors import Table


def applies(batch: Batch, table: Table, candidates: Candidates) -> bool:
    ids, log_count, true_log_count = candidates
    assert true_log_count is not None
    return (
        not (batch.hidden.is_cpu or batch.given is None or batch.kept is None or is_traced())
        and (batch.target.shape[1], ids.dim()) == (1, 1)
        and table.form.is_plain()
        and not (log_count.requires_grad or true_log_count.requires_grad)
    )


class Step(NamedTuple):
    """The inputs of `Loss` that get no gradient."""

    batch: Batch
    table: Table
    candidates: Candidates
    hide_hits: bool
    is_mean: bool


class Loss(torch.autograd.Function):
    """Equals ``by_stages(hidden, weight, bias)``, but calls that only for a second derivative."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        step: Step,
        by_stages: Callable[..., Tensor],
    ) -> Tensor:
        batch, table, candidates, hide_hits, is_mean = step
        assert batch.kept is not None
        assert candidates.target_log_count is not None
        wide, target, operands = batch.hidden, batch.target, table.form.operands_for(batch.hidden)
        if table.sparse:  # give ignored targets a sampled id, which adds no row to the gradient
            target = target.where(batch.kept, candidates.ids[:1])
        ids, sizes = list_classes(target, candidates.ids), (len(target), len(candidates.ids))
        log_counts = list_classes(candidates.target_log_count, candidates.log_count).to(wide.dtype)
        offset = log_counts.neg_() if bias is None else bias.take(ids) - log_counts
        true_offset, offset = offset.split(sizes)
        rows = weight.index_select(0, ids)
        true_vectors, vectors = (rows if operands else rows.to(wide.dtype)).split(sizes)
        true = (wide * true_vectors).sum(1).add_(true_offset).unsqueeze(1)

        vectors = narrowed(vectors, operands)
        queries = narrowed(hidden, operands) if operands else wide
        # Finite floors, since a softmax over nothing but -inf is NaN.
        floored = offset.clamp(min=lowest(offset))
        # With out=, because selective checkpointing may forbid overwriting a plain product.
        scores = product(queries, vectors.t(), operands, wide.new_empty(sizes)).add_(floored)
        if hide_hits:
            scores.masked_fill_(target == candidates.ids, lowest(scores))
        log_probs = scores.log_softmax(1)
        total = scores.amax(1, keepdim=True).sub_(log_probs.amax(1, keepdim=True))
        excess = total.sub_(true).where(batch.kept, -math.inf)
        kept_dtype = operands if operands is torch.bfloat16 else wide.dtype
        probs = torch.exp(log_probs, out=torch.empty_like(log_probs, dtype=kept_dtype))

        loss, count = softplus(excess).sum(), batch.kept.sum().clamp_(min=1) if is_mean else None
        ctx.save_for_backward(hidden, ids, true_vectors, vectors, probs, excess, count)
        ctx.parameters, ctx.sparse, ctx.operands = (weight, bias), table.sparse, operands
        ctx.by_stages = by_stages
        return (loss if count is None else loss.div_(count)).to(batch.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        hidden, ids, true_vectors, vectors, probs, excess, count = ctx.saved_tensors
        (weight, bias), needs, operands = ctx.parameters, ctx.needs_input_grad[:3], ctx.operands
        grads: list[Tensor | None] = [None] * 5
        with no_autocast(grad.device):
            if torch.is_grad_enabled():
                grads[:3] = recomputed_gradients(ctx.by_stages, (hidden, weight, bias), needs, grad)
                return tuple(grads)
            scale = excess.sigmoid().mul_(grad)
            scale = scale if count is None else scale.div_(count)
            if needs[0]:
                pull = product(probs, vectors, operands).sub_(true_vectors)
                grads[0] = torch.mul(pull, scale, out=torch.empty_like(pull, dtype=hidden.dtype))
            if needs[1]:
                values = scale.new_empty(len(ids), hidden.shape[1])
                true_part, sampled_part = values.split(probs.shape)
                product(probs.t(), torch.mul(hidden, scale, out=true_part), operands, sampled_part)
                true_part.neg_()
                grads[1] = _weight_gradient(ids, values, weight, ctx.sparse)
            if needs[2]:
                values = scale.new_empty(len(ids), 1)
                true_part, sampled_part = values.split(probs.shape)
                product(probs.t(), scale, operands, sampled_part)
                torch.neg(scale, out=true_part)
                grads[2] = _bias_gradient(ids, values, bias, ctx.sparse)
        return tuple(grads)


def _weight_gradient(ids: Tensor, values: Tensor, parameter: Tensor, sparse: bool) -> Tensor:
    """The gradient of ``parameter[ids]``, given that of each (M, d) row in float32 or wider."""
    if is_half(parameter):  # add up a repeated row first, and round once
        given, ids = ids, ids.sort().values
        values = _sum_rows(values, torch.searchsorted(ids, given), len(ids))
    values = values.to(parameter.dtype)
    if not sparse:
        return _sum_rows(values, ids, len(parameter))
    values = values.view(len(ids), *parameter.shape[1:])
    return torch.sparse_coo_tensor(ids[None], values, parameter.shape, check_invariants=False)


def _bias_gradient(ids: Tensor, values: Tensor, bias: Tensor, sparse: bool) -> Tensor:
    if sparse:
        return _weight_gradient(ids, values, bias, sparse)
    return _sum_rows(values, ids, len(bias)).view(-1).to(bias.dtype)  # small enough for float32


def _sum_rows(values: Tensor, places: Tensor, count: int) -> Tensor:
    """As ``index_add_`` into zeros, in one operation."""
    return torch.ops.aten.embedding_dense_backward(values, places, count, -1, False)
