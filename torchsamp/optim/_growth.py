"""Extends the state of a parameter that has gained rows, as a loss's do in ``resize``."""

from typing import Any

import torch
from torch import Tensor

from torchsamp._core.ranks.clipping import is_slice
from torchsamp.optim import _clocks


def fit_rows(state: dict[str, Any], parameter: Tensor) -> None:
    """Give the added rows the state of rows that have had no gradient so far."""
    moment = state["exp_avg_sq"]
    if moment.shape[:1] == parameter.shape[:1]:
        return
    added = len(parameter) - len(moment)
    if added < 0 or is_slice(parameter):  # a resize moves a slice's classes between ranks
        raise ValueError(
            f"a parameter had {len(moment)} rows and now has {len(parameter)}; make a new optimiser"
        )
    for name, value in state.items():
        if isinstance(value, Tensor) and value.dim() > 0:
            new = value.new_zeros(added, *value.shape[1:])
            if name == "row_clocks":  # new rows have missed no decay
                new.copy_(_clocks.now(state))
            state[name] = torch.cat([value, new])
