"""Draws large samples piece by piece, which bounds temporaries and keeps them in cache."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

CHUNK_ELEMENTS = 1 << 18
_ACCELERATOR_FACTOR = 64  # an accelerator needs large launches and gains nothing from a CPU cache


def chunk_limit(device: torch.device, chunk_elements: int = CHUNK_ELEMENTS) -> int:
    """How many numbers to work on at once on ``device``."""
    return chunk_elements if device.type == "cpu" else chunk_elements * _ACCELERATOR_FACTOR


def draw_in_chunks(
    draw: Callable[[torch.Size], Tensor],
    sample_shape: Sequence[int],
    elements_per_draw: int,
    device: torch.device,
    chunk_elements: int = CHUNK_ELEMENTS,
) -> Tensor:
    """``draw(sample_shape)``, assembled from calls of about ``chunk_elements`` numbers each."""
    chunk_elements = chunk_limit(device, chunk_elements)
    total, step = math.prod(sample_shape), max(1, chunk_elements // max(1, elements_per_draw))
    if total <= step:
        return draw(torch.Size(sample_shape))
    starts = range(0, total, step)
    chunks = (draw(torch.Size([min(step, total - start)])) for start in starts)
    first = next(chunks)
    if first.requires_grad:  # backward through slice assignments would copy the whole each time
        result = torch.cat([first, *chunks])
    else:
        result = first.new_empty(total, *first.shape[1:])
        result[:step] = first
        del first  # so that the next chunk can take its memory
        for start in starts[1:]:
            result[start : start + step] = next(chunks)
    return result.unflatten(0, tuple(sample_shape))
