"""The Metropolis rule, and the looser one that gets a chain away from a poor start."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp._core.random import noise
from torchsamp.mcmc._targets._target import Point

_ROUNDING_STEPS = 32
_ORDINARY_CLIMB = 10


class Proposal(NamedTuple):
    point: Point
    log_ratio: Tensor
    invalid: Tensor
    divergent: Tensor | None = None
    # The derivative of a path's whitened end point in the logarithm of its length.
    velocity: Tensor | None = None


def decide(log_ratio: Tensor, refused: Tensor, generator: noise.Generator) -> tuple[Tensor, Tensor]:
    """Which chains accept, and with what probability. A NaN ratio never does."""
    probability = log_ratio.clamp(max=0).exp_().nan_to_num_(0.0).masked_fill_(refused, 0)
    return noise.uniform(probability.shape, probability, generator) < probability, probability


def forgiven(proposal: Proposal, start: Point, lenient: Tensor) -> Proposal:
    """``proposal``, with some energy error ignored in the ``lenient`` chains. Only for warm-up.

    Where the log density is -1e12, float32 rounds it by 1e5, and the exact rule would refuse every
    move that is large enough to register. So the log ratio is raised by the rounding error, and by
    half of any steep rise in log density.
    """
    if proposal.divergent is None:  # no path, and so no energy error
        return proposal
    before, size = start.log_density, start.coordinates.shape[1]
    climb = (proposal.point.log_density - before - size - _ORDINARY_CLIMB).clamp_(min=0)
    excused = _ROUNDING_STEPS * torch.finfo(before.dtype).eps * before.abs() + climb / 2
    log_ratio = (proposal.log_ratio + excused).where(lenient, proposal.log_ratio)
    is_sound = lenient & ~proposal.invalid & (log_ratio > -math.inf) & (climb > 0)
    return proposal._replace(log_ratio=log_ratio, divergent=proposal.divergent & ~is_sound)
