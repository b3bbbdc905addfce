"""Random subsets of long integer ranges, in time proportional to the subset."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsamp._core.quirks.devices import require_float64
from torchsamp._core.random.chunks import chunk_limit
from torchsamp._core.random.discrete import uniform_integers
from torchsamp._core.random.noise import Generator, uniform

MAX_LENGTH = 2**62 - 1  # a position plus a gap must fit in int64

_CHUNK = 1 << 16
_LOW_BITS = 30
_TWO_DRAWS_BELOW_RATE = 2.0**-26
_MIN_CHANCE = 1e-300  # log1p may flush a smaller chance to 0
_MAX_ROUNDS = 1000


def successes(
    lengths: Tensor, chances: Tensor, generator: Generator
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Run ``lengths[r]`` trials of probability ``chances[r]`` for each range r.

    Jumps from one success to the next by geometric gaps. Yields ``(ranges, positions, inside)``,
    where row i of ``positions`` continues range ``ranges[i]`` in ascending order, and counts only
    where ``inside`` holds.
    """
    budget = chunk_limit(lengths.device, _CHUNK)
    for ranges in ((lengths > 0) & (chances > 0)).nonzero()[:, 0].split(budget // 4):
        last = torch.full_like(ranges, -1)
        while len(ranges):  # this ends, as each round advances every range
            length, chance = lengths[ranges], chances[ranges]
            # Draw enough gaps to finish the median range, so that few draws are wasted.
            expected = float(((length - last) * chance).median())
            width = min(int(expected + 2 * math.sqrt(expected)) + 1, budget // len(ranges))
            longest = int(length.max())
            steps = _gaps(chance[:, None], width, generator).clamp_(max=longest).add_(1)
            steps[:, 0] += last
            positions = steps.cumsum_(1)
            inside = positions < length[:, None]
            if width * (longest + 1) > MAX_LENGTH:  # past the end, the sum may wrap around
                inside = inside.cummin(1).values
            unfinished = inside[:, -1].nonzero()[:, 0]
            last = positions[unfinished, -1]
            yield ranges, positions, inside
            ranges = ranges[unfinished]


def _gaps(chance: Tensor, width: int, generator: Generator) -> Tensor:
    """Rows of geometric numbers of failures, capped beyond any range's length."""
    rate = -torch.log1p(-chance.clamp(min=_MIN_CHANCE))
    shape = (len(chance), width)
    waits = uniform(shape, chance, generator).neg_().log1p_().div_(-rate)
    if rate.min() >= _TWO_DRAWS_BELOW_RATE:
        return waits.long()
    # One float64 cannot resolve the last digits of such a long gap. A geometric variable's quotient
    # and remainder by `block` are independent, so the remainder gets its own draw.
    block = 2**_LOW_BITS
    high = waits.div_(block).clamp_(max=2**62 // block).long()
    low = uniform(shape, chance, generator).mul_(torch.expm1(-rate * block)).log1p_().div_(-rate)
    return high.mul_(block).add_(low.clamp_(max=block - 1).long())


def fixed_size_subsets(
    length: int, size: int, count: int, device: torch.device, generator: Generator
) -> Tensor:
    """``size`` distinct, uniform integers from each of ``count`` consecutive ranges of ``length``.

    Every step treats the members of a range alike, which makes all its subsets equally likely.
    """
    if 2 * size > length:
        kept = torch.ones(count * length, dtype=torch.bool, device=device)
        kept[fixed_size_subsets(length, length - size, count, device, generator)] = False
        return kept.nonzero()[:, 0]
    bounds = torch.arange(count + 1, device=device) * length
    extra = bounds[:0]
    if size == 0:
        return extra

    require_float64(device)
    # Independent trials supply nearly all members, already distinct and sorted.
    chance = max(size - 3 * math.sqrt(size), 0) / length
    trials = successes(bounds[-1:], bounds.new_full((1,), chance, dtype=torch.float64), generator)
    bulk = torch.cat(
        [extra, *(_inside_range(positions, inside) for _, positions, inside in trials)]
    )
    found = torch.searchsorted(bulk, bounds).diff()
    if (overfull := found > size).any():
        bulk = bulk[~overfull.repeat_interleave(found)]
        found[overfull] = 0

    missing = size - found
    for _ in range(_MAX_ROUNDS):  # at least half of the proposals are new
        owners = torch.repeat_interleave(missing)
        if not len(owners):
            return torch.cat([bulk, extra])
        draws = uniform_integers(length, owners.shape, device, generator)
        draws = draws.add_(bounds[owners]).unique()
        draws = draws[~(locate(bulk, draws)[1] | locate(extra, draws)[1])]
        missing -= torch.searchsorted(draws, bounds).diff()
        extra = torch.cat([extra, draws]).sort().values
    raise ValueError(f"{int(missing.sum())} edges were still repeats after {_MAX_ROUNDS} rounds")


def _inside_range(positions: Tensor, inside: Tensor) -> Tensor:
    """The part of a single row that lies inside its range."""
    return positions[0, : int(inside.count_nonzero())]


def locate(table: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
    """Where each key stands in a sorted table, and whether it is there at all."""
    if not len(table):
        return torch.zeros_like(keys), torch.zeros_like(keys, dtype=torch.bool)
    places = torch.searchsorted(table, keys).clamp_(max=len(table) - 1)
    return places, table[places] == keys
