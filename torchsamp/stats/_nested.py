"""Nested R-hat (Margossian et al. 2024), for chains too short for R-hat to reach 1.01.

R-hat squared is about 1 + 1 / (the effective size of half a chain), however many chains there are.
Nested R-hat compares superchains instead: groups of chains that began at one point. Here they are
chains that were alike in their first third, so that chains in different modes land in different
ones, and the other two thirds are compared.
"""

import torch
from torch import Tensor

from torchsamp.stats._diagnostics import rhat

_SUPERCHAIN_DRAWS = 1500
_FEWEST_SUPERCHAINS = 16
_FEWEST_DRAWS = 6


def are_many_and_short(draws: Tensor) -> bool:
    return draws.shape[1] >= _FEWEST_DRAWS and _chains_per_superchain(draws) > 1


def nested_rhat(draws: Tensor) -> Tensor:
    """Nested R-hat of (chains, draws, quantities).

    It is rank-normalised, folded and split, as `rhat` is.
    """
    third = draws.shape[1] // 3
    early, later = draws[:, : -2 * third], draws[:, -2 * third :]
    members = _chains_per_superchain(draws)
    spreads = (early - early.mean((0, 1))).abs().mean(1)
    return torch.maximum(*(_grouped_by(key, later, members) for key in (early.mean(1), spreads)))


def _grouped_by(key: Tensor, draws: Tensor, members: int) -> Tensor:
    """R-hat of superchains, each made of chains whose (chains, quantities) keys are neighbours."""
    count, spare = divmod(len(draws), members)
    # Drop leftover chains from the middle of the order, where they are least informative.
    ranks = torch.arange(count * members, device=draws.device)
    order = key.argsort(0)[ranks + spare * (ranks >= count // 2 * members)]
    chosen = draws.take_along_dim(order[:, None], 0)
    halves = chosen.reshape(count, members, 2, draws.shape[1] // 2, -1).transpose(1, 2)
    return rhat(halves.flatten(1, 3))


def _chains_per_superchain(draws: Tensor) -> int:
    return min(-(-_SUPERCHAIN_DRAWS // draws.shape[1]), len(draws) // _FEWEST_SUPERCHAINS)
