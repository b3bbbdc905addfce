"""Exactly uniform orders, from sorting random keys and shuffling those that tie.

``torch.randperm`` has no batches. On the CPU it is serial, and is biased by reducing 32 random bits
modulo the length.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchsamp._core.random.chunks import draw_in_chunks
from torchsamp._core.random.noise import Generator, random_bytes, words

# Chunks hold at least half of this, and from 2^15 integers on torch's CPU sort is a radix sort.
SORT_CHUNK = 1 << 16
_CACHE_LENGTH = 1 << 20  # the longest vector that a CPU sorts without leaving its cache
_PILES = 32
_SHORT_KEYS_UP_TO = 1 << 28  # beyond this, too many 32-bit keys would tie


def permutations(
    length: int, sample_shape: Sequence[int], device: torch.device, generator: Generator
) -> Tensor:
    """Independent orders of ``range(length)``, of shape ``sample_shape + (length,)``."""

    def draw(shape: torch.Size, source: Generator) -> Tensor:
        count = shape.numel()
        if count == 1:
            return shuffled(torch.arange(length, device=device), source).view(*shape, length)
        order = _order_within_rows(count, length, device, source).view(count, length)
        starts = torch.arange(count, device=device)[:, None]
        return order.sub_(starts, alpha=length).view(*shape, length)

    return draw_in_chunks(draw, sample_shape, length, device, generator, SORT_CHUNK)


def shuffled(values: Tensor, generator: Generator) -> Tensor:
    """A vector in random order."""
    if values.is_cpu and len(values) > 2 * _CACHE_LENGTH:
        return torch.cat(
            [shuffled(pile, generator) for pile in _deal_into_piles(values, generator)]
        )
    return values.index_select(0, _order_within_rows(1, len(values), values.device, generator))


def _order_within_rows(
    num_rows: int, length: int, device: torch.device, generator: Generator
) -> Tensor:
    """``range(num_rows * length)``, with each run of ``length`` in random order."""
    if length < 2 or not num_rows:
        return torch.arange(num_rows * length, device=device)
    keys, order = _keys(num_rows * length, num_rows, device, generator).sort()
    if keys.diff().abs_().amin() > 0:  # several times as fast as looking for the ties
        return order
    repeats = (keys[1:] == keys[:-1]).nonzero()[:, 0]
    tied = torch.cat([repeats, repeats + 1]).unique()
    mixed = shuffled(tied, generator)
    order[tied] = order[mixed[keys[mixed].sort(stable=True).indices]]
    return order


def _keys(size: int, num_rows: int, device: torch.device, generator: Generator) -> Tensor:
    """Random keys. Their top bits number the rows, as one long sort is faster than many short."""
    if size > _SHORT_KEYS_UP_TO:
        return words((size,), device, generator)
    keys = words(((size + 1) // 2,), device, generator).view(torch.int32)[:size]
    if num_rows > 1:
        span = 2**32 >> (num_rows - 1).bit_length()
        lowest = torch.arange(-(2**31), num_rows * span - 2**31, span, device=device).int()
        keys.view(num_rows, -1).bitwise_and_(span - 1).bitwise_or_(lowest[:, None])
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
