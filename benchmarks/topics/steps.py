"""The whole step of the README's example: forward, backward, clipping and the optimiser."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from benchmarks.harness.rows import Call, Row, Setup, Speed, scaling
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
        "Against the same loss with `SparseAdam`",
        sampled(SIZE, lazy_adamw),
        {"`SparseAdam`": sampled(SIZE, heads.sparse_adam)},
    ),
    Speed(
        "Against the same loss with dense gradients",
        sampled(SIZE, lazy_adamw),
        {"fused `AdamW`": sampled(SIZE, heads.fused_adamw, sparse=False)},
    ),
    scaling(
        "At V = 3,000,000",
        lambda classes: sampled(SIZE._replace(classes=classes), lazy_adamw),
        small=100_000,
        large=3_000_000,
        at_most=1.3,
    ),
    Speed(
        "`LazyAdamW` alone, on 72 dense tensors",
        dense_update(LazyAdamW),
        {"fused `AdamW`": dense_update(partial(torch.optim.AdamW, fused=True))},
        at_most=1,
    ),
]
