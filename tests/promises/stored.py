"""Runs whose states are stored by the release that brings in their format.

`python -m tests.promises.stored NAME` writes one that is missing. Never write one again.
"""

import copy
import sys
from pathlib import Path

import torch

import torchsamp as ts

DATA = Path(__file__).parent / "data"
V, D = 300, 4


def table(dtype=torch.float32, num_samples=16, rowwise=False, **options):
    head = ts.nn.SampledSoftmaxLoss(D, V, num_samples, sparse=True, dtype=dtype, **options)
    return head, {"rowwise": rowwise}


def nce():
    return ts.nn.NCELoss(D, V, 16, sparse=True, learn_normalizer=True), {}


RUNS = {
    "lazy_adamw": table,
    "lazy_adamw_rowwise": lambda: table(rowwise=True),
    "lazy_adamw_bfloat16": lambda: table(torch.bfloat16),
    "lazy_adamw_float16": lambda: table(torch.float16),
    "lazy_adamw_rowwise_bfloat16": lambda: table(torch.bfloat16, rowwise=True),
    "learned_normalizer": nce,
    "learned_temperature": lambda: table(
        normalize=True, temperature=torch.nn.Parameter(torch.tensor(0.5))
    ),
    "auto": lambda: table(num_samples="auto"),
    "tower": lambda: (ts.nn.TowerSoftmaxLoss(torch.nn.Embedding(V, D), D, V, 16), {}),
    "tower_auto": lambda: (ts.nn.TowerSoftmaxLoss(torch.nn.Embedding(V, D), D, V, "auto"), {}),
}


def build(name, **optimizer_options):
    head, options = RUNS[name]()
    body = torch.nn.Linear(D, D, dtype=next(head.parameters()).dtype)
    model = torch.nn.ModuleDict({"body": body, "head": head})
    options |= optimizer_options
    return model, ts.optim.LazyAdamW(model.parameters(), 0.05, weight_decay=0.1, **options)


def train(model, optimizer, steps):
    """On fixed candidates, since a release may draw others from the same seed."""
    for step in steps:
        hidden = torch.arange(step, step + 6.0 * D).sin().view(6, D).to(model.body.weight.dtype)
        target, ids = torch.arange(6) + 5 * step, torch.arange(40 + step, 48 + step)
        candidates = ts.nn.Candidates(ids, torch.zeros(8), torch.zeros(6))
        model.head(model.body(hidden), target, candidates=candidates).backward()
        optimizer.step()
        optimizer.zero_grad()
    optimizer.catch_up()
    return {name: each.detach().clone() for name, each in model.named_parameters()}


if __name__ == "__main__":
    model, optimizer = build(sys.argv[1])
    for _ in range(3):  # which teach the sampler, and leave some rows behind
        hidden = model.body(torch.randn(6, D).to(model.body.weight.dtype))
        model.head(hidden, torch.randint(9, (6,))).backward()
        optimizer.step()
        optimizer.zero_grad()
    stored = copy.deepcopy({"model": model.state_dict(), "optimizer": optimizer.state_dict()})
    with open(DATA / f"{sys.argv[1]}.state", "xb") as file:
        torch.save(stored | {"later": train(model, optimizer, range(4))}, file)
