"""The source of every draw: bits, integers, and uniform, exponential, normal and gamma noise.

A large request on the CPU is split into chunks, which are drawn on every core. torch's transforms
for exponentials and float64 normals are not vectorised, so those are made from uniforms here.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp._core.arguments.parameters import Placement
from torchsamp._core.numerics.roots import apply_matrix
from torchsamp._core.quirks import private
from torchsamp._core.quirks.eager import can_read, eager, is_traced
from torchsamp._core.random.chunks import CHUNK_ELEMENTS, draw_in_chunks
from torchsamp._core.random.streams import Stream, can_split

Generator = torch.Generator | None

_VECTORISE_FROM = 2048
_SPLIT_FROM = 8 * CHUNK_ELEMENTS  # below this, waking the threads costs as much as they save
_SPLIT_AGAIN_FROM = 16 * CHUNK_ELEMENTS  # inside a chunk; only a single huge draw is this large
_MANY_ROWS = 4096
_PACKED_WIDTH = 24
# Other devices draw 16 bits at a time. Before torch 2.13, MPS draws every integer in 32 bits.
_DRAWS_64_BITS = ("cpu", "cuda")


def words(shape: Sequence[int], device: torch.device, generator: Generator) -> Tensor:
    """int64 draws whose 64 bits are all random."""
    if _should_split(shape, device, generator):
        return _split(words, shape, device, device, generator)
    if isinstance(generator, Stream) and 0 not in shape:
        bits = generator.bits.bit_generator.random_raw(tuple(shape))
        return torch.from_numpy(bits.view(np.int64))
    if device.type not in _DRAWS_64_BITS:
        quarters = torch.empty(4 * math.prod(shape), dtype=torch.int16, device=device)
        quarters.random_(-(2**15), 2**15, generator=generator)
        return quarters.view(torch.int64).view(tuple(shape))
    bits64 = torch.empty(tuple(shape), dtype=torch.int64, device=device)
    return bits64.random_(-(2**63), None, generator=generator)


@eager
def random_bytes(shape: Sequence[int], device: torch.device, generator: Generator) -> Tensor:
    """Uniform uint8 draws. torch's own spend 32 bits on each."""
    size = math.prod(shape)
    return words(((size + 7) // 8,), device, generator).view(torch.uint8)[:size].view(tuple(shape))


def integers(bits: int, shape: Sequence[int], device: torch.device, generator: Generator) -> Tensor:
    """Uniform int64 draws below ``2**bits``, for at most 62 bits."""
    is_too_wide = bits > 16 and device.type not in _DRAWS_64_BITS
    if is_too_wide and is_traced():  # a tracer cannot view quarters as words
        high = integers(bits - 16, shape, device, generator)
        return (high << 16) | integers(16, shape, device, generator)
    if is_too_wide or isinstance(generator, Stream) or _should_split(shape, device, generator):
        return words(shape, device, generator).bitwise_and_((1 << bits) - 1)
    return torch.randint(1 << bits, tuple(shape), device=device, **_keyword(generator))


def uniform(shape: Sequence[int], like: Tensor | Placement, generator: Generator) -> Tensor:
    """Uniform draws strictly inside (0, 1), reaching down to 2^-32 in float32, 2^-64 in float64.

    ``torch.rand`` returns 0 once in 2^24 float32 draws, and nothing between that and 6e-8.
    """
    if _should_split(shape, like.device, generator):
        return _split(uniform, shape, like, like.device, generator)
    dtype, size = _working(like), math.prod(shape)
    single, largest = dtype == torch.float32, 1 - torch.finfo(dtype).eps / 2
    if is_traced():  # a tracer can neither fill in place nor view as another dtype
        count = 31 if single else 62
        draws = integers(count, shape, like.device, generator).to(dtype)
        return ((draws + 0.5) / 2**count).clamp(max=largest)
    if single:
        bits = words(((size + 1) // 2,), like.device, generator).view(torch.int32)[:size]
    else:
        bits = words((size,), like.device, generator)
    bits &= torch.iinfo(bits.dtype).max
    # Convert in place, since a second buffer would push the first out of the cache.
    draws, step = bits.view(dtype).copy_(bits), 2.0 ** (-31 if single else -63)
    torch.add(draws.new_full((), step / 2), draws, alpha=step, out=draws)
    return draws.clamp_(max=largest).view(tuple(shape))


def exponential(shape: Sequence[int], like: Tensor | Placement, generator: Generator) -> Tensor:
    """Positive, finite Exp(1) draws."""
    if _should_split(shape, like.device, generator):
        return _split(exponential, shape, like, like.device, generator)
    return uniform(shape, like, generator).log_().neg_()


def normal(shape: Sequence[int], like: Tensor | Placement, generator: Generator) -> Tensor:
    """Standard normal draws. In float32 they are torch's: within 5.8, and 0 about once in 2^23."""
    device = like.device
    if _should_split(shape, device, generator):
        return _split(normal, shape, like, device, generator)
    dtype, size = _working(like), math.prod(shape)
    if dtype == torch.float32 or device.type != "cpu" or is_traced() or size < _VECTORISE_FROM:
        return torch.randn(tuple(shape), dtype=dtype, device=device, **_keyword(generator))
    pairs = uniform((2, (size + 1) // 2), like, generator)
    radius = pairs[0].log().mul_(-2).sqrt_()
    angle = pairs[1].mul_(2 * math.pi)
    torch.cos(angle, out=pairs[0])
    angle.sin_()
    return pairs.mul_(radius).view(-1)[:size].view(tuple(shape))


def plain_gamma(concentration: Tensor, generator: Generator) -> Tensor:
    """torch's serial sampler, for a few draws. It underflows for small concentrations."""
    return private.standard_gamma(concentration, generator=generator)


def correlated_normal(factor: Tensor, shape: Sequence[int], generator: Generator) -> Tensor:
    """``factor @ z`` for standard normal z; ``shape`` ends with the square factor's batch."""
    size, rows = factor.shape[-1], math.prod(shape)
    if factor.dim() > 2 or not can_read(factor) or rows < _MANY_ROWS:
        return apply_matrix(factor, normal((*shape, size), factor, generator))
    # BLAS is slow on short rows, so several draws go through one block-diagonal factor.
    count = math.gcd(rows, 2 ** max(0, int(math.log2(_PACKED_WIDTH / size))))
    blocks = torch.block_diag(*[factor.mT] * count)
    return (normal((rows // count, count * size), factor, generator) @ blocks).view(*shape, size)


def _should_split(shape: Sequence[int], device: torch.device, generator: Generator) -> bool:
    size = math.prod(shape)
    # Comparing a symbolic size would specialise the graph to it.
    if torch.compiler.is_dynamo_compiling() or not isinstance(size, int) or size < _SPLIT_FROM:
        return False
    return (size >= _SPLIT_AGAIN_FROM or not isinstance(generator, Stream)) and can_split(device)


def _split(
    noise: Callable[[Sequence[int], Any, Generator], Tensor],
    shape: Sequence[int],
    like: Any,
    device: torch.device,
    generator: Generator,
) -> Tensor:
    return draw_in_chunks(lambda part, own: noise(part, like, own), shape, 1, device, generator)


def _keyword(generator: Generator) -> dict[str, Any]:
    """Leaves out ``generator=None``, since even that stops the compiler from varying a size."""
    return {} if generator is None else {"generator": generator}


def _working(like: Tensor | Placement) -> torch.dtype:
    return torch.float64 if like.dtype == torch.float64 else torch.float32
