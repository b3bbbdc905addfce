"""The model. To adopt the sampled loss in your own, `make_head` is all you need to read."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchsamp as ts

PAD = -100  # the losses' ignore_index
HISTORY = 6


def make_head(kind: str | int, width: int, num_items: int) -> ts.nn.SampledSoftmaxLoss:
    """The output layer and its loss: ``"auto"``, ``"full"``, or that many negatives."""
    num_samples: Any = "auto" if isinstance(kind, str) else min(kind, num_items)
    return ts.nn.SampledSoftmaxLoss(
        width, num_items, num_samples, exact=kind == "full", sparse=True
    )


class Recommender(nn.Module):
    """A causal convolution over a user's latest items, scored against the same item vectors."""

    def __init__(self, num_items: int, head: str | int, width: int = 64) -> None:
        super().__init__()
        self.head = make_head(head, width, num_items)
        nn.init.normal_(self.head.weight, std=0.02)
        self.position_weight = nn.Parameter(torch.ones(HISTORY, 1))
        self.norm, self.dropout = nn.LayerNorm(width), nn.Dropout(0.5)

    def encode(self, history: Tensor) -> Tensor:
        """(users, HISTORY) items, oldest first and padded on the left, to (users, width)."""
        vectors = F.embedding(history.clamp(min=0), self.head.weight, sparse=True)
        weights = self.position_weight * (history != PAD).unsqueeze(2)
        return self.dropout(self.norm((vectors * weights).sum(1)))

    def forward(self, windows: Tensor) -> Tensor:
        """The loss of predicting the last item of each window from those before it."""
        return self.head(self.encode(windows[:, :-1]), windows[:, -1])
