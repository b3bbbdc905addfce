"""Draws large samples piece by piece, which bounds temporaries and keeps them in cache.

On the CPU each piece has a stream of its own, so that pieces can be drawn on every core. The pieces
and their streams depend on the shape and the seed alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchsamp._core.random.pages import with_huge_pages
from torchsamp._core.random.streams import Stream, can_split, draw_seeds
from torchsamp._core.random.workers import run_jobs

Draw = Callable[[torch.Size, torch.Generator | None], Tensor]

CHUNK_ELEMENTS = 1 << 18
# torch's own threads spin for a while after an operation, and would compete for a shorter draw.
THREADS_FROM = 1_000_000
_ACCELERATOR_FACTOR = 64  # an accelerator needs large launches and gains nothing from a CPU cache


def chunk_limit(device: torch.device, chunk_elements: int = CHUNK_ELEMENTS) -> int:
    """How many numbers to work on at once on ``device``."""
    return chunk_elements if device.type == "cpu" else chunk_elements * _ACCELERATOR_FACTOR


def draw_in_chunks(
    draw: Draw,
    sample_shape: Sequence[int],
    elements_per_draw: int,
    device: torch.device,
    generator: torch.Generator | None,
    chunk_elements: int = CHUNK_ELEMENTS,
    *,
    is_thread_safe: bool = True,
) -> Tensor:
    """``draw(sample_shape, generator)``, assembled from calls of about ``chunk_elements`` numbers.

    With ``is_thread_safe``, ``draw`` must run none of the user's code and accept an empty shape.
    """
    limit = chunk_limit(device, chunk_elements)
    total, step = math.prod(sample_shape), max(1, limit // max(1, elements_per_draw))
    if total <= step:
        return draw(torch.Size(sample_shape), generator)
    count = -(-total // step)
    unit = 16 if step >= 1024 else 1  # round sizes suit vector instructions and packed products
    edges = [total * index // count // unit * unit for index in range(count)] + [total]

    def chunk(index: int, source: torch.Generator | None) -> Tensor:
        return draw(torch.Size([edges[index + 1] - edges[index]]), source)

    if not (is_thread_safe and total * elements_per_draw >= THREADS_FROM and can_split(device)):
        return _in_turn((chunk(index, generator) for index in range(count)), sample_shape)
    seeds = draw_seeds(count, generator)
    empty = draw(torch.Size([0]), Stream.seeded(seeds[0]))
    is_tracked = empty.requires_grad or unpack_dual(empty).tangent is not None
    # Workers record no gradients. And a few huge draws are faster in turn, each on all threads.
    if is_tracked or (elements_per_draw > limit and count < torch.get_num_threads()):
        chunks = (chunk(index, Stream.seeded(seed)) for index, seed in enumerate(seeds))
        return _in_turn(chunks, sample_shape)
    result = with_huge_pages(empty.new_empty(*sample_shape, *empty.shape[1:]))
    rows = result.view(total, *empty.shape[1:])

    def fill(index: int) -> None:
        rows[edges[index] : edges[index + 1]] = chunk(index, Stream.seeded(seeds[index]))

    run_jobs(fill, count)
    return result


def draw_each(
    draw: Callable[[int, torch.Generator | None], Tensor],
    count: int,
    device: torch.device,
    generator: torch.Generator | None,
) -> list[Tensor]:
    """``draw(index, generator)`` for each index below ``count``. It must be thread-safe."""
    if not can_split(device):
        return [draw(index, generator) for index in range(count)]
    streams = [Stream.seeded(seed) for seed in draw_seeds(count, generator)]
    if torch.is_grad_enabled():
        return [draw(index, stream) for index, stream in enumerate(streams)]
    draws: dict[int, Tensor] = {}
    run_jobs(lambda index: draws.update({index: draw(index, streams[index])}), count)
    return [draws[index] for index in range(count)]


def _in_turn(chunks: Iterator[Tensor], sample_shape: Sequence[int]) -> Tensor:
    chunk: Tensor | None = next(chunks)
    assert chunk is not None
    if chunk.requires_grad:  # backward through slice assignments would copy the whole each time
        return torch.cat([chunk, *chunks]).unflatten(0, tuple(sample_shape))
    result, start = chunk.new_empty(*sample_shape, *chunk.shape[1:]), 0
    rows = result.flatten(0, len(sample_shape) - 1)
    while chunk is not None:
        rows[start : start + len(chunk)] = chunk
        start += len(chunk)
        del chunk  # so that the next can take its memory
        chunk = next(chunks, None)
    return result
