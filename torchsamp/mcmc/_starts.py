"""Restarts the chains that begin where the density fails."""

import torch

from torchsamp.mcmc._kernel import Kernel, Position, State
from torchsamp.mcmc._positions import first, mapped
from torchsamp.mcmc._targets._density import BadStartError


def started(kernel: Kernel, position: Position) -> tuple[State, int]:
    """The first state, and how many chains took another's start because their own was bad."""
    sources = torch.arange(len(first(position)), device=first(position).device)
    is_bad = torch.zeros_like(sources, dtype=torch.bool)
    trial = position
    while True:  # the density, its gradient and each block of Gibbs may each find more chains
        try:
            return kernel.init(trial), int(is_bad.sum())
        except BadStartError as error:
            if error.chains.shape != is_bad.shape or not (error.chains & ~is_bad).any():
                raise
            is_bad |= error.chains
            if is_bad.all():
                raise
        good = sources[~is_bad]
        chosen = good[(is_bad.cumsum(0) - 1) % len(good)].where(is_bad, sources)
        trial = mapped(lambda values: values[chosen], position)  # noqa: B023
