"""Stage 6: each row's loss, of shape (N, 1), from its targets' logits and a total over the rest.

Both objectives see the negatives only through that total. So it can be computed without keeping
their logits, in blocks, or on other ranks.
"""

from enum import Enum

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsamp.nn._stages._batch import Batch


class Total(Enum):
    """How an objective adds up the logits of a row's negatives."""

    LOG_SUM_EXP = "softmax"
    SUM_SOFTPLUS = "logistic"

    def of(self, logits: Tensor) -> Tensor:
        """(N, k) to (N, 1)."""
        if self is Total.LOG_SUM_EXP:
            return log_sum_exp(logits)
        return softplus(logits).sum(1, keepdim=True)


def softmax_loss(batch: Batch, true: Tensor, total: Tensor, *, exact: bool = False) -> Tensor:
    """Cross-entropy of the (N, T) logits ``true``.

    ``total`` is the log-sum-exp of the negatives or, if ``exact``, of all classes.
    """
    has_one_target = true.shape[1] == 1
    all_true = true if has_one_target else log_sum_exp(batch.where_kept(true, lowest(true)))
    # softplus keeps a tiny loss accurate, where a difference of log-sum-exps would not.
    losses = total - all_true if exact else softplus(total - all_true)
    return losses if has_one_target else losses + batch.average_over_targets(all_true - true)


def logistic_loss(batch: Batch, true: Tensor, total: Tensor) -> Tensor:
    """The loss of calling the targets true and the negatives, of summed softplus ``total``, not."""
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
