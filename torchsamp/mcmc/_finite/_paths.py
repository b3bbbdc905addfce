"""Paths of finite Markov chains, by inversion of int64 cumulative masses."""

import torch
from torch import Tensor
from tqdm import tqdm

from torchsamp._core.random.chunks import chunk_limit
from torchsamp._core.random.discrete import integer_masses
from torchsamp._core.random.noise import Generator, integers

_TOTAL = 1 << 60
_COMPOSE_UP_TO = 512  # paths times states; above this, a step's work outweighs its overhead
_BLOCK_ELEMENTS = 1 << 16


def draw_paths(
    matrix: Tensor, start: Tensor, num_steps: int, generator: Generator, progress: bool
) -> Tensor:
    """Paths of shape ``start.shape + (num_steps + 1,)``; the matrices broadcast to ``start``."""
    size, count, device = matrix.shape[-1], start.numel(), matrix.device
    paths = start.new_empty(count, num_steps + 1)
    paths[:, 0] = start.flatten()
    if count == 0:
        return paths.view(*start.shape, num_steps + 1)
    table = _cumulative(matrix).view(-1, size, size)
    member = torch.arange(len(table), device=device).view(matrix.shape[:-2])
    member = member.expand(start.shape).flatten()
    compose = count * size <= chunk_limit(device, _COMPOSE_UP_TO)
    advance = _compose_steps if compose else _take_steps
    block = max(1, chunk_limit(device, _BLOCK_ELEMENTS) // (count * size if compose else count))
    with tqdm(total=num_steps, unit="step", unit_scale=True, disable=not progress) as bar:
        for done in range(0, num_steps, block):
            steps = min(block, num_steps - done)
            levels = integers(_TOTAL.bit_length() - 1, (steps, count), device, generator)
            paths[:, done + 1 : done + 1 + steps] = advance(table, member, paths[:, done], levels).T
            bar.update(steps)
    return paths.view(*start.shape, num_steps + 1)


def _cumulative(matrix: Tensor) -> Tensor:
    """Rows that all end at ``_TOTAL``, so that a level can be drawn before its row is known."""
    masses = integer_masses(matrix)
    rounding = _TOTAL - masses.sum(-1, keepdim=True)
    masses.scatter_add_(-1, masses.argmax(-1, keepdim=True), rounding)
    return masses.cumsum(-1).contiguous()


def _take_steps(table: Tensor, member: Tensor, state: Tensor, levels: Tensor) -> Tensor:
    """One step after another, each a bisection of every path's own row."""
    size, flat = table.shape[-1], table.view(-1)
    first_row, states = member * size, torch.empty_like(levels)
    for level, result in zip(levels, states, strict=True):
        row = (first_row + state).mul_(size)
        position, width = row.clone(), size
        while width > 1:
            half = width // 2
            position.add_(flat[half - 1 :].index_select(0, position) <= level, alpha=half)
            width -= half
        state = torch.sub(position, row, out=result)
    return states


def _compose_steps(table: Tensor, member: Tensor, state: Tensor, levels: Tensor) -> Tensor:
    """The same result from a logarithmic number of operations, for few paths.

    A level maps every state to its successor, and maps compose associatively.
    """
    every_row = levels.T[:, None].expand(-1, table.shape[-1], -1).contiguous()
    maps = torch.searchsorted(table[member], every_row, right=True).permute(2, 0, 1)
    return _apply_in_turn(maps.contiguous(), state[None, :, None])[..., 0]


def _apply_in_turn(maps: Tensor, state: Tensor) -> Tensor:
    """The state after each of ``maps``, of shape (steps, paths, states)."""
    states = maps.new_empty(*maps.shape[:2], 1)
    if len(maps) > 1:
        states[1::2] = _apply_in_turn(maps[1::2].gather(-1, maps[:-1:2]), state)
    states[::2] = maps[::2].gather(-1, torch.cat([state, states[1:-1:2]]))
    return states
