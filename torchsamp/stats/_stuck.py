"""Finds stuck chains, which averages over thousands of healthy ones would hide."""

import torch
from torch import Tensor

_FALSE_ALARM = 1e-4


def has_stuck_chain(chains: Tensor) -> Tensor:
    """Whether a chain of each quantity stands still for longer than the moving ones explain.

    Standing still is not enough: a healthy chain may never leave the usual value of a discrete
    quantity. The shape is ``(quantities, chains, draws)``.
    """
    still = chains.amin(-1) == chains.amax(-1)
    stuck = still.all(-1)
    for index in (still.any(-1) & ~stuck).nonzero()[:, 0].tolist():
        stuck[index] = _is_unexplained(chains[index], still[index])
    return stuck


def _is_unexplained(chains: Tensor, still: Tensor) -> bool:
    count, length = chains.shape
    moving = chains[~still]
    repeats = moving[:, 1:] == moving[:, :-1]
    levels, level = torch.unique(moving[:, :-1], return_inverse=True)
    visits = torch.bincount(level.flatten(), minlength=len(levels))
    stays = torch.bincount(level[repeats], minlength=len(levels))
    values = chains[still, 0]
    nearest = torch.searchsorted(levels, values).clamp_(max=len(levels) - 1)
    # The chance of staying a step: at that very value, or anywhere if no moving chain visits it.
    stay = (stays / visits)[nearest].where(levels[nearest] == values, stays.sum() / visits.sum())
    return count * stay.min().item() ** (length - 1) < _FALSE_ALARM
