"""Circulant embedding: a stationary field on a grid is a corner of a periodic one.

Dietrich and Newsam (1997), Fast and exact simulation of stationary Gaussian processes through
circulant embedding of the covariance matrix.
"""

import math

import torch
from torch import Tensor

from torchsamp._core.arguments.parameters import Placement
from torchsamp._core.random import noise
from torchsamp._core.random.chunks import chunk_limit, draw_in_chunks
from torchsamp.processes._gaussian._kernels import Kernel
from torchsamp.processes._gaussian._plans import Plan
from torchsamp.processes._gaussian._points import Grid, deviation

# Negative eigenvalues within this many eps of 0, relative to the largest, are the FFT's rounding.
_FFT_ERROR_IN_EPS = 16
_GROWTH = 1.4


def embed(kernel: Kernel, grid: Grid, like: Tensor, max_cells: float) -> Tensor | None:
    """The eigenvalues of the first valid embedding of at most ``max_cells``, if there is one.

    They are even along each axis, so only those from 0 to half the period are returned.
    """
    # Pad by a tenth to leave room for the taper, which often saves a second, larger attempt.
    halves = [_fast_size(size - 1 + size // 10) for size in grid.sizes]
    while math.prod(max(1, 2 * half) for half in halves) <= max_cells:
        table = _lag_table(kernel, halves, grid.steps, like)
        eigenvalues = _valid_spectrum(table)
        if eigenvalues is None:
            eigenvalues = _valid_spectrum(_tapered(table, grid.sizes))
        if eigenvalues is not None:
            return eigenvalues
        # Pad only the axes on which the kernel is still largest at the edge of the table.
        edges = [
            table.select(axis, -1).max().item() if half else -1 for axis, half in enumerate(halves)
        ]
        halves = [
            _fast_size(math.ceil(_GROWTH * half)) if edge >= max(edges) / 100 else half
            for half, edge in zip(halves, edges, strict=True)
        ]
    return None


def plan_circulant(eigenvalues: Tensor, grid: Grid, placement: Placement) -> Plan:
    """A plan for (count, n) draws at the grid's points."""
    cells = math.prod(max(1, 2 * size - 2) for size in eigenvalues.shape)
    root = deviation(eigenvalues / cells).to(placement.working)
    for axis in range(root.dim()):
        root = _mirrored(root, axis)

    def draw(shape: torch.Size, generator: noise.Generator) -> Tensor:
        field = noise.normal((*shape, *root.shape), placement, generator).mul_(root)
        if not shape.numel():  # the FFT refuses an empty batch
            return field.flatten(1).gather(1, grid.nodes.expand(0, -1))
        field = torch.fft.rfft(field)[..., : grid.sizes[-1]]
        for axis, size in enumerate(grid.sizes[:-1], 1):
            field = torch.fft.fft(field, dim=axis).narrow(axis, 0, size)
        # The Hartley transform, which needs one real normal per cell.
        return (field.real + field.imag).flatten(1).gather(1, grid.nodes.expand(*shape, -1))

    return lambda count, generator: draw_in_chunks(
        draw, (count,), cells, placement.device, generator
    )


def _fast_size(size: int) -> int:
    """The least fast FFT size from ``size`` on: a power of two times a small product of 3 and 5."""
    if size == 0:
        return 0
    return min(odd << ((size - 1) // odd).bit_length() for odd in (1, 3, 5, 9, 15, 25, 27, 45))


def _lag_table(kernel: Kernel, halves: list[int], steps: list[float], like: Tensor) -> Tensor:
    """The covariance at lags of 0 to ``halves`` steps along each axis."""
    first, *others = (
        step * torch.arange(half + 1, dtype=like.dtype, device=like.device)
        for half, step in zip(halves, steps, strict=True)
    )
    rows = max(1, chunk_limit(like.device, 1 << 16) // math.prod(map(len, others)))
    origin = like.new_zeros(1, len(halves))
    parts = [
        kernel._matrix(origin, torch.cartesian_prod(part, *others).view(-1, len(halves)))
        for part in first.split(rows)
    ]
    return torch.cat(parts, 1).view([half + 1 for half in halves])


def _tapered(table: Tensor, sizes: list[int]) -> Tensor:
    """Fade the lags that the grid does not use smoothly to 0.

    The kink where a plain embedding wraps around is what makes its eigenvalues negative, so this
    often needs far less padding.
    """
    for axis, size in enumerate(sizes):
        length = table.shape[axis]
        if length > size:
            lags = torch.arange(length, dtype=table.dtype, device=table.device)
            along = ((lags - (size - 1)) / (length - size)).clamp(0, 1)
            window = (1 / along - 1 / (1 - along)).sigmoid()
            table = table * window.view(-1, *[1] * (table.dim() - axis - 1))
    return table


def _valid_spectrum(table: Tensor) -> Tensor | None:
    for axis in range(table.dim()):
        lines = table.movedim(axis, -1)
        step = max(1, chunk_limit(table.device) // lines.shape[-1])
        parts = lines.reshape(-1, lines.shape[-1]).split(step)
        parts = tuple(torch.fft.rfft(_mirrored(part, 1)).real.contiguous() for part in parts)
        table = torch.cat(parts).view(lines.shape).movedim(-1, axis)
    smallest, largest = table.detach().aminmax()
    return (
        table if smallest >= -_FFT_ERROR_IN_EPS * torch.finfo(table.dtype).eps * largest else None
    )


def _mirrored(half: Tensor, axis: int) -> Tensor:
    """The whole period of an even sequence."""
    inner = half.shape[axis] - 2
    return torch.cat([half, half.narrow(axis, 1, inner).flip(axis)], axis) if inner > 0 else half
