"""Runs the stages over a batch's targets and its candidates."""

from torch import Tensor

from torchsamp._core.precision import no_autocast
from torchsamp.nn._stages._batch import Batch
from torchsamp.nn._stages._candidates import Candidates
from torchsamp.nn._stages._correction import find_hits, subtract_log_counts
from torchsamp.nn._stages._fused import true_and_total
from torchsamp.nn._stages._logits import Logits, define_logits, list_classes
from torchsamp.nn._stages._objectives import Total, logistic_loss, softmax_loss
from torchsamp.nn._stages._vectors import Table


def softmax_parts(
    batch: Batch, table: Table, candidates: Candidates, hide_hits: bool
) -> tuple[Tensor, Tensor]:
    """The corrected (N, T) logits of the targets, and the (N, 1) log-sum-exp of the negatives."""
    logits = subtract_log_counts(_logits(batch, table, candidates.ids), candidates)
    hits = find_hits(batch, candidates.ids) if hide_hits else None
    return true_and_total(logits, batch.target.shape[1], Total.LOG_SUM_EXP, hits)


def softmax(batch: Batch, table: Table, candidates: Candidates, hide_hits: bool) -> Tensor:
    """Each row's sampled softmax loss."""
    with no_autocast(batch.hidden.device):
        return softmax_loss(batch, *softmax_parts(batch, table, candidates, hide_hits))


def logistic(
    batch: Batch, table: Table, candidates: Candidates, log_normalizer: Tensor | float | None
) -> Tensor:
    """Each row's NCE loss or, without a ``log_normalizer``, its uncorrected negative sampling."""
    with no_autocast(batch.hidden.device):
        logits = _logits(batch, table, candidates.ids)
        if isinstance(log_normalizer, Tensor):
            log_normalizer = log_normalizer.reshape(()).to(batch.hidden.dtype)
        if log_normalizer is not None:
            logits = subtract_log_counts(logits, candidates).minus(log_normalizer)
        parts = true_and_total(logits, batch.target.shape[1], Total.SUM_SOFTPLUS)
        return logistic_loss(batch, *parts)


def _logits(batch: Batch, table: Table, ids: Tensor) -> Logits:
    target = batch.target
    if batch.kept is not None:  # borrowing a sampled row adds no row to a sparse gradient
        target = target.where(batch.kept, ids[..., :1])
    classes = table.gather(list_classes(target, ids), batch.hidden.dtype)
    num_own = target.shape[1] + (0 if ids.dim() == 1 else ids.shape[1])
    return define_logits(batch.hidden, classes, num_own)
