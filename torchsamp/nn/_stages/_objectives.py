"""Stage 6: each row's loss, from its targets' logits and a total over the rest.

Both objectives see the negatives only through that total. So it can be computed without keeping
their logits, in blocks, or on other ranks.
"""

import math
from enum import Enum
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsamp.nn._stages._batch import Batch

SOFTPLUS_IS_LINEAR = 40  # at torch's default of 20 that is not yet exact in float64


class Objective(Enum):
    """Decides how the logits of a row's negatives are added up."""

    SOFTMAX = "log-sum-exp"
    LOGISTIC = "sum of softplus"


def total_of(objective: Objective, logits: Tensor) -> Tensor:
    """(N, k) to (N, 1). Not a method, since torch 2.9 cannot compile those of an enum."""
    if objective is Objective.SOFTMAX:
        return log_sum_exp(logits)
    return softplus(logits).sum(1, keepdim=True)


class Parts(NamedTuple):
    """All that an objective needs to know of a row's logits."""

    true: Tensor  # (N, T), the targets'
    total: Tensor  # (N, 1); like the sums below, (N, T) where each target has its own negatives
    # Only for smoothing and the z-loss:
    true_log_count: Tensor | None = None  # (N, T), which was subtracted from `true`
    weighted_logits: Tensor | None = None  # (N, 1), the negatives' sum under the smoothing weights
    total_weight: Tensor | None = None  # (N, 1), the sum of those weights

    def with_log_count(self, true_log_count: Tensor | None) -> "Parts":
        return Parts(self.true, self.total, true_log_count, self.weighted_logits, self.total_weight)


def softmax_loss(true: Tensor, total: Tensor) -> Tensor:
    """Each target's cross-entropy, given the log-sum-exp of its negatives."""
    # softplus keeps a tiny loss accurate, where a difference of log-sum-exps would not.
    return softplus(total - true)


def logistic_loss(batch: Batch, true: Tensor, total: Tensor) -> Tensor:
    """Binary cross-entropy with the targets as positives. ``total`` is the negatives' part."""
    return batch.sum_over_targets(softplus(-true)) + total


def softplus(scores: Tensor) -> Tensor:
    return F.softplus(drop_negligible(scores), threshold=SOFTPLUS_IS_LINEAR)


def log_sum_exp(logits: Tensor) -> Tensor:
    """(N, k) to (N, 1), with a finite value and gradient even if all logits are -inf."""
    floor = logits.detach().amax(1, keepdim=True) + _negligible(logits)
    return logits.clamp(min=floor.clamp(min=lowest(logits))).logsumexp(1, keepdim=True)


def log_add_exp(first: Tensor, second: Tensor) -> Tensor:
    """``logaddexp``, whose gradient is never subnormal. ``first`` must be finite."""
    gap = _negligible(first)
    return first.clamp(min=second.detach() + gap).logaddexp(second.clamp(min=first.detach() + gap))


def drop_negligible(log_probs: Tensor, unit: float = 1, inplace: bool = False) -> Tensor:
    """-inf for the logs, in multiples of ``unit``, of probabilities too small to matter.

    Many CPUs take a hundred times as long over a subnormal number. Accelerators do not.
    """
    if not log_probs.is_cpu:
        return log_probs
    threshold = torch.threshold_ if inplace else torch.threshold
    return threshold(log_probs, _negligible(log_probs) / unit, -math.inf)


def _negligible(values: Tensor) -> float:
    """Log of 2e-13 in float32. Two such factors leave a gradient room for 1 / N and a feature."""
    return math.log(torch.finfo(values.dtype).tiny) / 3


def lowest(values: Tensor) -> float:
    """A finite stand-in for -inf, whose differences are never NaN."""
    return torch.finfo(values.dtype).min
