"""Stage 6: each row's loss, of shape (N, 1), from its targets' logits and a total over the rest.

Both objectives see the negatives only through that total. So it can be computed without keeping
their logits, in blocks, or on other ranks.
"""

from enum import Enum
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsamp.nn._stages._batch import Batch


class Total(Enum):
    """How an objective adds up the logits of a row's negatives."""

    LOG_SUM_EXP = "softmax"
    SUM_SOFTPLUS = "logistic"


def total_of(logits: Tensor, total: Total) -> Tensor:
    """(N, k) to (N, 1)."""
    if total is Total.LOG_SUM_EXP:
        return log_sum_exp(logits)
    return softplus(logits).sum(1, keepdim=True)


class Parts(NamedTuple):
    """All that an objective needs to know of a row's logits."""

    true: Tensor  # (N, T), the targets'
    total: Tensor  # (N, 1)
    # Only for smoothing and the z-loss:
    true_log_count: Tensor | None = None  # (N, T), which was subtracted from `true`
    spread: Tensor | None = None  # (N, 1), the sum of the negatives' logits times their shares
    mass: Tensor | None = None  # (N, 1), the sum of those shares

    def with_log_count(self, true_log_count: Tensor | None) -> "Parts":
        return Parts(self.true, self.total, true_log_count, self.spread, self.mass)


def softmax_loss(
    batch: Batch, true: Tensor, total: Tensor, weights: Tensor | None = None, *, exact: bool = False
) -> Tensor:
    """Cross-entropy of the (N, T) logits ``true``, each times its weight.

    ``total`` is the log-sum-exp of the negatives or, if ``exact``, of all classes.
    """
    all_true = log_sum_of_targets(batch, true)
    # softplus keeps a tiny loss accurate, where a difference of log-sum-exps would not.
    losses = total - all_true if exact else softplus(total - all_true)
    if true.shape[1] > 1:
        losses = losses + (all_true - true)
    return batch.average_over_targets(losses if weights is None else losses * weights)


def log_sum_of_targets(batch: Batch, true: Tensor) -> Tensor:
    return true if true.shape[1] == 1 else log_sum_exp(batch.where_distinct(true, lowest(true)))


def logistic_loss(batch: Batch, true: Tensor, total: Tensor) -> Tensor:
    """Binary cross-entropy with the targets as positives. ``total`` is the negatives' part."""
    return batch.average_over_targets(softplus(-true)) + total


def softplus(scores: Tensor) -> Tensor:
    # Past the default threshold of 20 the linear shortcut is not yet exact in float64.
    return F.softplus(scores, threshold=40)


def log_sum_exp(logits: Tensor) -> Tensor:
    """(N, k) to (N, 1), with a finite value and gradient even if all logits are -inf."""
    return logits.clamp(min=lowest(logits)).logsumexp(1, keepdim=True)


def lowest(values: Tensor) -> float:
    """A finite stand-in for -inf, whose differences are never NaN."""
    return torch.finfo(values.dtype).min
