"""The memory order of (chains, d) coordinates.

CPU operations vectorise along the innermost axis only. With many chains in few dimensions that
should be the chains, so coordinates are then stored transposed. Shapes are unaffected.
"""

import torch
from torch import Tensor

from torchsamp._core.random import noise

_FEWEST_CHAINS, _MOST_DIMENSIONS = 512, 32


def is_transposed(chains: int, size: int) -> bool:
    return chains >= _FEWEST_CHAINS and size <= _MOST_DIMENSIONS


def join(pieces: list[Tensor]) -> Tensor:
    """The coordinates made of ``pieces``, each of shape (chains, ...)."""
    flat = [piece.reshape(len(piece), -1) for piece in pieces]
    if is_transposed(len(flat[0]), sum(piece.shape[1] for piece in flat)):
        return torch.cat([piece.T for piece in flat]).T
    return torch.cat(flat, 1)


def normal_like(coordinates: Tensor, generator: noise.Generator) -> Tensor:
    if is_transposed(*coordinates.shape):
        return noise.normal(coordinates.T.shape, coordinates, generator).T
    return noise.normal(coordinates.shape, coordinates, generator)
