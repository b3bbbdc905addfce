"""Trains on all classes, with every option, in three matrix products and bounded memory.

A mean's gradient is known in the forward pass, up to one factor. So a run of rows is scored
against every class, and its share of the gradients is taken before the next run overwrites it.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.quirks.eager import eager
from torchsamp._core.quirks.gradients import recomputed_gradients
from torchsamp._core.random.chunks import chunk_limit
from torchsamp.nn._all_classes._blocks import aligned, runs
from torchsamp.nn._fast._fused import (
    Probabilities,
    Request,
    add_up,
    can_fuse,
    new_scores,
    product_gradient,
    sums_by_formula,
)
from torchsamp.nn._stages._batch import Batch
from torchsamp.nn._stages._correction import hits_in_block
from torchsamp.nn._stages._logits import Classes, LogitForm, SharedFactors
from torchsamp.nn._stages._objectives import Objective, Parts
from torchsamp.nn._stages._products import add_product_, narrowed, product
from torchsamp.nn._stages._reduce import reduce
from torchsamp.nn._stages._rivals import joined, with_other_targets
from torchsamp.nn._stages._softmax_options import SoftmaxForm
from torchsamp.nn._stages._vectors import Table

_HELD_SCORES = 1 << 25  # or as many as the table has numbers, if that is more
_CPU_RUN_ROWS, _RUN_ROWS = 512, 2048  # beyond these the products get no faster
_CPU_BLOCK_SCORES = 1 << 20  # so that the passes over a block find it in the cache


@eager  # the compiler would unroll the blocks
def softmax(batch: Batch, table: Table, reduction: str, form: SoftmaxForm) -> Tensor:
    """The softmax loss over all classes."""
    with no_autocast(batch.hidden.device):
        hidden = batch.hidden
        everything, own = table.all_and_gathered(batch.target.flatten(), hidden.dtype)
        global_batch = batch if reduction == "mean" else None
        logits = table.form.logits(hidden, everything)
        inputs = _of_targets(batch, table.form, own), logits.queries, logits.vectors, logits.offset
        task = _Task(batch, global_batch, form, table.form)
        if not can_fuse(table.form):
            losses = task.by_formula(*inputs)
        else:
            losses = _Losses.apply(*inputs, task, reduction != "none" and torch.is_grad_enabled())
        return reduce(batch, losses, reduction, form.divisor(global_batch, losses))


def gradients_as_negatives(
    batch: Batch,
    table: Table,
    form: SoftmaxForm,
    global_batch: Batch | None,
    weights: Tensor,
    needs: Sequence[bool],
) -> list[Any]:
    """The gradients of weight and bias, without the targets' own terms, for a backward pass.

    ``weights`` is the (N, 1) gradient of the rows' losses.
    """
    hidden = batch.hidden
    own = table.gather(batch.target.flatten(), hidden.dtype)
    true = _of_targets(batch, table.form, own)
    task = _Task(batch, global_batch, form, table.form)

    def losses(*parameters: Any) -> Tensor:
        logits = table.form.logits(hidden, Classes(*parameters))
        inputs = true, logits.queries.detach(), logits.vectors, logits.offset
        return _Later.apply(*inputs, task) if can_fuse(table.form) else task.by_formula(*inputs)

    classes = table.block_to_multiply(slice(None), hidden)
    return recomputed_gradients(losses, classes, needs, weights)


def _of_targets(batch: Batch, form: LogitForm, classes: Classes) -> Tensor:
    """What the losses read of the targets, side by side, so that one gradient comes back for it.

    That is their (N, T) logits; if T > 1, those without a margin; and any weights.
    """
    num_true = batch.target.shape[1]
    logits = form.logits(batch.hidden, classes, num_true)
    linear = logits.linear_own()
    columns = [logits.finish_own(linear, num_true)]
    columns += [logits.finish_own(linear, 0)] if num_true > 1 else []
    columns += [] if batch.weights is None else [batch.weights]
    return torch.cat(columns, 1) if len(columns) > 1 else columns[0]


class _Task(NamedTuple):
    """What turns logits into losses. Every class is a negative, with an expected count of 1."""

    batch: Batch
    global_batch: Batch | None  # as in `SoftmaxForm.losses`
    form: SoftmaxForm
    logit_form: LogitForm

    def request(self, rows: slice, classes: slice) -> Request:
        batch, weights = self.batch.rows(rows), None
        if self.form.label_smoothing:
            ids = torch.arange(classes.start, classes.stop, device=batch.target.device)
            weights = self.form.smoothing_weights(ids, torch.zeros_like(ids), batch.hidden)
        hidden_ids = batch._replace(hard=None).ids_to_hide()  # every class is scored anyway
        assert hidden_ids is not None
        hits = hits_in_block(hidden_ids, classes)
        return Request(Objective.SOFTMAX, hits, weights)

    def losses(self, rows: slice, own: Tensor, blocks: Sequence[Parts], num_classes: int) -> Tensor:
        """The losses of ``rows``, from `_of_targets` and the parts of each block of classes."""
        batch = self.batch.rows(rows)
        true, *others = own.split(batch.target.shape[1], 1)
        if batch.weights is not None:
            batch = batch._replace(weights=others.pop())
        zeros = torch.zeros_like(true)
        parts = joined(true, blocks).with_log_count(zeros)
        if others:
            logits = others.pop()
            weights = self.form.smoothing_weights(batch.target, zeros, true)
            weighted = None if weights is None else weights * logits
            parts = with_other_targets(batch, parts, Parts(true, logits, None, weighted, weights))
        smoothing = self.form.smoothing(batch, num_classes, has_all_targets=True)
        return self.form.losses(batch, parts, smoothing, self.global_batch)[0]

    def by_formula(self, true: Tensor, queries: Tensor, vectors: Tensor, offset: Tensor) -> Tensor:
        """For ``torch.func`` and second derivatives. It holds all (N, V) logits."""
        rows, request = slice(None), self.request(slice(None), slice(0, len(vectors)))
        logits = SharedFactors(queries, vectors, offset, self.logit_form).finished()
        parts = request.parts(true, sums_by_formula(logits, request))
        return self.losses(rows, true, [parts], len(vectors))


class _Losses(torch.autograd.Function):
    """The (N, 1) losses.

    If ``is_summed``, backward will weight all rows with a target equally, so forward can compute
    the gradients. Otherwise backward scores everything again, which makes four products.
    """

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        *inputs, ctx.task, is_summed = arguments
        batch, needs = ctx.task.batch, ctx.needs_input_grad[:4]
        weights = None
        if is_summed and any(needs):
            ones = torch.ones_like(batch.target, dtype=inputs[0].dtype)
            weights = batch.where_kept(ones, 0).amax(1, keepdim=True)
        losses, ctx.grads = _scan(inputs, ctx.task, weights, needs)
        ctx.save_for_backward(*inputs)
        return losses

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs, task, needs = ctx.saved_tensors, ctx.task, ctx.needs_input_grad[:4]
        grads, ctx.grads = ctx.grads, None  # scaled in place, so a second backward recomputes them
        with no_autocast(grad.device):
            if torch.is_grad_enabled():  # a second derivative is wanted
                grads = recomputed_gradients(task.by_formula, inputs, needs, grad)
            elif grads is None:
                grads = _scan(inputs, task, grad, needs)[1]
            else:
                weight = grad.sum() / task.batch.num_counted().clamp(min=1)
                grads = [each if each is None else each.mul_(weight) for each in grads]
        return *grads, None, None


class _Later(_Losses):
    """`_Losses` where only the gradients are wanted, so that forward need not score anything."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        *inputs, ctx.task = arguments
        ctx.grads = None
        ctx.save_for_backward(*inputs)
        return inputs[0].new_zeros(len(inputs[0]), 1)


