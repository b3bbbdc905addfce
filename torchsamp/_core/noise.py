"""Uniform, exponential and normal noise, in float32 or float64.

torch's CPU generator is serial, and so are its transforms for exponentials and float64 normals.
Large draws here take raw bits from it and transform them with vectorised, threaded operations.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.chunks import CHUNK_ELEMENTS
from torchsamp._core.eager import can_read, eager, is_traced
from torchsamp._core.parameters import Placement
from torchsamp._core.roots import apply_matrix

Generator = torch.Generator | None

_VECTORISE_FROM = 2048
_MANY_ROWS = 4096
_PACKED_WIDTH = 24


def uniform(shape: Sequence[int], like: Tensor | Placement, generator: Generator) -> Tensor:
    """Uniform draws strictly inside (0, 1), reaching down to 2^-32 in float32, 2^-64 in float64.

    ``torch.rand`` returns 0 once in 2^24 float32 draws, and nothing between that and 6e-8.
    """
    dtype, size = _working(like), math.prod(shape)
    single = dtype == torch.float32
    if is_traced():  # which can neither fill in place nor view as another dtype
        count = 2 ** (31 if single else 62)
        options: dict[str, Any] = {} if generator is None else {"generator": generator}
        draws = torch.randint(count, tuple(shape), device=like.device, **options).to(dtype)
        return ((draws + 0.5) / count).clamp(max=1 - torch.finfo(dtype).eps / 2)
    if single:
        bits = random_bytes((4 * size,), like.device, generator).view(torch.int32)
        bits &= 2**31 - 1
    else:
        bits = torch.empty(size, dtype=torch.int64, device=like.device)
        bits.random_(generator=generator)
    # Converted where they are, since a second buffer would push the first out of the cache.
    draws, step = bits.view(dtype).copy_(bits), 2.0 ** (-31 if single else -63)
    torch.add(draws.new_full((), step / 2), draws, alpha=step, out=draws)
    return draws.clamp_(max=1 - torch.finfo(dtype).eps / 2).view(tuple(shape))


@eager
def random_bytes(shape: Sequence[int], device: torch.device, generator: Generator) -> Tensor:
    """Uniform uint8 draws. torch's own spend 32 bits on each."""
    size = math.prod(shape)
    words = torch.empty((size + 7) // 8, dtype=torch.int64, device=device)
    words.random_(-(2**63), None, generator=generator)
    return words.view(torch.uint8)[:size].view(tuple(shape))


def exponential(shape: Sequence[int], like: Tensor | Placement, generator: Generator) -> Tensor:
    """Positive, finite Exp(1) draws."""
    return uniform(shape, like, generator).log_().neg_()


def normal(shape: Sequence[int], like: Tensor | Placement, generator: Generator) -> Tensor:
    """Standard normal draws. Like torch's own, float32 ones are exactly 0 about once in 2^23."""
    dtype, size = _working(like), math.prod(shape)
    if dtype == torch.float32 or like.device.type != "cpu" or is_traced() or size < _VECTORISE_FROM:
        if generator is None:  # with that keyword, even as None, a compiled size cannot change
            return torch.randn(tuple(shape), dtype=dtype, device=like.device)
        return torch.randn(tuple(shape), dtype=dtype, device=like.device, generator=generator)
    pairs = uniform((2, (size + 1) // 2), like, generator)
    radius = pairs[0].log().mul_(-2).sqrt_()
    angle = pairs[1].mul_(2 * math.pi)
    torch.cos(angle, out=pairs[0])
    angle.sin_()
    return pairs.mul_(radius).view(-1)[:size].view(tuple(shape))


def correlated_normal(factor: Tensor, shape: Sequence[int], generator: Generator) -> Tensor:
    """``factor @ z`` for standard normal z; ``shape`` ends with the square factor's batch."""
    size, rows = factor.shape[-1], math.prod(shape)
    if factor.dim() > 2 or not can_read(factor) or rows < _MANY_ROWS:
        return apply_matrix(factor, normal((*shape, size), factor, generator))
    # BLAS is slow on short rows, so several draws go through one block-diagonal factor.
    count = math.gcd(rows, 2 ** max(0, int(math.log2(_PACKED_WIDTH / size))))
    blocks, width = torch.block_diag(*[factor.mT] * count), count * size
    if blocks.requires_grad:
        return (normal((rows // count, width), factor, generator) @ blocks).view(*shape, size)
    # Piece by piece, because the page faults of a second large buffer cost more than the product.
    draws = factor.new_empty(*shape, size)
    for piece in draws.view(-1, width).split(max(_MANY_ROWS, CHUNK_ELEMENTS // width)):
        torch.mm(normal(piece.shape, factor, generator), blocks, out=piece)
    return draws


def _working(like: Tensor | Placement) -> torch.dtype:
    return torch.float64 if like.dtype == torch.float64 else torch.float32
