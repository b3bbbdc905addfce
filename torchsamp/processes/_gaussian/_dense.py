"""Draws from a root of the full covariance matrix."""

import math

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_cost
from torchsamp._core.arguments.parameters import Placement
from torchsamp._core.numerics.roots import check_symmetric, eigen_root
from torchsamp._core.random import noise
from torchsamp.processes._gaussian._kernels import Kernel
from torchsamp.processes._gaussian._plans import Plan
from torchsamp.processes._gaussian._points import distinct

_NAME = "the kernel's covariance"


def gram(kernel: Kernel, points: Tensor, diagonal: Tensor, max_elements: float) -> Tensor:
    """The covariance matrix of the points, with ``diagonal`` added."""
    entries = f"entries in a dense covariance on {len(points):,} points"
    check_cost(entries, len(points) ** 2, "max_elements", max_elements)
    matrix = kernel._matrix(points, points)
    if len(points) and not kernel._builtin_parts():
        check_symmetric(_NAME, matrix)
    return matrix.diagonal_scatter(matrix.diagonal() + diagonal.to(matrix.dtype))


def try_cholesky(matrix: Tensor, variance: Tensor | None = None) -> Tensor | None:
    """The Cholesky factor, or ``None`` if it fails or a pivot is within rounding of 0.

    Rounding is measured against ``variance``, by default the matrix's diagonal.
    """
    factor, info = torch.linalg.cholesky_ex(matrix)
    floor = pivot_floor(matrix.diagonal() if variance is None else variance)
    return None if info or (factor.diagonal().square() <= floor).any() else factor


def pivot_floor(variance: Tensor) -> Tensor:
    return 8 * math.sqrt(len(variance)) * torch.finfo(variance.dtype).eps * variance.detach()


def posterior_root(matrix: Tensor, variance: Tensor, error: float) -> Tensor:
    """A root of a posterior covariance that is accurate to ``error`` times the prior variance."""
    eigenvalues, vectors = torch.linalg.eigh(matrix.detach())
    is_rounding = (eigenvalues < 0) & (eigenvalues >= -error * variance.detach().max())
    clipped = matrix - (vectors * eigenvalues.where(is_rounding, 0)) @ vectors.mT
    is_random = matrix.diagonal() > pivot_floor(variance)  # the data fix the other points exactly
    scale = variance.detach().max().to(matrix.dtype).expand(len(matrix))
    return eigen_root(_NAME, clipped, scale) * is_random[:, None]


def plan_dense(
    kernel: Kernel,
    points: Tensor,
    nugget: Tensor,
    method: str,
    placement: Placement,
    max_elements: float,
) -> Plan:
    """A plan for (count, n) draws by "cholesky", "eigen", or "auto" for the first that works."""
    index: Tensor | slice = slice(None)
    if nugget == 0 and (points.shape[1] == 1 or len(points) ** 2 <= max_elements):
        points, index = distinct(points)  # so that repeated points get the very same value
    matrix = gram(kernel, points, nugget, max_elements)
    root = None if method == "eigen" else try_cholesky(matrix)
    if root is None and method == "cholesky":
        raise ValueError(
            f"method='cholesky' needs a positive definite covariance, but this one is not in "
            f"{matrix.dtype}; use method='eigen' or set a nugget"
        )
    if root is None:
        root = eigen_root(_NAME, matrix)
    return plan_by_root(root.to(placement.working), index)


def plan_by_root(root: Tensor, index: Tensor | slice) -> Plan:
    return lambda count, generator: (noise.normal((count, len(root)), root, generator) @ root.mT)[
        :, index
    ]
