"""Random Fourier features, and the sampled functions made of them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp._core.arguments.parameters import Placement, TensorLike, place
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.random import noise
from torchsamp._core.random.chunks import chunk_limit
from torchsamp.processes._gaussian._conditioning import kernel_sum
from torchsamp.processes._gaussian._kernels import Kernel
from torchsamp.processes._gaussian._points import as_points, deviation


class Waves(NamedTuple):
    """Sums of cosines. Each path has its own frequencies, so that paths are independent."""

    frequencies: Tensor  # (count, features, d)
    phases: Tensor  # (count, features, 1)
    amplitudes: Tensor  # (count, 1, features)

    def at(self, points: Tensor) -> Tensor:
        """The (count, n) values at (n, d) or (count, n, d) points."""
        count, features, _ = self.frequencies.shape
        points = points.expand(count, *points.shape[-2:])
        columns = max(1, chunk_limit(points.device) // features)
        rows = max(1, columns // max(1, points.shape[1]))
        blocks = []
        for *waves, own in zip(*(each.split(rows) for each in (*self, points)), strict=True):
            frequencies, phases, amplitudes = waves
            angles = (phases.baddbmm(frequencies, part.mT) for part in own.split(columns, 1))
            blocks.append(torch.cat([amplitudes @ angle.cos() for angle in angles], 2))
        return torch.cat(blocks)[:, 0]


def draw_waves(
    kernel: Kernel, count: int, features: int, dim: int, like: Tensor, generator: noise.Generator
) -> Waves:
    frequencies, power = kernel._spectrum((count, features, dim), like, generator)
    phases = 2 * math.pi * noise.uniform((count, features, 1), like, generator)
    # With a Rayleigh amplitude and a uniform phase, one cosine has the law of a sine plus a cosine
    # with normal weights.
    squares = noise.exponential((count, features), like, generator) * power * (2 / features)
    return Waves(frequencies, phases, deviation(squares)[:, None])


class SampledFunctions:
    """Approximate paths that can be evaluated and differentiated anywhere.

    `GaussianProcess.sample_functions` makes them; its docstring has an example.

    Attributes:
        sample_shape: How many functions there are.
    """

    def __init__(
        self,
        sample_shape: torch.Size,
        placement: Placement,
        mean: Callable[[Tensor], Tensor],
        waves: Waves,
        update: tuple[Kernel, Tensor, Tensor] | None,
    ) -> None:
        self.sample_shape, self._placement = sample_shape, placement
        self._mean, self._waves, self._update = mean, waves, update

    def __call__(self, x: TensorLike) -> Tensor:
        """The values, of shape ``sample_shape + (n,)``.

        Args:
            x: (n,) times or (n, d) locations for all functions, or ``sample_shape + (n, d)``
                locations that give each function its own.
        """
        own = torch.empty((), dtype=self._placement.dtype, device=self._placement.device)
        placement = place(x, own)
        count, _, dim = self._waves.frequencies.shape
        given = placement.tensor("x", x)
        separate = given.dim() > 2
        if separate and given.shape[:-2] != self.sample_shape:
            raise ValueError(
                f"x must have shape (n, {dim}), or that after the sample_shape "
                f"{tuple(self.sample_shape)}, got {tuple(given.shape)}"
            )
        points = as_points("x", given.flatten(0, -2) if separate else x, placement, dim)
        with no_autocast(placement.device):
            if separate:
                values = self._at_separate_points(points.view(count, given.shape[-2], dim))
            else:
                values = self._at(points)
        return values.view(*self.sample_shape, values.shape[1]).to(placement.dtype)

    def _at(self, points: Tensor) -> Tensor:
        values = self._waves.at(points) + self._mean(points)
        return values + kernel_sum(*self._update, points) if self._update else values

    def _at_separate_points(self, points: Tensor) -> Tensor:
        flat = points.flatten(0, 1)
        values = self._waves.at(points) + self._mean(flat).view(points.shape[:2])
        if self._update is None:
            return values
        kernel, centres, weights = self._update
        cross = kernel._matrix(flat, centres).view(*values.shape, len(centres))
        return values + (cross @ weights[..., None])[..., 0]
