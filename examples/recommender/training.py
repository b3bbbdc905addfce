"""Windows of items, the training step, and exact ranking metrics."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

import torchsamp as ts
from examples.recommender.model import HISTORY, PAD, Recommender

CUTOFF = 10


@dataclass(frozen=True)
class Settings:
    head: str | int = "auto"
    steps: int = 3000
    batch_size: int = 1024
    learning_rate: float = 0.003
    seed: int = 0


class Metrics(NamedTuple):
    ndcg: float
    recall: float
    mrr: float

    @classmethod
    def of(cls, rank: Tensor) -> "Metrics":
        """From each held-out item's place, where 1 is first."""
        rank = rank.cpu().double()
        is_listed = (rank <= CUTOFF).double()
        return cls(
            *(each.mean().item() for each in (is_listed / (rank + 1).log2(), is_listed, 1 / rank))
        )

    def __str__(self) -> str:
        return (
            f"NDCG@{CUTOFF} {self.ndcg:.4f}  recall@{CUTOFF} {self.recall:.4f}  MRR {self.mrr:.4f}"
        )


def split_windows(users: list[list[int]]) -> tuple[Tensor, Tensor]:
    """Rows of a history and the item after it: those to train on, and each user's last."""
    stream = torch.tensor([item for items in users for item in [PAD] * HISTORY + items])
    windows = stream.unfold(0, HISTORY + 1, 1)
    last = torch.tensor([HISTORY + len(items) for items in users]).cumsum(0) - HISTORY - 1
    is_trained = (windows[:, -2:] != PAD).all(1).index_fill(0, last, False)
    return windows[is_trained], windows[last]


class Trainer:
    """A model, and an optimiser whose learning rate falls linearly to 0."""

    def __init__(
        self, users: list[list[int]], settings: Settings, device: torch.device | str = "cpu"
    ) -> None:
        self.users, self.settings = users, settings
        self.windows, self.held_out = (each.to(device) for each in split_windows(users))
        self.step_seconds: list[float] = []
        torch.manual_seed(settings.seed)
        self.model = Recommender(max(map(max, users)) + 1, settings.head).to(device)
        self.optimizer = ts.optim.LazyAdamW(
            self.model.parameters(), weight_decay=0, max_grad_norm=1.0
        )
        self._batches = self._shuffled_batches()

    def step(self) -> float:
        """Train on the next batch and return its loss."""
        start, progress = time.perf_counter(), len(self.step_seconds) / self.settings.steps
        self.optimizer.param_groups[0]["lr"] = self.settings.learning_rate * (1 - progress)
        self.model.train().zero_grad()
        loss = self.model(next(self._batches))
        loss.backward()
        self.optimizer.step()
        value = loss.item()  # Waits for the device, so the time below is the whole step's.
        if not math.isfinite(value):
            raise ValueError(f"the loss is {value}; lower --learning-rate")
        self.step_seconds.append(time.perf_counter() - start)
        return value

    def _shuffled_batches(self) -> Iterator[Tensor]:
        generator = torch.Generator().manual_seed(self.settings.seed)  # one order for all heads
        size = min(self.settings.batch_size, len(self.windows))
        while True:
            order = torch.randperm(len(self.windows), generator=generator).to(self.windows.device)
            for start in range(0, len(order) - size + 1, size):
                yield self.windows[order[start : start + size]]

    @torch.no_grad()
    def evaluate(self) -> Metrics:
        """Rank each user's held-out item among all the items that the user has not had."""
        model, size, ranks = self.model.eval(), self.settings.batch_size, []
        for start in range(0, len(self.users), size):
            windows, seen = self.held_out[start : start + size], self.users[start : start + size]
            ranks.append(
                model.head.rank(model.encode(windows[:, :-1]), windows[:, -1], exclude=seen)
            )
        return Metrics.of(torch.cat(ranks))

    @torch.no_grad()
    def sampling_error(self) -> float:
        """How much of the exact gradient the head loses at its present k, on training rows."""
        hidden = self.model.train().encode(next(self._batches)[:, :-1])
        return self.model.head.sampling_error(hidden).mean().item()
