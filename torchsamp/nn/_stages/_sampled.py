"""Runs the stages over a batch's targets and its candidates."""

from torch import Tensor

from torchsamp._core.arguments.precision import no_autocast
from torchsamp.nn._fast import _step
from torchsamp.nn._fast._fused import Request, score
from torchsamp.nn._stages._batch import Batch
from torchsamp.nn._stages._candidates import Candidates
from torchsamp.nn._stages._correction import find_hits, subtract_log_counts
from torchsamp.nn._stages._logits import Classes, Logits, list_classes
from torchsamp.nn._stages._objectives import Objective, Parts, logistic_loss
from torchsamp.nn._stages._reduce import reduce
from torchsamp.nn._stages._softmax_options import Smoothing, SoftmaxForm
from torchsamp.nn._stages._vectors import Table


def softmax_parts(
    batch: Batch,
    table: Table,
    candidates: Candidates,
    hide_hits: bool,
    weights: Tensor | None,
    classes: Classes | None = None,
) -> Parts:
    """The corrected logits of the targets, and the sums over the negatives."""
    logits = subtract_log_counts(_logits(batch, table, candidates.ids, classes), candidates)
    hits = find_hits(batch.where_kept(batch.target, -1), candidates.ids) if hide_hits else None
    parts = score(logits, batch.target.shape[1], Request(Objective.SOFTMAX, hits, weights))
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

    def by_stages(batch: Batch, table: Table) -> Tensor:
        weights = form.smoothing_weights(candidates.ids, candidates.log_count, batch.hidden)
        parts = softmax_parts(batch, table, candidates, hide_hits, weights)
        averaged = batch if reduction == "mean" else None
        losses, divisor = form.losses(batch, parts, Smoothing(num_classes, hide_hits), averaged)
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
            logits = subtract_log_counts(logits, candidates).minus(log_normalizer)
        parts = score(logits, batch.target.shape[1], Request(Objective.LOGISTIC))
        return reduce(batch, logistic_loss(batch, parts.true, parts.total), reduction)


def listed_ids(batch: Batch, ids: Tensor) -> Tensor:
    target = batch.target
    if batch.kept is not None:
        # Give ignored targets a sampled id, which adds no row to a sparse gradient.
        target = target.where(batch.kept, ids[..., :1])
    return list_classes(target, ids)


def _logits(batch: Batch, table: Table, ids: Tensor, classes: Classes | None = None) -> Logits:
    if classes is None:
        classes = table.gather(listed_ids(batch, ids), batch.hidden.dtype)
    num_own = batch.target.shape[1] + (0 if ids.dim() == 1 else ids.shape[1])
    return table.form.logits(batch.hidden, classes, num_own)
