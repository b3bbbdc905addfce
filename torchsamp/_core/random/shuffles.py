"""Exactly uniform orders, from sorting random keys and shuffling those that tie.

``torch.randperm`` has no batches. On the CPU it is serial, and is biased by reducing 32 random bits
modulo the length.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchsamp._core.random.chunks import draw_in_chunks
from torchsamp._core.random.noise import Generator, random_bytes, words

# From 2^15 integers on, torch sorts a vector by radix on the CPU. A little more stays in the cache.
SORT_CHUNK = 40_000
_CACHE_LENGTH = 1 << 20  # the longest vector that a CPU sorts without leaving its cache
_PILES = 32
_SHORT_KEYS_UP_TO = 1 << 28  # beyond this, too many 32-bit keys would tie


def permutations(
    length: int, sample_shape: Sequence[int], device: torch.device, generator: Generator
) -> Tensor:
    """Independent orders of ``range(length)``, of shape ``sample_shape + (length,)``."""
    items = torch.arange(length, device=device)

    def draw(shape: torch.Size, source: Generator) -> Tensor:
        count = shape.numel()
        rows = items.expand(count, length).flatten()
        return shuffled(rows, source, count).view(*shape, length)

    if length < 2:
        return items.repeat(*sample_shape, 1)
    return draw_in_chunks(draw, sample_shape, length, device, generator, SORT_CHUNK)


def shuffled(values: Tensor, generator: Generator, num_rows: int = 1) -> Tensor:
    """A vector with each of its ``num_rows`` equal parts in random order. Rows must fit a chunk."""
    size = len(values)
    if size < 2:
        return values
    if values.is_cpu and num_rows == 1 and size > 2 * _CACHE_LENGTH:
        return torch.cat(
            [shuffled(pile, generator) for pile in _deal_into_piles(values, generator)]
        )
    keys, order = _keys(size, num_rows, values.device, generator).sort()
    values = values.index_select(0, order)
    repeats = (keys[1:] == keys[:-1]).nonzero()[:, 0]
    if len(repeats):
        tied = torch.cat([repeats, repeats + 1]).unique()
        mixed = shuffled(tied, generator)
        values[tied] = values[mixed[keys[mixed].sort(stable=True).indices]]
    return values


def _keys(size: int, num_rows: int, device: torch.device, generator: Generator) -> Tensor:
    """Random keys. Their top bits number the rows, as one long sort is faster than many short."""
    if size > _SHORT_KEYS_UP_TO:
        return words((size,), device, generator)
    keys = words(((size + 1) // 2,), device, generator).view(torch.int32)[:size]
    if num_rows > 1:
        span = 2**31 >> (num_rows - 1).bit_length()
        rows = torch.arange(num_rows, dtype=torch.int32, device=device)
        keys.view(num_rows, -1).bitwise_and_(span - 1).add_(rows[:, None], alpha=span)
    return keys


def _deal_into_piles(values: Tensor, generator: Generator) -> Iterator[Tensor]:
    """Put each value on a uniformly random pile. Shuffling every pile then shuffles the whole."""
    piles_by_chunk = []
    for chunk in values.split(_CACHE_LENGTH // 4):
        piles = random_bytes(chunk.shape, values.device, generator)
        piles, order = piles.bitwise_and_(_PILES - 1).sort()
        piles_by_chunk.append(
            chunk.index_select(0, order).split(piles.bincount(minlength=_PILES).tolist())
        )
    return map(torch.cat, zip(*piles_by_chunk, strict=True))
