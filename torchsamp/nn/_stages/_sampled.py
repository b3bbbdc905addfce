"""Runs the stages over a batch's targets and its candidates."""

from __future__ import annotations

from torch import Tensor

from torchsamp._core.arguments.precision import no_autocast
from torchsamp.nn._fast import _device_step, _plain_step
from torchsamp.nn._fast._fused import score
from torchsamp.nn._stages._batch import Batch
from torchsamp.nn._stages._candidates import Candidates
from torchsamp.nn._stages._correction import find_hits, subtract_log_counts
from torchsamp.nn._stages._logits import Logits, list_classes
from torchsamp.nn._stages._objectives import Parts, Total, logistic_loss
from torchsamp.nn._stages._reduce import reduce
from torchsamp.nn._stages._softmax_options import Smoothing, SoftmaxForm
from torchsamp.nn._stages._vectors import Table


def softmax_parts(
    batch: Batch, table: Table, candidates: Candidates, hide_hits: bool, shares: Tensor | None
) -> Parts:
    """The corrected logits of the targets, and the sums over the negatives."""
    logits = subtract_log_counts(_logits(batch, table, candidates.ids), candidates)
    hits = find_hits(batch, candidates.ids) if hide_hits else None
    parts = score(logits, batch.target.shape[1], Total.LOG_SUM_EXP, hits, shares)
    assert candidates.target_log_count is not None
    return parts.with_log_count(candidates.target_log_count.to(batch.hidden.dtype))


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
    options = candidates, reduction, hide_hits, form, num_classes
    with no_autocast(batch.hidden.device):
        # `by_stages` must not capture hidden or the table, which activation checkpointing and FSDP
        # have to be able to free.
        batch_fields, (sparse, logit_form), dtype = batch[1:5], table[2:], batch.hidden.dtype

        def by_stages(hidden: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
            table = Table(weight, bias, sparse, logit_form)
            return _softmax(Batch(hidden.to(dtype), *batch_fields), table, *options)

        parameters, is_mean = (table.weight, table.bias), reduction == "mean"
        if is_mean and form.is_plain() and _plain_step.applies(batch, table, candidates):
            hits = find_hits(batch, candidates.ids) if hide_hits else None
            inputs = batch.hidden, *parameters, batch.target, candidates, hits
            return _plain_step.MeanLoss.apply(*inputs, by_stages)
        is_reduced = is_mean or reduction == "sum"
        if is_reduced and form.is_plain() and _device_step.applies(batch, table, candidates):
            step = _device_step.Step(batch, table, candidates, hide_hits, is_mean)
            return _device_step.Loss.apply(batch.given, *parameters, step, by_stages)
        return _softmax(batch, table, *options)


def _softmax(
    batch: Batch,
    table: Table,
    candidates: Candidates,
    reduction: str,
    hide_hits: bool,
    form: SoftmaxForm,
    num_classes: int,
) -> Tensor:
    shares = form.shares(candidates.ids, candidates.log_count, batch.hidden)
    parts = softmax_parts(batch, table, candidates, hide_hits, shares)
    smoothing = Smoothing(num_classes, hide_hits)
    losses, divisor = form.losses(batch, parts, smoothing, batch if reduction == "mean" else None)
    return reduce(batch, losses, reduction, divisor)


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
            logits = subtract_log_counts(logits, candidates).minus(log_normalizer)
        parts = score(logits, batch.target.shape[1], Total.SUM_SOFTPLUS)
        return reduce(batch, logistic_loss(batch, parts.true, parts.total), reduction)


def _logits(batch: Batch, table: Table, ids: Tensor) -> Logits:
    target = batch.target
    if batch.kept is not None:
        # Give ignored targets a sampled id, which adds no row to a sparse gradient.
        target = target.where(batch.kept, ids[..., :1])
    classes = table.gather(list_classes(target, ids), batch.hidden.dtype)
    num_own = target.shape[1] + (0 if ids.dim() == 1 else ids.shape[1])
    return table.form.logits(batch.hidden, classes, num_own)
