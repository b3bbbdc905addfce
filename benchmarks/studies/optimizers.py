"""Where training ends under each optimiser, with the same model, batches and negatives.

python -m benchmarks.studies.optimizers --text BOOKS --sequences FILE

The file of sequences has a line for each user: the user's id, then item ids in time order.
"""

import argparse
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor, nn

import torchsamp as ts
from benchmarks.harness.report import header
from examples.command_line import positive_int, run
from examples.corpus import load_corpus
from examples.language_model.training import split_windows

LEARNING_RATE, MAX_NORM = 3e-3, 1.0
WORDS, CONTEXT, HISTORY = 10_000, 32, 6

Optimizers = list[torch.optim.Optimizer]


class Task(nn.Module):
    """A model with one table for input and output, its training rows and its held-out score."""

    rows: Tensor
    batch_size: int
    epochs: int

    def __init__(self, num_classes: int, width: int, num_samples: int) -> None:
        super().__init__()
        self.embedding = nn.Embedding(num_classes, width, sparse=True)
        self.head = ts.nn.SampledSoftmaxLoss(width, num_classes, num_samples, sparse=True)
        nn.init.normal_(self.embedding.weight, std=0.02)
        self.head.weight = self.embedding.weight  # type: ignore[assignment]

    def score(self) -> float:
        raise NotImplementedError


class NextWord(Task):
    """An LSTM over the most frequent words, scored by perplexity."""

    batch_size, epochs = 32, 3

    def __init__(self, ids: Tensor) -> None:
        super().__init__(WORDS, 128, 512)
        self.lstm = nn.LSTM(128, 128, batch_first=True)
        self.rows, self.held_out = split_windows(ids.clamp(max=WORDS - 1), CONTEXT)

    def forward(self, rows: Tensor) -> Tensor:
        return self.head(self.lstm(self.embedding(rows[:, :-1]))[0], rows[:, 1:])

    def score(self) -> float:
        return math.exp(self(self.held_out))


class NextItem(Task):
    """A weighted sum of the latest items, scored by NDCG@10 of each user's last item."""

    batch_size, epochs = 1024, 10

    def __init__(self, users: list[list[int]]) -> None:
        super().__init__(max(map(max, users)) + 2, 64, 1024)
        self.position_weight = nn.Parameter(torch.ones(HISTORY, 1))
        self.mix = nn.Sequential(nn.LayerNorm(64), nn.Dropout(0.5))
        self.users = [torch.tensor([0] * HISTORY + [item + 1 for item in each]) for each in users]
        windows = [each.unfold(0, HISTORY + 1, 1) for each in self.users]
        self.rows = torch.cat([each[1:-1] for each in windows])
        self.held_out = torch.stack([each[-1] for each in windows])

    def encode(self, rows: Tensor) -> Tensor:
        history = rows[:, :-1]
        weight = self.position_weight * (history > 0)[..., None]
        return self.mix((self.embedding(history) * weight).sum(1))

    def forward(self, rows: Tensor) -> Tensor:
        return self.head(self.encode(rows), rows[:, -1])

    def score(self) -> float:
        total = 0.0
        for start in range(0, len(self.users), self.batch_size):
            rows = self.held_out[start : start + self.batch_size]
            logits = self.head.logits(self.encode(rows))
            true = logits.gather(1, rows[:, -1:])
            for row, items in zip(logits, self.users[start:], strict=False):
                row[items] = -math.inf
            rank = (logits > true).sum(1)
            total += ((rank < 10) / (rank + 2).log2()).sum().item()
        return total / len(self.users)


def dense_adam(task: Task) -> Optimizers:
    task.embedding.sparse = task.head.sparse = False
    return [torch.optim.Adam(task.parameters(), LEARNING_RATE, fused=True)]


def sparse_adam(task: Task) -> Optimizers:
    dense, sparse = ts.nn.split_parameters(task)
    return [torch.optim.Adam(dense, LEARNING_RATE), torch.optim.SparseAdam(sparse, LEARNING_RATE)]


def lazy(task: Task, rowwise: bool = False) -> Optimizers:
    # No decay, which SparseAdam lacks.
    return [ts.optim.LazyAdamW(task.parameters(), LEARNING_RATE, weight_decay=0, rowwise=rowwise)]


OPTIMIZERS: dict[str, Callable[[Task], Optimizers]] = {
    "Dense `Adam`": dense_adam,
    "`Adam` and `SparseAdam`": sparse_adam,
    "`LazyAdamW`": lazy,
    "`LazyAdamW(rowwise=True)`": partial(lazy, rowwise=True),
}


def train(make_task: Callable[[], Task], make: Callable[[Task], Optimizers], seed: int) -> float:
    """The held-out score after a run whose learning rate falls linearly to 0."""
    torch.manual_seed(seed)
    task = make_task()
    optimizers = make(task)
    orders = [torch.randperm(len(task.rows)) for _ in range(task.epochs)]
    batches = torch.cat(orders).split(task.batch_size)
    for step, batch in enumerate(batches):
        task.zero_grad()
        task(task.rows[batch]).backward()
        ts.nn.clip_grad_norm_(task.parameters(), MAX_NORM)
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / len(batches))
            optimizer.step()
    with torch.no_grad():
        return task.eval().score()


def read_sequences(path: Path) -> list[list[int]]:
    lines = path.read_text(encoding="utf-8").splitlines()
    return [[int(item) for item in line.split()[1:]] for line in lines if line.strip()]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.studies.optimizers", description=__doc__
    )
    parser.add_argument("--text", type=Path, required=True, help="a text file or a folder")
    parser.add_argument("--sequences", type=Path, required=True, help="users' items")
    parser.add_argument("--seeds", type=positive_int, default=2, help="default: %(default)s")
    options = parser.parse_args(arguments)
    tasks: dict[str, Callable[[], Task]] = {
        "Perplexity": partial(NextWord, load_corpus(options.text).ids),
        "NDCG@10": partial(NextItem, read_sequences(options.sequences)),
    }
    print(header(("Optimiser", *tasks)))
    for name, make in OPTIMIZERS.items():
        cells = [name]
        for make_task in tasks.values():
            scores = [train(make_task, make, seed) for seed in range(options.seeds)]
            cells.append(f"{fmean(scores):.4g} ({min(scores):.4g} to {max(scores):.4g})")
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    run(main)