def _scan(
    inputs: Sequence[Tensor], task: _Task, weights: Tensor | None, needs: Sequence[bool]
) -> tuple[Tensor, Any]:
    """The losses and, given (N, 1) ``weights``, the needed gradients of their weighted sum."""
    true, queries, vectors, offset = inputs
    row_runs, class_runs = _runs(queries, vectors)
    copies = 1 if task.logit_form.softcap is None else 2
    longest = queries[row_runs[0]]
    held = [new_scores(longest, run.stop - run.start, copies) for run in class_runs]
    grads = [
        torch.zeros_like(each) if needed and weights is not None else None
        for each, needed in zip(inputs, needs, strict=True)
    ]
    losses, vectors = [], narrowed(vectors, task.logit_form.operands_for(queries))
    for rows in row_runs:
        blocks = []
        for classes, scores in zip(class_runs, held, strict=True):
            shared = SharedFactors(
                queries[rows], vectors[classes], offset[classes], task.logit_form
            )
            request = task.request(rows, classes)
            out = scores[: copies * len(shared.queries)]
            blocks.append(_Block(classes, shared, request, *add_up(shared, request, out)))
        # Activation checkpointing's hooks must not see this small graph, which ends here.
        with torch.set_grad_enabled(weights is not None), saved_tensors_hooks(_identity, _identity):
            own = true[rows].detach()
            leaves = [own, *(each for block in blocks for each in block.sums)]
            for leaf in leaves:
                leaf.requires_grad_(weights is not None)
            parts = [block.request.parts(own, block.sums) for block in blocks]
            run_losses = task.losses(rows, own, parts, len(vectors))
        losses.append(run_losses.detach())
        if weights is not None:
            found = list(torch.autograd.grad(run_losses, leaves, weights[rows]))
            if grads[0] is not None:
                grads[0][rows] = found[0]
            for block in reversed(blocks):  # the latest are still in the cache
                grad_sums = [found.pop() for _ in block.sums][::-1]
                block.add_gradients_(grad_sums, rows, *grads[1:])
    return torch.cat(losses), None if weights is None else grads


