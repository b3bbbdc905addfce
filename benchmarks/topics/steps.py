"""The whole step of the README's example: forward, backward, clipping and the optimiser."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from benchmarks.harness.rows import OURS, Call, Row, Setup, Speed
from benchmarks.topics import _heads as heads
from benchmarks.topics._heads import Size, lazy_adamw, sampled
from torchsamp.optim import LazyAdamW

SIZE = Size(rows=512, features=64, classes=100_000, samples=1_024)


def dense_update(make: Callable[[list[Tensor]], torch.optim.Optimizer]) -> Setup:
    """The optimiser alone, on the 72 tensors and 4.7M numbers of a small transformer."""

    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        layer = nn.TransformerEncoderLayer(256, 4, 1024, batch_first=True)
        parameters: list[Tensor] = [*nn.TransformerEncoder(layer, 6).to(device, dtype).parameters()]
        for parameter in parameters:
            parameter.grad = torch.randn_like(parameter)
        return make(parameters).step

    return setup


def mean_step(name: str, lr: float, weight_decay: float, at_most: float | None = None) -> Speed:
    """A call is all the steps from one of the optimiser's passes over the table to the next."""
    steps = round(math.log1p(0.01) / (lr * weight_decay))

    def update(parameters: list[Tensor]) -> Call:
        return LazyAdamW(
            parameters, lr, weight_decay=weight_decay, max_grad_norm=heads.MAX_NORM
        ).step

    def setup(classes: int, dtype: torch.dtype, device: torch.device) -> Call:
        step = sampled(SIZE._replace(classes=classes), update)(dtype, device)
        return lambda: [step() for _ in range(steps)]

    peers = {f"{OURS} at 100,000": partial(setup, 100_000)}
    return Speed(name, partial(setup, 3_000_000), peers, at_most=at_most, work=len, budget=3)


TITLE = "Whole steps ({:,} rows, d = {}, V = {:,}, k = {:,})".format(*SIZE)
ROWS: list[Row] = [
    Speed(
        "Against full softmax with fused AdamW",
        sampled(SIZE, lazy_adamw),
        heads.full_softmax(SIZE, heads.fused_adamw),
        at_least=100,
    ),
    Speed(
        "Against it without chunks",
        sampled(SIZE, lazy_adamw),
        {heads.UNCHUNKED: heads.full_softmax(SIZE, heads.fused_adamw)[heads.UNCHUNKED]},
    ),
    *(
        Speed(
            f"Against full softmax at V = {small.classes:,}",
            sampled(small, lazy_adamw),
            heads.full_softmax(small, heads.fused_adamw),
        )
        for small in (SIZE._replace(classes=10_000), SIZE._replace(classes=2_000))
    ),
    Speed(
        "With a tenth of the targets padded",
        sampled(SIZE, lazy_adamw, padded=True),
        {"no padding": sampled(SIZE, lazy_adamw)},
        at_most=1.1,
    ),
    Speed(
        "Against the same loss with `SparseAdam`",
        sampled(SIZE, lazy_adamw),
        {"`SparseAdam`": sampled(SIZE, heads.sparse_adam)},
    ),
    Speed(
        "Against the same loss with dense gradients",
        sampled(SIZE, lazy_adamw),
        {"fused `AdamW`": sampled(SIZE, heads.fused_adamw, sparse=False)},
    ),
    mean_step("Mean step at V = 3,000,000", lr=1e-3, weight_decay=1e-2, at_most=1.3),
    mean_step("The same with `lr * weight_decay` = 1e-3", lr=1e-2, weight_decay=0.1),
    Speed(
        "`LazyAdamW` alone, on 72 dense tensors",
        dense_update(LazyAdamW),
        {"fused `AdamW`": dense_update(partial(torch.optim.AdamW, fused=True))},
        at_most=1,
    ),
]
