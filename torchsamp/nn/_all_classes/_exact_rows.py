"""Gives every class a gradient in a sampled step, from a few rows that are scored exactly.

Under sampling a rare class gets a large gradient now and then. Adam scales that down, where it
would scale a small, steady one up, so the table is slow to adapt. Here a class that was drawn keeps
its gradient from all rows, without the factor 1 / c for its expected count. Any other class gets
its exact gradient from m random rows, times N / m. The first case has chance c and the second
1 - c, so the expectation stays, provided that the candidates do not depend on which rows those are.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_int
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.quirks import private
from torchsamp._core.quirks.gradients import first_order_only
from torchsamp.nn._all_classes._exact import gradients_as_negatives
from torchsamp.nn._stages import _sampled
from torchsamp.nn._stages._batch import Batch
from torchsamp.nn._stages._candidates import Candidates
from torchsamp.nn._stages._logits import Classes, LogitForm
from torchsamp.nn._stages._reduce import reduce
from torchsamp.nn._stages._softmax_options import SoftmaxForm
from torchsamp.nn._stages._vectors import Table


class Chosen(NamedTuple):
    """m of a batch's rows."""

    rows: Tensor  # (m,)
    stands_for: Tensor  # (m, 1), how many of the batch's rows each one does


def check_count(value: Any, sparse: bool) -> int:
    count = check_int("exact_rows", value, 0)
    if count and sparse:
        raise ValueError(
            f"exact_rows makes the gradient dense, so it must be 0 with sparse=True, got {count}"
        )
    return count


def choose_rows(batch: Batch, count: int, generator: torch.Generator | None) -> Chosen:
    """One row at random from each of ``count`` equal runs of the rows that have a target."""
    like = batch.hidden
    count = min(count, len(like))
    so_far = batch.where_kept(torch.ones_like(batch.target), 0).amax(1).cumsum(0)
    # How many rows have a target is known only on the device, so any spare picks get no weight.
    total = so_far[-1:]
    picks, run = total.clamp(1, max(1, count)), torch.arange(count, device=like.device)
    uniform = torch.rand(count, generator=generator, dtype=torch.float32, device=like.device)
    places = (run * total + (uniform * total).long().minimum(total - 1)) // picks
    rows = torch.searchsorted(so_far, places.minimum(total - 1), right=True)
    return Chosen(rows, ((run < picks) * total.to(like.dtype) / picks).unsqueeze(1))


def softmax(
    batch: Batch,
    table: Table,
    candidates: Candidates,
    chosen: Chosen,
    reduction: str,
    hide_hits: bool,
    form: SoftmaxForm,
) -> Tensor:
    """The sampled softmax loss. Only the gradients of the table differ from the usual ones."""
    if candidates.ids.dim() > 1:
        raise ValueError("exact_rows needs negatives that all rows share, and got some for each")
    if batch.hard is not None:
        raise ValueError("exact_rows needs negatives that all rows share, and got hard_negatives")
    if private.is_transforming():
        raise NotImplementedError("torch.func cannot transform a loss with exact_rows; set it to 0")
    with no_autocast(batch.hidden.device):
        averaged = batch if reduction == "mean" else None
        # Without hidden, which activation checkpointing has to be able to free.
        labels = batch._replace(hidden=batch.target, given=None)
        task = _Task(labels, chosen, candidates, table.form, form, averaged is not None)
        listed = _sampled.listed_ids(batch, candidates.ids)
        hidden = batch.hidden.detach()[chosen.rows]
        vectors, bias, zeros = _Gather.apply(table.weight, table.bias, listed, hidden, task)
        classes = Classes(vectors, bias)
        parts = _sampled.softmax_parts(batch, table, candidates, hide_hits, form, classes)
        smoothing = form.smoothing(batch, len(table.weight), hide_hits)
        losses, divisor = form.losses(batch, parts, smoothing, averaged)
        return reduce(batch, losses + zeros, reduction, divisor)


class _Task(NamedTuple):
    batch: Batch
    chosen: Chosen
    candidates: Candidates
    logit_form: LogitForm
    form: SoftmaxForm
    is_mean: bool


class _Gather(torch.autograd.Function):
    """The vectors and biases of the listed classes, and (N, 1) zeros to add to the rows' losses.

    The zeros' gradient tells backward what each row's loss counts for, whatever the reduction. As
    one node, this makes only one gradient of the table's size.
    """

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, Tensor | None, Tensor]:
        weight, bias, listed, hidden, ctx.task = inputs
        ctx.save_for_backward(weight, bias, listed, hidden)
        vectors, biases = (
            None if each is None else each.index_select(0, listed).to(hidden.dtype)
            for each in (weight, bias)
        )
        assert vectors is not None
        return vectors, biases, hidden.new_zeros(len(ctx.task.batch.target), 1)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        weight, bias, listed, hidden = ctx.saved_tensors
        batch, (rows, stands_for), candidates, logit_form, form, is_mean = ctx.task
        with torch.no_grad(), no_autocast(weight.device):
            wholes = gradients_as_negatives(
                batch.rows(rows)._replace(hidden=hidden),
                Table(weight, bias, form=logit_form),
                form,
                batch if is_mean else None,
                grads[2][rows] * stands_for,
                ctx.needs_input_grad[:2],
            )
            scale = _without_correction(candidates, len(listed), len(weight), hidden)
            for whole, sampled in zip(wholes, grads, strict=False):
                if whole is not None:
                    whole.index_fill_(0, candidates.ids, 0)
                    _add_rows_(whole, listed, sampled * scale.view(-1, *[1] * (whole.dim() - 1)))
        refusing = [
            None if whole is None else first_order_only("exact_rows", whole.to(like.dtype), like)
            for whole, like in zip(wholes, (weight, bias), strict=True)
        ]
        return *refusing, None, None, None


def _without_correction(
    candidates: Candidates, num_listed: int, num_classes: int, like: Tensor
) -> Tensor:
    """1 for each listed target, then each candidate's expected count, shared among its copies."""
    ids = candidates.ids
    copies = like.new_zeros(num_classes).index_add_(0, ids, like.new_ones(len(ids)))
    counts = candidates.log_count.to(like.dtype).exp() / copies.index_select(0, ids)
    return torch.cat([like.new_ones(num_listed - len(ids)), counts])


def _add_rows_(whole: Tensor, ids: Tensor, rows: Tensor) -> None:
    if whole.dtype != rows.dtype:  # add a class's repeats before they are rounded to half precision
        sorted_ids, order = ids.sort()
        first = order.index_select(0, torch.searchsorted(sorted_ids, ids))
        rows = torch.zeros_like(rows).index_add_(0, first, rows).to(whole.dtype)
    whole.index_add_(0, ids, rows)
