"""The random triangular factor of Bartlett's decomposition."""

import torch
from torch import Tensor

from torchsamp._core.gamma import gamma_factors
from torchsamp._core.noise import Generator, normal

_BATCH_INNERMOST_FROM = 256  # matrices
_SHARE_NOISE_FROM = 4096  # entries


def draw_bartlett(
    half_df: Tensor, shape: torch.Size, generator: Generator, floor: float, tiny_size: int
) -> Tensor:
    """Lower-triangular matrices with chi draws on the diagonal and standard normals below it.

    Args:
        half_df: Half the degrees of freedom of each diagonal entry, of shape (..., d).
        shape: How many matrices to draw; ``half_df`` broadcasts to ``shape + (d,)``.
        generator: The source of randomness.
        floor: Stands in for diagonal entries that would underflow.
        tiny_size: The largest d at which a large batch is stored with the batch innermost.
    """
    size, count = half_df.shape[-1], shape.numel()
    if size <= tiny_size and count >= _BATCH_INNERMOST_FROM:
        factors = half_df.new_zeros(size, size, *shape)
        rows, columns = torch.tril_indices(size, size, -1, device=half_df.device)
        noise = normal((len(rows), *shape), half_df, generator)
        factors.flatten(0, 1).index_copy_(0, rows * size + columns, noise)
        factors = factors.movedim((0, 1), (-2, -1))
        leading = half_df.expand(*shape, size).movedim(-1, 0)
        chi = _draw_chi(leading, leading.shape, generator, floor).movedim(0, -1)
    else:
        factors = _draw_upper(half_df, shape, generator).mT
        chi = _draw_chi(half_df, (*shape, size), generator, floor)
    factors.diagonal(0, -2, -1).copy_(chi)
    return factors


def _draw_upper(half_df: Tensor, shape: torch.Size, generator: Generator) -> Tensor:
    size, count = half_df.shape[-1], shape.numel()
    if count < 2 or count * size * size < _SHARE_NOISE_FROM:
        return normal((*shape, size, size), half_df, generator).triu_()
    # Normals are the main cost, so each square of them supplies two triangles.
    noise = normal((count - count // 2, size, size), half_df, generator)
    upper = noise.new_empty(count, size, size)
    upper[: len(noise)] = noise
    upper[len(noise) :] = noise[: count // 2].mT
    return upper.triu_().view(*shape, size, size)


def _draw_chi(
    half_df: Tensor, shape: tuple[int, ...], generator: Generator, floor: float
) -> Tensor:
    draws, log_boost = gamma_factors(half_df, shape, generator)
    chi = (draws + draws).sqrt_()
    # Halving the exponent reaches draws whose squares underflow.
    return chi if log_boost is None else (chi * (log_boost / 2).exp()).clamp(min=floor)
