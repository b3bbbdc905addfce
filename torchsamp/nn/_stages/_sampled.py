"""Runs the stages over a batch's targets and its candidates."""

import math

import torch
from torch import Tensor

from torchsamp._core.arguments.precision import no_autocast
from torchsamp.nn._fast import _step
from torchsamp.nn._fast._fused import Request, multiply
from torchsamp.nn._stages._batch import Batch
from torchsamp.nn._stages._candidates import Candidates
from torchsamp.nn._stages._correction import find_hits, subtract_log_counts, with_hard_counts
from torchsamp.nn._stages._logits import Classes, Logits, list_classes
from torchsamp.nn._stages._objectives import Objective, Parts, logistic_loss, total_of
from torchsamp.nn._stages._reduce import reduce
from torchsamp.nn._stages._rivals import (
    hard_parts,
    joined,
    targets_as_negatives,
    with_other_targets,
)
from torchsamp.nn._stages._softmax_options import SoftmaxForm
from torchsamp.nn._stages._vectors import Table


def softmax_parts(
    batch: Batch,
    table: Table,
    candidates: Candidates,
    hide_hits: bool,
    form: SoftmaxForm,
    classes: Classes | None = None,
) -> Parts:
    """The corrected logits of the targets, and the sums over each one's negatives.

    ``classes`` are those of `listed_ids`, if the caller has gathered them.
    """
    ids, log_count, true_log_count = candidates = with_hard_counts(batch, candidates)
    assert true_log_count is not None
    true_log_count = true_log_count.to(batch.hidden.dtype)
    logits = subtract_log_counts(_logits(batch, table, ids, classes), batch, candidates)
    hits = find_hits(batch.ids_to_hide(hide_hits), ids)
    request = Request(Objective.SOFTMAX, hits, form.smoothing_weights(ids, log_count, batch.hidden))
    num_true, num_listed = batch.target.shape[1], _num_listed(batch)
    linear, sums = multiply(logits, num_listed, request)
    parts = request.parts(_first(logits.finish_own(linear, num_true), num_true), sums)
    if num_listed > 1:
        own = logits.finish_own(linear, 0)  # a negative has no margin
        if batch.hard is not None:
            hard = hard_parts(batch, own[:, num_true:num_listed], form)
            parts = joined(parts.true, [parts, hard])
        if num_true > 1:
            scores = own[:, :num_true] + true_log_count
            targets = targets_as_negatives(batch, scores, candidates, hide_hits, form)
            parts = with_other_targets(batch, parts, targets)
    return parts.with_log_count(true_log_count)


def softmax(
    batch: Batch,
    table: Table,
    candidates: Candidates,
    reduction: str,
    hide_hits: bool,
    form: SoftmaxForm,
    num_classes: int,
) -> Tensor:
    """The sampled softmax loss, over ``num_classes`` that the table need not all hold."""

    def by_stages(batch: Batch, table: Table) -> Tensor:
        parts = softmax_parts(batch, table, candidates, hide_hits, form)
        smoothing = form.smoothing(batch, num_classes, hide_hits)
        averaged = batch if reduction == "mean" else None
        losses, divisor = form.losses(batch, parts, smoothing, averaged)
        return reduce(batch, losses, reduction, divisor)

    with no_autocast(batch.hidden.device):
        if _step.applies(batch, table, candidates, reduction, form):
            step = _step.Step(batch, table, candidates, reduction == "mean", hide_hits, by_stages)
            hidden = batch.hidden if batch.given is None else batch.given
            return _step.OneNode.apply(hidden, table.weight, table.bias, step)
        if table.form.route == "one_node":
            raise ValueError("the route 'one_node' does not apply to this step")
        return by_stages(batch, table)


def logistic(
    batch: Batch,
    table: Table,
    candidates: Candidates,
    reduction: str,
    log_normalizer: Tensor | float | None,
) -> Tensor:
    """The NCE loss or, without a ``log_normalizer``, uncorrected negative sampling."""
    with no_autocast(batch.hidden.device):
        logits = _logits(batch, table, candidates.ids)
        if isinstance(log_normalizer, Tensor):
            log_normalizer = log_normalizer.reshape(()).to(batch.hidden.dtype)
        if log_normalizer is not None:
            candidates = with_hard_counts(batch, candidates)
            logits = subtract_log_counts(logits, batch, candidates).minus(log_normalizer)
        request = Request(Objective.LOGISTIC, find_hits(batch.ids_to_hide(False), candidates.ids))
        num_true, num_listed = batch.target.shape[1], _num_listed(batch)
        linear, (total,) = multiply(logits, num_listed, request)
        own = logits.finish_own(linear, num_true)
        if batch.hard is not None:  # a target among them stays, like any hit
            hard = logits.finish_own(linear, 0)[:, num_true:num_listed]
            total = total + total_of(
                Objective.LOGISTIC, hard.masked_fill(batch.hard < 0, -math.inf)
            )
        return reduce(batch, logistic_loss(batch, _first(own, num_true), total), reduction)


def listed_ids(batch: Batch, ids: Tensor) -> Tensor:
    """The targets, the hard negatives and the candidates ``ids``, in the order of `Logits`."""
    # Padding takes a sampled id, which adds no row to a sparse gradient.
    own = batch.target if batch.kept is None else batch.target.where(batch.kept, ids[..., :1])
    if batch.hard is not None:
        own = torch.cat([own, batch.hard.where(batch.hard >= 0, ids[..., :1])], 1)
    return list_classes(own, ids)


def _num_listed(batch: Batch) -> int:
    return batch.target.shape[1] + (0 if batch.hard is None else batch.hard.shape[1])


def _logits(batch: Batch, table: Table, ids: Tensor, classes: Classes | None = None) -> Logits:
    if classes is None:
        classes = table.gather(listed_ids(batch, ids), batch.hidden.dtype)
    num_own = _num_listed(batch) + (0 if ids.dim() == 1 else ids.shape[1])
    return table.form.logits(batch.hidden, classes, num_own)


def _first(values: Tensor, count: int) -> Tensor:
    """The first columns. A slice of all would cost the backward pass a copy."""
    return values if values.shape[1] == count else values[:, :count]
