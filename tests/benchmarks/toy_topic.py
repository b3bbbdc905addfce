"""A topic whose memory use is known."""

import torch

from benchmarks.harness.rows import Memory, Speed

BLOCK_BYTES = 16_000_000


def two_blocks(dtype, device):
    """Its call holds a temporary and its result; its setup keeps and frees more than that."""
    kept = torch.ones(4, BLOCK_BYTES // 4, dtype=dtype, device=device) * 2
    return lambda: kept[0].sin().cos()


def tiny(dtype, device):
    return lambda: torch.ones(1, dtype=dtype, device=device)


TITLE = "Toy"
PACKAGES = ("pytest",)
ROWS = [
    Speed("Tiny call", tiny, {"itself": tiny}, at_most=1000),
    Memory("Two blocks", two_blocks, at_most_outputs=3),
]
