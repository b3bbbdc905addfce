"""Evaluating a user's log density, and the Metropolis decision."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsamp._core import noise
from torchsamp._core.precision import working_dtype
from torchsamp.mcmc._kernel import Position
from torchsamp.mcmc._positions import first

LogProb = Callable[[Position], Tensor]


def evaluate(log_prob: LogProb, position: Position) -> Tensor:
    values, chains = log_prob(position), len(first(position))
    if not isinstance(values, Tensor):
        raise TypeError(f"log_prob must return a tensor, got {type(values).__name__}")
    if values.shape != (chains,):
        raise ValueError(
            f"log_prob must return one value per chain, shape ({chains},), "
            f"got {tuple(values.shape)}"
        )
    return values.to(working_dtype(values.dtype))


def check_start(what: str, values: Tensor) -> None:
    """Require ``values``, with chains first, to be finite."""
    bad = ~values.isfinite()
    if bad.any():
        raise ValueError(
            f"{what} must be finite at initial, got {values[bad][0].item()} "
            f"in chain {bad.nonzero()[0, 0].item()}"
        )


def is_invalid(log_density: Tensor) -> Tensor:
    """NaN or +inf. -inf is a proper value: the point is outside the support."""
    return ~(log_density < math.inf)


def decide(log_ratio: Tensor, refused: Tensor, generator: noise.Generator) -> tuple[Tensor, Tensor]:
    """Which chains accept, and with what probability. A NaN ratio never does."""
    probability = log_ratio.clamp(max=0).exp_().nan_to_num_(0.0).masked_fill_(refused, 0)
    return torch.lt(
        noise.uniform(probability.shape, probability, generator), probability
    ), probability
