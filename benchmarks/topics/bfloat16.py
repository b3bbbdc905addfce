"""Forward and backward under bfloat16 autocast, with float32 parameters."""

import torch

from benchmarks.harness.rows import Call, Row, Setup, Speed
from benchmarks.topics._heads import Size, by_hand, exact, sampled
from torchsamp._core.quirks.devices import has_bfloat16_products

SIZE = Size(rows=2_048, features=256, classes=100_000, samples=1_024)
WIDE = Size(rows=1_024, features=256, classes=50_000, samples=50_000)
HAS_TARGETS = has_bfloat16_products()  # any other CPU multiplies in float32


def under_autocast(setup: Setup) -> Setup:
    def cast_setup(dtype: torch.dtype, device: torch.device) -> Call:
        return torch.autocast(device.type, torch.bfloat16)(setup(dtype, device))

    return cast_setup


def row(name: str, ours: Setup, peers: dict[str, Setup], at_least: float) -> Speed:
    return Speed(name, under_autocast(ours), peers, at_least if HAS_TARGETS else None)


TITLE = "bfloat16 autocast" + ("" if HAS_TARGETS else " (this CPU lacks AMX and AVX-512 BF16)")
ROWS: list[Row] = [
    row("Sparse sampled softmax against float32", sampled(SIZE), {"float32": sampled(SIZE)}, 2),
    row(
        "Sparse sampled softmax against autograd under autocast",
        sampled(SIZE),
        {"hand-written sparse recipe": under_autocast(by_hand(SIZE, sparse=True))},
        1,
    ),
    row("Exact training against float32", exact(WIDE), {"float32": exact(WIDE)}, 2),
]
