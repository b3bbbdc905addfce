"""A class-parallel run with `LazyAdamW`, stored through ``torch.distributed.checkpoint``.

`python -m tests.promises.stored_on_ranks` wrote it. Never write it again.
"""

import torch
import torch.distributed.checkpoint as dcp

import torchsamp as ts
from tests.helpers.ranks import run_ranks
from tests.promises.stored import DATA, D

FOLDER, V = DATA / "sharded_lazy_adamw", 12


def build():
    """With every class as a candidate, since a release may draw others from the same seed."""
    temperature = torch.nn.Parameter(torch.tensor(0.5))
    head = ts.distributed.ShardedSampledSoftmaxLoss(
        D, V, V, sparse=True, normalize=True, temperature=temperature
    )
    optimizer = ts.optim.LazyAdamW(head.parameters(), 0.05, weight_decay=0.1)
    return head, optimizer, {"head": head, "optimizer": head.optimizer_state(optimizer)}


def train(rank, head, optimizer, steps):
    losses = []
    for step in steps:
        hidden, target = torch.arange(step, step + 6.0 * D).sin().view(6, D), torch.arange(6) + step
        losses.append(head(hidden[rank::2], target[rank::2]))
        losses[-1].backward()
        optimizer.step()
        optimizer.zero_grad()
    return torch.stack(losses).detach()


def resume(rank):
    head, optimizer, state = build()
    dcp.load(state, checkpoint_id=FOLDER)
    return train(rank, head, optimizer, range(3, 7))


def store(rank):
    head, optimizer, state = build()
    train(rank, head, optimizer, range(3))
    dcp.save(state, checkpoint_id=FOLDER)
    return train(rank, head, optimizer, range(3, 7))


if __name__ == "__main__":
    FOLDER.mkdir()
    torch.save(run_ranks(store), FOLDER / "later.state")
