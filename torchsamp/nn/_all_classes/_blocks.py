"""Runs the stages over all classes, in blocks, so that no (N, V) matrix is ever held."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.quirks.eager import eager_unless_exporting, is_compiling_for_speed, is_traced
from torchsamp._core.quirks.gradients import recomputed_gradients
from torchsamp.nn._fast._fused import Request, score
from torchsamp.nn._stages._batch import Batch
from torchsamp.nn._stages._correction import hits_in_block
from torchsamp.nn._stages._forms import uses_only
from torchsamp.nn._stages._logits import Classes, LogitForm, Logits
from torchsamp.nn._stages._objectives import Objective, Parts, drop_negligible
from torchsamp.nn._stages._products import rounded
from torchsamp.nn._stages._vectors import Table

_BLOCK_ROWS = 1024
_BLOCK_ELEMENTS = 1 << 22
_ACCELERATOR_BLOCK = 8192, 1 << 26  # few launches, for 256 MB
_MOST_EXPORTED_BLOCKS = 64


def softmax(batch: Batch, table: Table, prior: Tensor | None = None) -> Tensor:
    """Each row's exact cross-entropy. Here and below, a (V,) ``prior`` is added to the logits."""
    with no_autocast(batch.hidden.device):
        is_opaque = is_compiling_for_speed() and not torch.is_grad_enabled()
        is_opaque = is_opaque and uses_only(table.form, "normalize", "temperature", "softcap")
        is_opaque = is_opaque and batch.excluded is None
        parts = (_parts_as_one_operation if is_opaque else softmax_parts)(batch, table, prior)
        return batch.sum_over_targets(parts.total - parts.true)


@eager_unless_exporting  # the compiler would unroll the blocks
def softmax_parts(batch: Batch, table: Table, prior: Tensor | None = None) -> Parts:
    """The logits of the targets, and the log-sum-exp of all classes that are not excluded."""
    queries, table = _prepare(batch.hidden, table)
    if is_traced() and not torch.compiler.is_compiling():  # cast once; `_Scan` says why
        table = Table(*table.block(slice(None), queries.dtype), form=table.form)
    target, num_true = batch.target.flatten().clone(), batch.target.shape[1]
    inputs = queries, table.weight, table.bias, target, prior, batch.excluded, table.form
    total, vectors, bias = _scan(*inputs) if is_traced() else _Scan.apply(*inputs)
    true = _logits(queries, Classes(vectors, bias), table.form, prior, target, num_true)
    return Parts(true.own(num_true), total)


def _parts_as_one_operation(batch: Batch, table: Table, prior: Tensor | None) -> Parts:
    """`softmax_parts` without gradients, for a compiled graph that must not break."""
    queries, (weight, bias, _, form) = _prepare(batch.hidden, table)
    options = form.normalize, form.softcap, form.operands
    total = torch.ops.torchsamp.total_of_all_classes(queries, weight, bias, prior, *options)
    return Parts(of_targets(batch, table, prior).own(batch.target.shape[1]), total)


def all_logits(hidden: Tensor, table: Table, prior: Tensor | None = None) -> Tensor:
    """The whole (N, V) matrix."""
    with no_autocast(hidden.device):
        queries, table = _prepare(hidden, table)
        classes = table.block_to_multiply(slice(None), queries)
        return _logits(queries, classes, table.form, prior, slice(None)).shared()


@torch.no_grad()
def logits_of_few_rows(hidden: Tensor, table: Table) -> list[Tensor]:
    """`all_logits` in blocks of classes, without gradients or a float32 copy of the table."""
    with no_autocast(hidden.device):
        return [next(by_rows)[1] for _, by_rows in logit_blocks(hidden, table, None)]


def logit_blocks(
    hidden: Tensor, table: Table, prior: Tensor | None
) -> Iterator[tuple[slice, Iterator[tuple[slice, Tensor]]]]:
    """Each run of classes, with its logits for each run of rows. Exhaust one before the next."""
    row_blocks, class_blocks = _blocks(hidden, table)
    queries, table = _prepare(hidden, table)

    def by_rows(block: slice) -> Iterator[tuple[slice, Tensor]]:
        classes = table.block_to_multiply(block, queries)
        for rows in row_blocks:
            yield rows, _logits(queries[rows], classes, table.form, prior, block).shared()

    for block in class_blocks:
        yield block, by_rows(block)


def of_targets(batch: Batch, table: Table, prior: Tensor | None) -> Logits:
    """The logits of each row's targets."""
    target, num_true = batch.target.flatten(), batch.target.shape[1]
    queries, table = _prepare(batch.hidden, table)
    classes = table.gather(target, queries.dtype)
    return _logits(queries, classes, table.form, prior, target, num_true)


def runs(count: int, step: int) -> list[slice]:
    """Consecutive slices that cover ``count`` things. There is always at least one."""
    return [slice(start, min(start + step, count)) for start in range(0, max(1, count), step)]


