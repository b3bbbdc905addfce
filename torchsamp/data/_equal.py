"""Draws from equally likely items, in memory that does not depend on their number."""

import math

import torch
from torch import Tensor

from torchsamp._core.random.chunks import draw_in_chunks
from torchsamp._core.random.discrete import uniform_integers
from torchsamp._core.random.noise import Generator
from torchsamp._core.random.redraw import redraw
from torchsamp._core.random.shuffles import SORT_CHUNK, permutations

_RARE_REPEATS = 0.1  # in a row; below this, drawing a row again is cheaper than mending it


def draw_equal(
    num_items: int,
    num_draws: int,
    sample_shape: torch.Size,
    replacement: bool,
    device: torch.device,
    generator: Generator,
) -> Tensor:
    """Items of shape ``sample_shape + (num_draws,)``."""

    def independent(shape: torch.Size, source: Generator) -> Tensor:
        return uniform_integers(num_items, shape, device, source)

    def distinct(shape: torch.Size, source: Generator) -> Tensor:
        if 3 * num_draws > num_items:
            return permutations(num_items, shape, device, source)[..., :num_draws].contiguous()
        rows = redraw(
            lambda pending: _first_distinct(num_items, num_draws, len(pending), device, source),
            shape.numel(),
            device,
            what="choice",
        )
        return rows.contiguous().view(*shape, num_draws)

    if not num_draws:
        return torch.empty(*sample_shape, 0, dtype=torch.int64, device=device)
    if replacement or num_draws == 1:
        return draw_in_chunks(independent, (*sample_shape, num_draws), 1, device, generator)
    return draw_in_chunks(distinct, sample_shape, num_draws, device, generator, SORT_CHUNK)


def _first_distinct(
    num_items: int, size: int, num_rows: int, device: torch.device, generator: Generator
) -> tuple[Tensor, Tensor]:
    """The first ``size`` distinct items in rows of independent draws, and which rows had that many.

    Nothing here tells one item from another, so every sequence of distinct items is equally likely.
    """
    repeats = size * (size - 1) / (2 * (num_items - size))  # at least their expected number
    spare = 0 if repeats < _RARE_REPEATS else math.ceil(repeats + 3 * math.sqrt(repeats))
    draws = uniform_integers(num_items, (num_rows, size + spare), device, generator)
    is_new = _is_first_in_row(draws, num_items)
    if not spare:
        return draws, is_new.all(1)
    found = is_new.cumsum(1)
    places = found * (is_new & (found <= size))  # column 0 takes the repeats and the surplus
    kept = draws.new_zeros(num_rows, size + 1).scatter_(1, places, draws)
    return kept[:, 1:], found[:, -1] >= size


def _is_first_in_row(draws: Tensor, num_items: int) -> Tensor:
    keys, span = draws, len(draws) * num_items
    if span < 2**63:  # one long sort is faster than many short ones
        rows = torch.arange(len(draws), device=draws.device)
        keys = draws.add(rows[:, None], alpha=num_items).flatten()
    keys, order = (keys.int() if span <= 2**31 else keys).sort(stable=True)
    is_new = torch.ones_like(keys, dtype=torch.bool)
    is_new[..., 1:] = keys[..., 1:] != keys[..., :-1]
    return torch.empty_like(is_new).scatter_(-1, order, is_new).view(draws.shape)
