"""Matrix roots, and products and solves with them that do not copy a root for every draw."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import (
    broadcast_batch,
    check_finite,
    check_square,
    check_values,
)
from torchsamp._core.quirks.eager import can_branch_on, is_traced
from torchsamp._core.quirks.gradients import first_order_only


class Root(NamedTuple):
    """A square ``factor`` with ``factor @ factor.mT`` equal to a positive semidefinite matrix."""

    factor: Tensor
    definite: bool  # whether every member is positive definite, and so has its Cholesky factor

    def tril(self, name: str) -> Tensor:
        """The Cholesky factor, which densities and inverses need."""
        if not self.definite:
            raise ValueError(
                f"{name} must be positive definite for this, but is singular in {self.factor.dtype}"
            )
        return self.factor


def symmetrize(matrix: Tensor) -> Tensor:
    return matrix / 2 + matrix.mT / 2


def check_symmetric(name: str, matrix: Tensor) -> None:
    """Require a finite square matrix that is symmetric up to rounding."""
    check_square(name, matrix)
    matrix = matrix.detach()
    check_finite(name, matrix)
    scale = matrix.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    gap = (matrix - matrix.mT).abs_()
    # Loose enough for a float32 inverse, also one that was converted to float64 afterwards.
    allowed = (scale[..., None] * scale[..., None, :]).add_(matrix.abs()).mul_(1e-3)
    check_values(f"{name} must be symmetric: its gap to its transpose", gap, gap <= allowed, "0")


def check_tril(name: str, tril: Tensor) -> None:
    check_finite(name, tril)
    upper, diagonal = tril.triu(1), tril.diagonal(dim1=-2, dim2=-1)
    check_values(name, upper, upper == 0, "0 above the diagonal")
    check_values(name, diagonal, diagonal > 0, "positive on the diagonal")


def given_tril(name: str, tril: Tensor, *, validate: bool = True) -> Tensor:
    """A Cholesky factor that the caller supplies."""
    if validate:
        check_tril(name, tril)
    return tril.tril()  # so that no gradient pushes a learned factor off its triangle


def cholesky(name: str, matrix: Tensor, *, validate: bool = True) -> Tensor:
    """The Cholesky factor of a matrix that has to be positive definite."""
    check_square(name, matrix)
    if validate:
        check_symmetric(name, matrix)
    factor, info = torch.linalg.cholesky_ex(matrix)
    if validate and info.any():
        smallest = torch.linalg.eigvalsh(matrix.detach()).min().item()
        raise ValueError(
            f"{name} must be positive definite in {matrix.dtype}, got an eigenvalue {smallest:.4g}"
        )
    return factor


def inverse_cholesky(name: str, matrix: Tensor, *, validate: bool = True) -> Tensor:
    """The Cholesky factor of the inverse of ``matrix``, without forming that inverse."""
    check_square(name, matrix)
    upper = cholesky(name, matrix.flip(-2, -1), validate=validate).flip(-2, -1)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.solve_triangular(upper.mT, identity, upper=False)


def matrix_root(name: str, matrix: Tensor, *, validate: bool = True) -> Root:
    """Cholesky's root or, if any member is singular to rounding, the eigen root. Adds no jitter.

    Under a trace that cannot branch on values, a member without a Cholesky factor gets NaN.
    """
    check_square(name, matrix)
    if validate:
        check_symmetric(name, matrix)
    factor, info = torch.linalg.cholesky_ex(matrix)
    if is_traced() and not can_branch_on(info):
        return Root(factor.where((info == 0)[..., None, None], math.nan), True)
    if not info.any() and _is_clear_of_singular(matrix.detach(), factor.detach()):
        return Root(factor, True)
    return Root(eigen_root(name, matrix), False)


def _is_clear_of_singular(matrix: Tensor, factor: Tensor) -> bool:
    """Whether the correlation's smallest eigenvalue exceeds rounding.

    Cholesky succeeds on about half of all singular matrices, with a pivot made of rounding errors.
    """
    scale = matrix.diagonal(dim1=-2, dim2=-1).sqrt()
    if (factor.diagonal(dim1=-2, dim2=-1) > scale / 2).all():
        return True
    # One step of inverse iteration, in O(d^2), from a start orthogonal to no usual null vector.
    start = torch.arange(1, scale.shape[-1] + 1, dtype=scale.dtype, device=scale.device).sin()
    half = torch.linalg.solve_triangular(factor, (scale * start)[..., None], upper=False)
    whole = torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0] * scale
    smallest = half.square().sum((-2, -1)) / whole.square().sum(-1)
    return bool((smallest > 3 * torch.finfo(scale.dtype).eps).all())


def eigen_root(name: str, matrix: Tensor, variance: Tensor | None = None) -> Tensor:
    """A root of a semidefinite matrix; eigenvalues within rounding of 0 count as 0.

    Args:
        name: Names the matrix if it has a clearly negative eigenvalue.
        matrix: Symmetric, of shape (..., d, d).
        variance: The (..., d) scale that its rounding errors are relative to, if not its own
            diagonal: for a posterior covariance, the prior's diagonal.
    """
    if variance is None:
        variance = matrix.diagonal(dim1=-2, dim2=-1)
    # Scaled to a correlation, so that a small variance is not mistaken for a large one's rounding.
    scale = variance.detach().abs().sqrt()
    divisor = scale.where(scale > 0, 1)
    scaled = symmetrize(matrix) / divisor[..., None] / divisor[..., None, :]
    eigenvalues, vectors = torch.linalg.eigh(scaled.detach())
    largest = eigenvalues[..., -1:].clamp(min=1)
    rounding = math.sqrt(matrix.shape[-1]) * torch.finfo(matrix.dtype).eps * largest
    if not (eigenvalues >= -32 * rounding).all():
        smallest = torch.linalg.eigvalsh(matrix.detach()).min().item()
        raise ValueError(f"{name} must be positive semidefinite, got an eigenvalue {smallest:.4g}")
    roots = eigenvalues.where(eigenvalues > 2 * rounding, 0).sqrt()
    return scale[..., None] * _SymmetricRoot.apply(scaled, roots, vectors)


class _SymmetricRoot(torch.autograd.Function):
    """The square root, with a gradient that is finite where eigenvalues repeat, unlike eigh's."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, roots: Tensor, vectors: Tensor) -> Tensor:
        ctx.save_for_backward(matrix, roots, vectors)
        return (vectors * roots[..., None, :]) @ vectors.mT

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        matrix, roots, vectors = ctx.saved_tensors
        sums = roots[..., None] + roots[..., None, :]
        rotated = vectors.mT @ grad @ vectors / sums.where(sums > 0, math.inf)
        gradient = vectors @ rotated @ vectors.mT
        return first_order_only("the root of a singular matrix", gradient, matrix), None, None