def aligned(step: int, like: Tensor) -> int:
    """The length of a block, rounded up for an accelerator, whose fast products need eights."""
    return step if like.is_cpu else -(-step // 8) * 8


def _prepare(hidden: Tensor, table: Table) -> tuple[Tensor, Table]:
    """The queries and a table for `LogitForm.join`, with the temperature already applied."""
    queries, bias = table.form.prepare(hidden, table.bias)
    return queries, Table(table.weight, bias, form=table.form)


def _blocks(hidden: Tensor, table: Table) -> tuple[list[slice], list[slice]]:
    """The runs of rows and of classes whose pairs are the blocks."""
    num_classes, width = table.weight.shape
    if torch.compiler.is_compiling():  # for export, where the number of rows may be a symbol
        rows = [slice(None)]
        step = max(_BLOCK_ELEMENTS // _BLOCK_ROWS, -(-num_classes // _MOST_EXPORTED_BLOCKS))
    else:
        most, elements = (_BLOCK_ROWS, _BLOCK_ELEMENTS) if hidden.is_cpu else _ACCELERATOR_BLOCK
        rows = runs(len(hidden), most)
        step = max(1, elements // max(min(len(hidden), most), width))
    return rows, runs(num_classes, aligned(step, hidden))


def _logits(
    queries: Tensor,
    classes: Classes,
    form: LogitForm,
    prior: Tensor | None,
    ids: Tensor | slice,
    num_own: int = 0,
) -> Logits:
    logits = form.join(queries, classes, num_own)
    if num_own:  # round as the blocks do, so that a target's logit equals its term in the total
        operands = form.operands_for(queries)
        factors = rounded(queries, operands), rounded(logits.vectors, operands)
        logits = Logits(*factors, logits.offset, num_own, form)
    return logits if prior is None else logits.minus(-prior[ids].to(queries.dtype))


def _block_total(
    queries: Tensor,
    classes: Classes,
    form: LogitForm,
    prior: Tensor | None,
    block: slice,
    excluded: Tensor | None,
) -> Tensor:
    request = Request(
        Objective.SOFTMAX, None if excluded is None else hits_in_block(excluded, block)
    )
    return score(_logits(queries, classes, form, prior, block), 0, request).total


def _some(excluded: Tensor | None, rows: slice) -> Tensor | None:
    return None if excluded is None else excluded[rows]


def _scan(
    queries: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    target: Tensor,
    prior: Tensor | None,
    excluded: Tensor | None,
    form: LogitForm,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The log-sum-exp over all classes, and the vectors and biases of the flat ``target``."""
    table = Table(weight, bias, form=form)
    total = queries.new_full((queries.shape[0], 1), -math.inf)
    row_blocks, class_blocks = _blocks(queries, table)
    for block in class_blocks:
        classes = table.block_to_multiply(block, queries)
        parts = [
            _block_total(queries[rows], classes, form, prior, block, _some(excluded, rows))
            for rows in row_blocks
        ]
        total = total.logaddexp(torch.cat(parts) if len(parts) > 1 else parts[0])
    return total, *table.gather(target, queries.dtype)


class _Scan(torch.autograd.Function):
    """`_scan`, whose backward computes each block again instead of storing it.

    The targets' vectors pass through here because their gradient nearly cancels the total's. The
    two must be added before they are rounded to a parameter's half precision.
    """

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, Tensor, Tensor | None]:
        outputs = _scan(*inputs)
        *tensors, ctx.form = inputs
        ctx.save_for_backward(*tensors, outputs[0])
        return outputs

    @staticmethod
    def backward(ctx: Any, grad_total: Tensor, *grad_targets: Any) -> tuple[Tensor | None, ...]:
        queries, weight, bias, target, prior, excluded, total = ctx.saved_tensors
        table, needs = Table(weight, bias), ctx.needs_input_grad[:3]
        grads = [
            torch.zeros_like(tensor, dtype=queries.dtype) if needed else None
            for tensor, needed in zip((queries, weight, bias), needs, strict=True)
        ]
        row_blocks, class_blocks = _blocks(queries, table)
        with no_autocast(queries.device):
            for block in class_blocks:
                classes = table.block(block, queries.dtype)
                for rows in row_blocks:
                    constants = ctx.form, prior, block, _some(excluded, rows)
                    inputs = queries[rows], *classes, total[rows], *constants
                    parts = recomputed_gradients(_block_share, inputs, needs, grad_total[rows])
                    for grad, part, where in zip(grads, parts, (rows, block, block), strict=True):
                        if grad is not None:
                            grad[where] += part
        for grad, part in zip(grads[1:], grad_targets, strict=True):
            if grad is not None:
                grad.index_add_(0, target, part)
        return *grads, None, None, None, None


def _block_share(
    queries: Tensor, vectors: Tensor, bias: Tensor | None, total: Tensor, *constants: Any
) -> Tensor:
    """A block's probability. With ``total`` fixed, the blocks' gradients sum to the total's."""
    return drop_negligible(_block_total(queries, Classes(vectors, bias), *constants) - total).exp()


def _total_of_all_classes(
    queries: Tensor, weight: Tensor, bias: Tensor | None, prior: Tensor | None, *options: Any
) -> Tensor:
    form = LogitForm(options[0], softcap=options[1], operands=options[2])
    with no_autocast(queries.device):
        no_targets = queries.new_empty(0, dtype=torch.int64)
        return _scan(queries, weight, bias, no_targets, prior, None, form)[0]


_OPERATION = "torchsamp::total_of_all_classes"
torch.library.define(
    _OPERATION,
    "(Tensor queries, Tensor weight, Tensor? bias, Tensor? prior, bool normalize, float? softcap, "
    "ScalarType? operands) -> Tensor",
)
torch.library.impl(_OPERATION, "default", _total_of_all_classes)
torch.library.register_fake(_OPERATION, lambda queries, *_: queries.new_empty(queries.shape[0], 1))
