"""How much of the exact softmax's gradient sampling loses.

Take a target of probability p and expected count c. With the negatives standing for the other
classes, its sampled probability is p / (p + c (1 - p)). The gradient of its logit is the
probability less 1, so it falls short of the exact one by the share p (1 - c) / (p + c (1 - p)).
That is near 0 for a class that is always drawn or unlikely, and near 1 for a likely class that is
rarely drawn: the kind that decides a ranking, and that sampled training then stops learning.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp.nn._all_classes._ranking import best_logits
from torchsamp.nn._stages._vectors import Table

_LIKELIEST = 10


class Likeliest(NamedTuple):
    """The classes at the top of each row, with their exact probabilities."""

    ids: Tensor
    probs: Tensor

    def error(self, log_count: Tensor) -> Tensor:
        """Each row's mean shortfall, given the log expected counts of `ids`."""
        probs, count = self.probs, log_count.clamp(max=0).exp().to(self.probs.dtype)
        sampled = probs / (probs + count * (1 - probs)).clamp(min=torch.finfo(probs.dtype).tiny)
        return (sampled * (1 - count)).mean(1)


def likeliest(hidden: Tensor, table: Table) -> Likeliest:
    logits, ids, total = best_logits(hidden, table, min(_LIKELIEST, table.weight.shape[0]))
    return Likeliest(ids, (logits - total).exp())