def half_log_det(tril: Tensor) -> Tensor:
    """Half the log determinant of ``tril @ tril.mT``."""
    return tril.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def apply_matrix(matrix: Tensor, vectors: Tensor) -> Tensor:
    """``matrix @ v`` for (..., m, n) matrices and (..., n) vectors whose batches broadcast."""
    if matrix.dim() == 2:
        return vectors @ matrix.mT
    return torch.einsum("...ij,...j->...i", matrix, vectors)


def solve_tril(tril: Tensor, vectors: Tensor) -> Tensor:
    """``tril^-1 v`` for (..., d, d) factors and (..., d) vectors whose batches broadcast."""
    batch, size = broadcast_batch(matrix=tril.shape[:-2], value=vectors.shape[:-1]), tril.shape[-1]
    own = (1,) * (len(batch) + 2 - tril.dim()) + tuple(tril.shape[:-2])
    # The axes along which one factor is shared become the columns of a single solve.
    shared = [axis for axis, length in enumerate(own) if length == 1]
    kept = [length for length in own if length != 1]
    last = list(range(len(kept), len(batch)))
    moved = vectors.expand(*batch, size).movedim(shared, last)
    columns = moved.reshape(*kept, math.prod([batch[axis] for axis in shared]), size).mT
    solved = torch.linalg.solve_triangular(tril.reshape(*kept, size, size), columns, upper=False)
    return solved.mT.reshape(moved.shape).movedim(last, shared)
