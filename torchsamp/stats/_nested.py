"""Nested R-hat (Margossian et al. 2024), for chains too short for R-hat to reach 1.01.

R-hat squared is about 1 + 1 / (the effective size of half a chain), however many chains there are.
Nested R-hat compares superchains instead: groups of chains that began at one point. Here they are
chains whose first draws are neighbours, so that chains in different modes land in different ones.
"""

import torch
from torch import Tensor

from torchsamp.stats._diagnostics import rhat

_SUPERCHAIN_DRAWS = 1000
_FEWEST_SUPERCHAINS = 16
_FEWEST_DRAWS = 5


def are_many_and_short(draws: Tensor) -> bool:
    return draws.shape[1] >= _FEWEST_DRAWS and _chains_per_superchain(draws) > 1


def nested_rhat(draws: Tensor) -> Tensor:
    """Nested R-hat of (chains, draws, quantities).

    It is rank-normalised, folded and split, as `rhat` is.
    """
    chains, length, _ = draws.shape
    members, half = _chains_per_superchain(draws), (length - 1) // 2
    count = chains // members
    # Drop leftover chains from the middle of the order, where they are least informative.
    spare, ranks = chains - count * members, torch.arange(count * members, device=draws.device)
    order = draws[:, 0].argsort(0)[ranks + spare * (ranks >= count // 2 * members)]
    later = draws[:, -2 * half :].take_along_dim(order[:, None], 0)
    halves = later.reshape(count, members, 2, half, -1).transpose(1, 2)
    return rhat(halves.flatten(1, 3))


def _chains_per_superchain(draws: Tensor) -> int:
    return min(-(-_SUPERCHAIN_DRAWS // draws.shape[1]), len(draws) // _FEWEST_SUPERCHAINS)
