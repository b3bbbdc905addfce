"""Exact Bingham draws, by Kent, Ganeiber and Mardia's (2018) angular-Gaussian envelope."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp._core.numerics.roots import apply_matrix
from torchsamp._core.random.chunks import chunk_limit
from torchsamp._core.random.noise import Generator, uniform
from torchsamp._core.random.redraw import redraw
from torchsamp.distributions._spheres._geometry import nonzero_normals

_NEWTON_STEPS = 8
# Below this size a round's time is all per-operation overhead, so extra tries cost nothing.
_ROUND_ELEMENTS = 1 << 13
_MAX_TRIES = 16


class Spectrum(NamedTuple):
    """A symmetric matrix as ``vectors @ diag(largest - gaps) @ vectors.mT``, without gradients."""

    largest: Tensor  # (..., 1)
    gaps: Tensor  # (..., d), descending to 0
    vectors: Tensor  # (..., d, d)
    saddle: Tensor  # (..., 1), the c that solves sum(1 / (c + gaps)) = 2


def decompose(matrix: Tensor) -> Spectrum:
    eigenvalues, vectors = torch.linalg.eigh(matrix.detach())
    largest = eigenvalues[..., -1:]
    gaps = (largest - eigenvalues).clamp_(max=torch.finfo(matrix.dtype).max / 4)
    # The reciprocal of the sum is concave and nearly linear, so Newton's method rises to its root.
    saddle = torch.full_like(largest, 0.5)
    for _ in range(_NEWTON_STEPS):
        terms = (saddle + gaps).reciprocal_()
        total = terms.sum(-1, keepdim=True)
        saddle += total * (total / 2 - 1) / terms.square_().sum(-1, keepdim=True)
    return Spectrum(largest, gaps, vectors, saddle)


def draw_bingham(matrix: Tensor, generator: Generator) -> Tensor:
    """One (..., d) draw from exp(x'Ax) for each symmetric (..., d, d) matrix A, unchecked."""
    return draw_from_spectrum(decompose(matrix), matrix.shape[:-2], generator)


def draw_from_spectrum(spectrum: Spectrum, shape: torch.Size, generator: Generator) -> Tensor:
    """Draws of ``shape + (d,)``, where the spectrum's batch broadcasts to ``shape``.

    In the eigenbasis the proposal is the direction of y = z / sqrt(c + gaps), for a normal z. With
    u = 2 |z|^2 / (d |y|^2), its log acceptance is (d / 2) (log u + 1 - u). That is exact for any
    positive c, and highest at the saddle.
    """
    dim, batch = spectrum.gaps.shape[-1], spectrum.gaps.shape[:-1]
    scales = (spectrum.saddle + spectrum.gaps).rsqrt_().reshape(-1, dim)
    members = torch.arange(len(scales), device=scales.device).view(batch).expand(shape).reshape(-1)

    def propose(pending: Tensor) -> tuple[Tensor, Tensor]:
        count = len(pending)
        tries = min(
            _MAX_TRIES, 1 + chunk_limit(pending.device, _ROUND_ELEMENTS) // max(1, count * dim)
        )
        noise = nonzero_normals((tries, count, dim), scales, generator)
        noise_square = noise.square().sum(-1)
        proposals = noise.mul_(scales.index_select(0, members[pending]))
        square = proposals.square().sum(-1)
        u = noise_square.div_(square).mul_(2 / dim)
        accepted = uniform(u.shape, u, generator).log_() <= u.log().add_(1 - u).mul_(dim / 2)
        proposals /= square.sqrt_()[..., None]
        if tries == 1:
            return proposals[0], accepted[0]
        found, first = accepted.max(0)
        return proposals.take_along_dim(first[None, :, None], 0)[0], found

    # However concentrated the law, the acceptance rate stays above 0.8 / sqrt(d).
    max_rounds = math.ceil(100 * math.sqrt(dim))
    draws = redraw(propose, len(members), scales.device, what="Bingham", max_rounds=max_rounds)
    return apply_matrix(spectrum.vectors, draws.view(*shape, dim))
