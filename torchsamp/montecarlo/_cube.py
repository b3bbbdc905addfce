"""Points in the open unit cube, and the maps that turn them into draws from a distribution."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    HalfCauchy,
    HalfNormal,
    Independent,
    MultivariateNormal,
    TransformedDistribution,
)
from torch.quasirandom import SobolEngine

from torchsamp._core.arguments.checks import check_int
from torchsamp._core.arguments.parameters import Placement
from torchsamp._core.numerics.roots import apply_matrix
from torchsamp._core.random.noise import Generator, integers

# Points are the midpoints of 2^bits cells: never 0 or 1, and 1 - u and 2 u - 1 are exact.
_BITS = {torch.float32: 23, torch.float64: 52}


def _midpoints(cells: Tensor, dtype: torch.dtype, bits: int) -> Tensor:
    return (cells >> (bits - _BITS[dtype])).to(dtype).add_(0.5).mul_(2.0 ** -_BITS[dtype])


def antithetic_points(
    pairs: int, step: int, dimension: int, placement: Placement, generator: Generator
) -> Iterator[Tensor]:
    """Chunks of shape (at most step, 2, dimension), which pair u with 1 - u."""
    bits = _BITS[placement.working]
    for start in range(0, pairs, step):
        shape = (min(step, pairs - start), dimension)
        cells = integers(bits, shape, placement.device, generator)
        points = _midpoints(cells, placement.working, bits)
        yield torch.stack([points, 1 - points], 1)


def sobol_points(
    length: int,
    step: int,
    scrambles: int,
    dimension: int,
    placement: Placement,
    generator: Generator,
) -> Iterator[Tensor]:
    """Chunks of shape (at most step, scrambles, dimension) of independently scrambled sequences.

    Each has a random linear scramble and digital shift (Matousek, 1998). We take only the direction
    numbers from torch, because its engine takes no generator, runs on the CPU, stops at 30 bits,
    can return 0, and rounds to 1 in float32.
    """
    check_int("the dimension of Sobol points", dimension, 1, SobolEngine.MAXDIM)
    check_int("num_draws per Sobol scramble", length, 1, 1 << SobolEngine.MAXBIT)
    bits, depth, device = _BITS[torch.float64], (length - 1).bit_length(), placement.device

    def random_bits(count: int) -> Tensor:
        return integers(count, (scrambles, dimension), device, generator)

    unscrambled = SobolEngine(dimension).sobolstate.T[:depth, None].to(device)
    shift = random_bits(bits)
    directions = shift.new_zeros(depth, scrambles, dimension)
    # The first `depth` directions are 0 after `depth` binary digits, so only those are scrambled.
    for digit in range(depth):
        lower_bits = bits - 1 - digit
        column = random_bits(lower_bits) | (1 << lower_bits)
        directions ^= column * ((unscrambled >> (SobolEngine.MAXBIT - 1 - digit)) & 1)

    # Point i is the XOR of the directions that the bits of i select. So every chunk is the first
    # block, XORed with the directions that the chunk's start selects.
    block = shift[None]
    for direction in directions[: step.bit_length() - 1]:
        block = torch.cat([block, block ^ direction])
    for start in range(0, length, len(block)):
        offset = torch.zeros_like(shift)
        for digit in range(depth):
            if start >> digit & 1:
                offset ^= directions[digit]
        yield _midpoints(block[: length - start] ^ offset, placement.working, bits)


def cube_shape(law: Distribution) -> torch.Size:
    """The shape of the uniform numbers that make one draw."""
    if isinstance(law, (Independent, TransformedDistribution)):
        return cube_shape(law.base_dist)
    return law.batch_shape + law.event_shape


def from_cube(law: Distribution, levels: Tensor) -> Tensor:
    """Draws from ``law``, given uniform ``levels`` of shape ``(n,) + cube_shape(law)``."""
    if isinstance(law, Independent):
        return from_cube(law.base_dist, levels)
    if isinstance(law, (HalfNormal, HalfCauchy)):
        # abs() over the whole base would map u and 1 - u to the same point. Use the lower half of
        # the base, where the levels need no rounding.
        return from_cube(law.base_dist, (1 - levels) / 2).abs()
    if isinstance(law, TransformedDistribution):
        points = from_cube(law.base_dist, levels)
        for transform in law.transforms:
            points = transform(points)
        return points
    try:
        if isinstance(law, MultivariateNormal):
            normal = torch.special.ndtri(levels)
            return law.loc + apply_matrix(law.scale_tril.to(normal.dtype), normal)
        return law.icdf(levels)
    except NotImplementedError:
        raise ValueError(
            "antithetic and Sobol points need a distribution with an icdf, a MultivariateNormal, "
            f"or a transform of one, got {type(law).__name__}; use method='independent'"
        ) from None
