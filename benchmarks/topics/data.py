"""Drawing indices, against torch and NumPy's Generator."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, DistributedSampler, Sampler

from benchmarks.harness.rows import Call, HostPeer, Memory, Row, Setup, Speed
from torchsamp.data import IndexSampler, choice, permutation

MANY_ITEMS = 100_000_000
# DistributedSampler holds a permutation, at 8 bytes an item, and its list, at 40.
LISTED_BYTES = 48 * MANY_ITEMS


def even(shape: tuple[int, ...]) -> torch.Tensor:
    return torch.rand(shape, dtype=torch.float64)


def zipf(shape: tuple[int, ...]) -> torch.Tensor:
    return torch.arange(1, shape[-1] + 1, dtype=torch.float64).pow(-1.5).expand(shape)


def weighted(
    name: str,
    make: Callable[[tuple[int, ...]], torch.Tensor],
    shape: tuple[int, ...],
    num_draws: int,
    target: float | None,
) -> Speed:
    """Distinct draws. For a single one, replacement makes no difference to the law."""

    def in_torch(draw: Callable[..., torch.Tensor], replacement: bool) -> Setup:
        return lambda dtype, device: partial(
            draw, make(shape).to(device, dtype), num_draws, replacement=replacement
        )

    def in_numpy() -> Call:
        weights, generator = make(shape).view(-1, shape[-1]).numpy(), np.random.default_rng(0)
        rows = weights / weights.sum(1, keepdims=True)
        draw = partial(generator.choice, shape[-1], num_draws, num_draws == 1)
        return lambda: [draw(row) for row in rows]

    peers: dict[str, Setup] = {
        "torch.multinomial": in_torch(torch.multinomial, False),
        "NumPy": HostPeer(in_numpy),
    }
    return Speed(name, in_torch(choice, num_draws == 1), peers, target)


def one_from_each_row() -> list[Speed]:
    """The target is against torch, so the faster NumPy has a row of its own."""
    row = weighted("one from each of 1,024 rows of 32,000 weights", even, (1024, 32_000), 1, 15)
    in_torch, in_numpy = ({name: peer} for name, peer in row.peers.items())
    return [
        Speed(row.name, row.ours, in_torch, row.at_least),
        Speed("the same, against NumPy", row.ours, in_numpy),
    ]


def numpy_subsets() -> Call:
    generator = np.random.default_rng(0)
    return lambda: [generator.choice(100_000, 64, replace=False) for _ in range(4096)]


def numpy_permutations() -> Call:
    rows = np.tile(np.arange(1024), (4096, 1))
    return partial(np.random.default_rng(0).permuted, rows, axis=1)


def sorted_noise(dtype: torch.dtype, device: torch.device) -> Call:
    return lambda: torch.rand(4096, 1024, dtype=dtype, device=device).argsort()


def first_batch(make_sampler: Callable[[Any], Sampler[int]]) -> HostPeer:
    items: Any = range(MANY_ITEMS)
    return HostPeer(lambda: lambda: next(iter(DataLoader(items, 256, sampler=make_sampler(items)))))


OUR_BATCH = first_batch(lambda items: IndexSampler(len(items), rank=0, world_size=8))
THEIR_BATCH = {"DistributedSampler": first_batch(lambda items: DistributedSampler(items, 8, 0))}

TITLE = "Indices"
ROWS: list[Row] = [
    weighted("1,024 distinct of 10,000,000 weights", even, (10_000_000,), 1024, 5),
    weighted("the same, of Zipf weights", zipf, (10_000_000,), 1024, None),
    *one_from_each_row(),
    Speed(
        "64 distinct of 100,000, for 4,096 rows",
        lambda _, device: partial(choice, 100_000, 64, 4096, replacement=False, device=device),
        {"a loop over NumPy": HostPeer(numpy_subsets)},
        at_least=3,
    ),
    Speed(
        "4,096 permutations of 1,024",
        lambda _, device: partial(permutation, 1024, 4096, device=device),
        {"rand().argsort()": sorted_noise, "NumPy": HostPeer(numpy_permutations)},
        at_least=1,
    ),
    Speed("time to the first batch of 100,000,000 items", OUR_BATCH, THEIR_BATCH, at_least=100),
    Memory(
        "memory for the first batch of 100,000,000 items",
        OUR_BATCH,
        THEIR_BATCH,
        at_most_bytes=LISTED_BYTES / 100,
    ),
]
