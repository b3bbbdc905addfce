"""Draws large samples piece by piece, which bounds their temporaries.

On the CPU each piece has a stream of its own, so that pieces can be drawn on every core. The pieces
and their streams depend on the shape and the seed alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchsamp._core.random.pages import keep_freed_pages, with_huge_pages
from torchsamp._core.random.streams import Stream, can_split, draw_seeds
from torchsamp._core.random.workers import run_jobs

Draw = Callable[[torch.Size, torch.Generator | None], Tensor]
DrawSlice = Callable[[int, int, torch.Generator | None], Tensor]  # from a start and a stop

SMALL_ELEMENTS = 1 << 16  # up to here, a caller may skip `draw_in_chunks` and its set-up
CHUNK_ELEMENTS = 1 << 18
# Workers may hand over the GIL at every operation, and waking a thread can take 100 microseconds on
# a virtual machine. So their chunks are as few as memory allows, at the cost of the cache.
WORKER_ELEMENTS = 1 << 20
# torch's own threads spin for a while after an operation, and would compete for a shorter draw.
THREADS_FROM = 1_000_000
WHOLE_ELEMENTS = THREADS_FROM - 1  # as a chunk's size: one call, until the workers take over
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
    total, limit = math.prod(sample_shape), chunk_limit(device, chunk_elements)
    elements = total * elements_per_draw
    if elements > SMALL_ELEMENTS and can_split(device):
        keep_freed_pages()
    if total <= 1 or elements <= limit:
        return draw(torch.Size(sample_shape), generator)

    def chunk(start: int, stop: int, source: torch.Generator | None) -> Tensor:
        return draw(torch.Size([stop - start]), source)

    is_threaded = is_thread_safe and elements >= THREADS_FROM and can_split(device)
    route = _on_workers if is_threaded else _in_turn
    return route(chunk, 0, sample_shape, elements_per_draw, device, generator, chunk_elements)


def draw_in_slices(
    draw: DrawSlice,
    axis: int,
    length: int,
    elements_per_index: int,
    device: torch.device,
    generator: torch.Generator | None,
) -> Tensor:
    """``draw(0, length, generator)``, assembled from calls for slices of its result's ``axis``.

    ``draw`` must run none of the user's code and accept an empty slice.
    """
    route = _on_workers if can_split(device) else _in_turn
    return route(draw, axis, [length], elements_per_index, device, generator, CHUNK_ELEMENTS)


def _in_turn(
    draw: DrawSlice,
    axis: int,
    sizes: Sequence[int],
    elements_per_index: int,
    device: torch.device,
    generator: torch.Generator | None,
    chunk_elements: int,
) -> Tensor:
    spans = _spans(math.prod(sizes), elements_per_index, chunk_limit(device, chunk_elements))
    return _joined((draw(*span, generator) for span in spans), axis, sizes)


def _on_workers(
    draw: DrawSlice,
    axis: int,
    sizes: Sequence[int],
    elements_per_index: int,
    device: torch.device,
    generator: torch.Generator | None,
    chunk_elements: int,
) -> Tensor:
    limit = chunk_limit(device, max(chunk_elements, WORKER_ELEMENTS))
    # An even number, since with three chunks one of two cores would idle half the time.
    spans = _spans(math.prod(sizes), elements_per_index, limit, multiple=2)
    seeds = draw_seeds(len(spans), generator)

    def chunk(index: int) -> Tensor:
        return draw(*spans[index], Stream.seeded(seeds[index]))

    empty = draw(0, 0, generator)
    is_tracked = empty.requires_grad or unpack_dual(empty).tangent is not None
    # Workers record no gradients. And a few huge draws are faster in turn, each on all threads.
    if is_tracked or (elements_per_index > limit and len(spans) < torch.get_num_threads()):
        return _joined(map(chunk, range(len(spans))), axis, sizes)
    result, flat = _allocate(empty, axis, sizes)
    with_huge_pages(result)
    places = [flat.narrow(axis, start, stop - start) for start, stop in spans]
    run_jobs(lambda index: places[index].copy_(chunk(index)), len(spans))
    return result


def _spans(
    length: int, elements_per_index: int, limit: int, multiple: int = 1
) -> list[tuple[int, int]]:
    """Starts and stops of slices of nearly equal length, of about ``limit`` numbers at most."""
    step = max(1, limit // max(1, elements_per_index))
    count = min(length, -(-length // (step * multiple)) * multiple)
    # Round sizes suit vector instructions and packed products.
    unit = 16 if length >= 512 * count else 1
    return list(pairwise([*(length * at // count // unit * unit for at in range(count)), length]))


def _allocate(chunk: Tensor, axis: int, sizes: Sequence[int]) -> tuple[Tensor, Tensor]:
    """A result with ``sizes`` in place of a chunk's ``axis``, and a view with those flattened."""
    result = chunk.new_empty(*chunk.shape[:axis], *sizes, *chunk.shape[axis + 1 :])
    return result, result.flatten(axis, axis + len(sizes) - 1)


def _joined(chunks: Iterator[Tensor], axis: int, sizes: Sequence[int]) -> Tensor:
    chunk: Tensor | None = next(chunks)
    assert chunk is not None
    if chunk.requires_grad:  # backward through slice assignments would copy the whole each time
        return torch.cat([chunk, *chunks], axis).unflatten(axis, tuple(sizes))
    (result, flat), start = _allocate(chunk, axis, sizes), 0
    while chunk is not None:
        flat.narrow(axis, start, chunk.shape[axis]).copy_(chunk)
        start += chunk.shape[axis]
        del chunk  # so that the next can take its memory
        chunk = next(chunks, None)
    return result
