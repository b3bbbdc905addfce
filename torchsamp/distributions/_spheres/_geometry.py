"""The unit sphere: its area, its constraint and uniform points on it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsamp._core.arguments.checks import check_values
from torchsamp._core.arguments.parameters import Placement
from torchsamp._core.random.noise import Generator, normal

_LENGTH_TOLERANCE = 0.01  # admits a vector that was normalised in bfloat16
_NUDGE = 1e-18  # changes no non-zero float32 draw, and its square is still a normal number


class _UnitSphere(constraints.Constraint):
    """Vectors of length 1, up to rounding."""

    event_dim = 1

    def check(self, value: Tensor) -> Tensor:
        return (length(value) - 1).abs() <= _LENGTH_TOLERANCE


unit_sphere = _UnitSphere()


def length(vectors: Tensor, keepdim: bool = False) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=keepdim)


def check_unit(name: str, vectors: Tensor) -> None:
    check_values(f"the length of {name}", length(vectors), unit_sphere.check(vectors), "1")


def log_sphere_area(dim: int) -> float:
    """The log area of the unit sphere in R^dim. In one dimension the area is 2, for two points."""
    return math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)


def nonzero_normals(shape: Sequence[int], like: Tensor | Placement, generator: Generator) -> Tensor:
    """Standard normal vectors along the last axis, safe to divide by their length.

    A float32 draw is exactly 0 once in about 2^23, and Box-Muller makes those zeros in pairs.
    """
    draws = normal(shape, like, generator)
    draws[..., -1].add_(_NUDGE)
    return draws


def directions(shape: Sequence[int], like: Tensor | Placement, generator: Generator) -> Tensor:
    """Uniform unit vectors along the last axis of ``shape``."""
    draws = nonzero_normals(shape, like, generator)
    return draws.div_(length(draws, keepdim=True))
