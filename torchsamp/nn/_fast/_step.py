"""The commonest step as one autograd node: sampled softmax, one target a row and no options.

The stages take seven nodes, which are a quarter of a small step's time on a CPU, and on an
accelerator each small operation costs a launch. Every other case is left to the stages.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsamp._core.arguments.precision import cast, is_half, no_autocast
from torchsamp._core.quirks.eager import is_traced
from torchsamp._core.quirks.gradients import recomputed_gradients
from torchsamp.nn._fast._fused import Request, add_up, new_scores
from torchsamp.nn._stages._batch import Batch
from torchsamp.nn._stages._candidates import Candidates
from torchsamp.nn._stages._correction import find_hits
from torchsamp.nn._stages._forms import uses_only
from torchsamp.nn._stages._logits import SharedFactors, list_classes
from torchsamp.nn._stages._objectives import SOFTPLUS_IS_LINEAR, Objective, drop_negligible
from torchsamp.nn._stages._products import narrowed, product
from torchsamp.nn._stages._softmax_options import SoftmaxForm
from torchsamp.nn._stages._vectors import Table


def applies(
    batch: Batch, table: Table, candidates: Candidates, reduction: str, form: SoftmaxForm
) -> bool:
    ids, log_count, true_log_count = candidates
    assert true_log_count is not None
    return (
        table.form.route in (None, "one_node")
        and not (is_traced() or log_count.requires_grad or true_log_count.requires_grad)
        and reduction in ("mean", "sum")
        and batch.is_plain()
        and ids.dim() == 1
        and uses_only(table.form)
        and uses_only(form)
    )


class Step(NamedTuple):
    batch: Batch
    table: Table
    candidates: Candidates
    is_mean: bool
    hide_hits: bool
    by_stages: Callable[[Batch, Table], Tensor]  # the same loss, for a second derivative


class OneNode(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, hidden: Tensor, weight: Tensor, bias: Tensor | None, step: Any) -> Tensor:
        batch, table, (sampled, log_count, true_log_count), is_mean, hide_hits, by_stages = step
        wide, operands = batch.hidden, table.form.operands_for(batch.hidden)
        target = batch.target
        if table.sparse and batch.kept is not None:  # a sampled id adds no row to the gradient
            target = target.where(batch.kept, sampled[:1])
        ids, sizes = list_classes(target, sampled), (wide.shape[0], sampled.shape[0])
        log_counts = cast(list_classes(true_log_count, log_count), wide.dtype)
        offset = log_counts.neg_() if bias is None else bias.index_select(0, ids) - log_counts
        true_offset, offset = cast(offset, wide.dtype).split_with_sizes(sizes)
        rows = weight.index_select(0, ids)
        rows, queries = (rows, hidden) if operands else (cast(rows, wide.dtype), wide)
        true_vectors, vectors = rows.split_with_sizes(sizes)
        true = (wide * true_vectors).sum(1).add_(true_offset).unsqueeze(1)

        vectors = narrowed(vectors, operands)
        factors = SharedFactors(narrowed(queries, operands), vectors, offset, table.form)
        # Hits in a row without a target change nothing, so they are not told from the others.
        hits = find_hits(target, sampled) if hide_hits else None
        scores = new_scores(wide, sizes[1])
        (total,), (probs, divisor, _) = add_up(factors, Request(Objective.SOFTMAX, hits), scores)
        excess = drop_negligible(batch.where_kept(total.sub_(true), -math.inf), inplace=True)
        loss = F.softplus(excess, threshold=SOFTPLUS_IS_LINEAR).sum()
        count = max(sizes[0], 1) if is_mean else 1
        if is_mean and batch.kept is not None:
            count = batch.kept.sum().clamp_(min=1)

        ctx.save_for_backward(hidden, ids, true_vectors, vectors, probs, divisor, excess)
        # The table is not saved that way, so that another thread may update it, as it may an
        # embedding. The features are, so that activation checkpointing can free them.
        ctx.batch, ctx.table = batch._replace(hidden=None, given=None), table
        ctx.count, ctx.operands, ctx.by_stages = count, operands, by_stages
        return cast(loss.div_(count), batch.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        hidden, ids, true_vectors, vectors, probs, divisor, excess = ctx.saved_tensors
        table, needs, operands = ctx.table, ctx.needs_input_grad[:3], ctx.operands

        def by_stages(hidden: Tensor, weight: Tensor, bias: "Tensor | None") -> Tensor:
            batch = ctx.batch._replace(hidden=hidden.to(excess.dtype))
            return ctx.by_stages(batch, table._replace(weight=weight, bias=bias))

        grads: list[Tensor | None] = [None] * 4
        with no_autocast(grad.device):
            if torch.is_grad_enabled():
                inputs = hidden, table.weight, table.bias
                return *recomputed_gradients(by_stages, inputs, needs, grad), None
            grad_total = excess.sigmoid().mul_(grad).div_(ctx.count)
            scale, operand = grad_total / divisor, narrowed(probs, operands)
            grad_offset = scale.new_empty(ids.shape[0], 1)
            grad_true, grad_sampled = grad_offset.split_with_sizes(probs.shape)
            torch.neg(grad_total, out=grad_true)
            if needs[0]:
                pull = product(operand, vectors, operands).mul_(scale)
                out = pull if pull.dtype == hidden.dtype else torch.empty_like(hidden)
                grads[0] = torch.addcmul(pull, true_vectors, grad_true, out=out)
            if needs[1]:
                values = scale.new_empty(ids.shape[0], hidden.shape[1])
                true_part, sampled_part = values.split_with_sizes(probs.shape)
                scaled = torch.mul(hidden, scale, out=true_part)
                product(operand.t(), scaled, operands, sampled_part)
                torch.mul(hidden, grad_true, out=true_part)
                grads[1] = _gradient_of_rows(table.weight, ids, values, table.sparse)
            if needs[2]:
                torch.mm(scale.t(), probs, out=grad_sampled.view(1, -1))
                grads[2] = _gradient_of_rows(table.bias, ids, grad_offset, table.sparse)
        return tuple(grads)


def _gradient_of_rows(parameter: Tensor, ids: Tensor, values: Tensor, sparse: bool) -> Tensor:
    """The gradient of ``parameter``, given that of each (M, d) row in float32 or wider."""
    is_small = not sparse and parameter.dim() == 1  # then a whole float32 gradient costs little
    if is_half(parameter) and not is_small:  # add up a repeated row first, and round once
        given, ids = ids, ids.sort().values
        values = _sum_rows(values, torch.searchsorted(ids, given), len(ids)).to(parameter.dtype)
    if not sparse:
        return _sum_rows(values, ids, len(parameter)).view(parameter.shape)
    values = values.view(ids.shape[0], *parameter.shape[1:])
    return torch.sparse_coo_tensor(ids[None], values, parameter.shape, check_invariants=False)


def _sum_rows(values: Tensor, places: Tensor, count: int) -> Tensor:
    """As ``index_add_`` into zeros, in one operation."""
    return torch.ops.aten.embedding_dense_backward(values, places, count, -1, False)
