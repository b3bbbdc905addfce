"""Finds the few chains that stay far from the rest, which averages over all chains would hide."""

import math

import torch
from torch import Tensor

_TAIL, _SHARE_IN_TAIL = 0.05, 0.9
# With this many effective draws, a normal chain's mean would be off by over 6 standard errors.
_ENOUGH_DRAWS = 8
_WIDE_GAP = 2  # interquartile ranges


def chains_apart(draws: Tensor, effective_size: Tensor) -> Tensor:
    """For (chains, draws, quantities), which chains are apart in which quantities.

    A chain is apart if it stays in a tail although most chains mix fast, or if a wide gap that no
    chain crosses lies between it and the middle.
    """
    pooled = draws.flatten(0, 1)
    low, lower, middle, upper, high = (
        pooled.kthvalue(math.ceil(level * len(pooled)), 0).values
        for level in (_TAIL, 0.25, 0.5, 0.75, 1 - _TAIL)
    )
    in_tail = torch.maximum((draws < low).sum(1), (draws > high).sum(1))
    mixes_fast = effective_size >= _ENOUGH_DRAWS * len(draws)
    stays = (in_tail >= _SHARE_IN_TAIL * draws.shape[1]) & mixes_fast
    least, most = draws.aminmax(dim=1)
    gap = _WIDE_GAP * (upper - lower)
    return stays | _past_a_gap(least, most, middle, gap) | _past_a_gap(-most, -least, -middle, gap)


def _past_a_gap(least: Tensor, most: Tensor, middle: Tensor, gap: Tensor) -> Tensor:
    """Which chains' ranges lie above ``middle`` and above an empty stretch wider than ``gap``."""
    starts, order = least.sort(0)
    reached = most.gather(0, order).cummax(0).values
    follows_gap = (starts - reached.roll(1, 0) > gap) & (starts > middle)
    return least >= starts.where(follows_gap, math.inf).amin(0)
