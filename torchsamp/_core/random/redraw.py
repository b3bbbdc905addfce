"""The rejection loop for samplers whose every output has its own parameters."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsamp._core.random.workers import in_turn_if_short


def redraw(
    propose: Callable[[Tensor], tuple[Tensor, Tensor]],
    size: int,
    device: torch.device,
    *,
    what: str,
    max_rounds: int = 1000,
) -> Tensor:
    """Fill ``size`` slots, proposing again for those still rejected.

    Args:
        propose: Given the int64 indices of the pending slots, returns a fresh tensor with a
            proposal for each along axis 0, and a boolean vector of which are accepted.
        size: The number of slots.
        device: Where the indices live.
        what: Names the sampler in the error.
        max_rounds: The bound on the loop.
    """
    result, accepted = propose(torch.arange(size, device=device))
    pending = (~accepted).nonzero()[:, 0]
    proposed = size
    for _ in range(max_rounds - 1):
        if not len(pending):
            break
        proposed += len(pending)
        with in_turn_if_short(len(pending) * result.shape[1:].numel()):
            values, accepted = propose(pending)
            result[pending] = values
            pending = pending[~accepted]
    if len(pending):
        raise ValueError(
            f"{what} gave up after {max_rounds} rounds with {len(pending)} of {size} draws still "
            f"rejected; the acceptance rate was {(size - len(pending)) / proposed:.3g}"
        )
    return result
