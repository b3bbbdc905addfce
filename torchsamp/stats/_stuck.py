"""Finds stuck chains, which averages over thousands of healthy ones would hide."""

import torch
from torch import Tensor

_FALSE_ALARM = 1e-4


def has_stuck_chain(halves: Tensor) -> Tensor:
    """Whether half a chain is constant for longer than the moving chains make plausible.

    Being constant is not enough: a healthy chain may never leave the usual value of a discrete
    quantity. The shape is ``(quantities, 2 * chains, draws)``, a chain's halves being adjacent.
    """
    still = halves.amin(-1) == halves.amax(-1)
    stuck = still.all(-1)
    for index in (still.any(-1) & ~stuck).nonzero()[:, 0].tolist():
        stuck[index] = _is_implausibly_still(halves[index], still[index])
    return stuck


def _is_implausibly_still(halves: Tensor, still: Tensor) -> bool:
    count, length = halves.shape
    # If possible, judge a constant half by other chains only, and not by its own other half.
    suspect = still.view(-1, 2).any(-1).repeat_interleave(2)
    moving = halves[~still if suspect.all() else ~suspect]
    repeats = moving[:, 1:] == moving[:, :-1]
    levels, level = torch.unique(moving[:, :-1], return_inverse=True)
    visits = torch.bincount(level.flatten(), minlength=len(levels))
    stays = torch.bincount(level[repeats], minlength=len(levels))
    values = halves[still, 0]
    nearest = torch.searchsorted(levels, values).clamp_(max=len(levels) - 1)
    # The chance of repeating that value for one step, smoothed by counting the overall rate of
    # repeats as one more visit.
    seen = levels[nearest] == values
    stay = (stays[nearest] * seen + stays.sum() / visits.sum()) / (visits[nearest] * seen + 1)
    return count * stay.min().item() ** (length - 1) < _FALSE_ALARM