class _Block(NamedTuple):
    classes: slice
    factors: SharedFactors
    request: Request
    sums: list[Tensor]
    probs: Probabilities

    def add_gradients_(self, grad_sums: list[Tensor], rows: slice, *grads: Tensor | None) -> None:
        """Add this block's part to the ``grads`` of all queries, vectors and offsets."""
        factors, (queries, vectors, offset) = self.factors, grads
        grad, scale = product_gradient(self.probs, grad_sums, self.request, factors.form, True)
        scale = grad.new_ones(len(grad), 1) if scale is None else scale
        operands = factors.form.operands_for(factors.queries)
        operand = narrowed(grad, operands)
        if queries is not None:
            queries[rows].addcmul_(product(operand, factors.vectors, operands), scale)
        if vectors is not None:
            add_product_(vectors[self.classes], operand.t(), factors.queries * scale, operands)
        if offset is not None:
            offset[None, self.classes].addmm_(scale.t(), grad)


def _runs(queries: Tensor, vectors: Tensor) -> tuple[list[slice], list[slice]]:
    """Runs of rows and of classes, each of nearly equal lengths."""
    count, (num_classes, width) = len(queries), vectors.shape
    most = min(
        _CPU_RUN_ROWS if queries.is_cpu else _RUN_ROWS, max(width, _HELD_SCORES // num_classes)
    )
    row_runs = runs(count, aligned(_even_step(count, most), queries))
    columns = chunk_limit(queries.device, _CPU_BLOCK_SCORES) // max(1, row_runs[0].stop)
    return row_runs, runs(num_classes, aligned(_even_step(num_classes, max(1, columns)), queries))


def _even_step(count: int, most: int) -> int:
    return math.ceil(count / math.ceil(count / most)) if count else 1


def _identity(value: Tensor) -> Tensor:
    return value
