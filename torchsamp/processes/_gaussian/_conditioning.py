"""Observations, factorised for conditioning."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchsamp._core.quirks.eager import is_traced
from torchsamp._core.random.chunks import chunk_limit
from torchsamp.processes._gaussian._dense import gram, pivot_floor, try_cholesky
from torchsamp.processes._gaussian._kernels import Kernel

# How far a path may miss a redundant observation, relative to the data's scale.
_MAX_MISFIT = 1e-4
# An observation is redundant if the others explain all but this share of its variance.
_MIN_UNEXPLAINED = 1e-13


class Evidence(NamedTuple):
    """The observations that carry information, with the Cholesky factor of their covariance."""

    points: Tensor
    residuals: Tensor  # the values less the prior mean
    noise: Tensor
    tril: Tensor
    gain: float  # by how much conditioning can magnify an error in the prior's values
    eps: float  # the rounding of the kernel's values

    def weights(self, prior: Tensor | float = 0.0) -> Tensor:
        """The (count, m) kernel weights that move ``prior``, a draw of the data, onto the data."""
        return torch.cholesky_solve(torch.atleast_2d(self.residuals - prior).mT, self.tril).mT

    def explained(self, kernel: Kernel, points: Tensor) -> Tensor:
        """V such that the data lower the covariance of ``points`` by ``V.mT @ V``."""
        cross = kernel._matrix(self.points, points).to(self.tril.dtype)
        return torch.linalg.solve_triangular(self.tril, cross, upper=False)

    def explained_variance(self, kernel: Kernel, points: Tensor) -> Tensor:
        """The diagonal of ``V.mT @ V`` for the V of `explained`, a few points at a time."""

        def of_part(part: Tensor) -> Tensor:
            return self.explained(kernel, part).square().sum(0)

        parts = points.split(max(256, chunk_limit(points.device) // max(1, len(self.points))))
        if len(parts) > 1 and torch.is_grad_enabled() and not is_traced():
            # Recompute in backward, so as not to keep all covariances of points with observations.
            return torch.cat([checkpoint(of_part, part, use_reentrant=False) for part in parts])
        return torch.cat([of_part(part) for part in parts])


def kernel_sum(kernel: Kernel, centres: Tensor, weights: Tensor, points: Tensor) -> Tensor:
    """``weights @ k(centres, points)``, without holding that whole matrix."""
    parts = points.split(max(1, chunk_limit(points.device) // max(1, len(centres))))
    return torch.cat([weights @ kernel._matrix(centres, x).to(weights.dtype) for x in parts], -1)


def factorise(
    kernel: Kernel,
    points: Tensor,
    residuals: Tensor,
    noise: Tensor,
    nugget: Tensor,
    max_elements: float,
) -> Evidence:
    """Factorise without jitter. Observations that the others determine are checked and dropped."""
    matrix = gram(kernel, points, noise + nugget, max_elements)
    tril, eps = try_cholesky(matrix), torch.finfo(matrix.dtype).eps
    # Every pivot can be well above rounding while an eigenvalue is not, so check the gain too.
    if tril is not None and (gain := _error_gain(tril)) ** 2 * _MIN_UNEXPLAINED < 1:
        return Evidence(points, residuals, noise, tril.to(points.dtype), gain, eps)
    kept, variance = _informative_indices(matrix.detach()), matrix.detach().diagonal()
    matrix = matrix.to(points.dtype)
    tril = torch.linalg.cholesky(matrix[kept][:, kept])
    evidence = Evidence(points[kept], residuals[kept], noise[kept], tril, _error_gain(tril), eps)
    misfit = (evidence.weights()[0] @ matrix[kept] - residuals).abs().index_fill(0, kept, 0)
    misfit = misfit.detach()
    if (misfit > _MAX_MISFIT * (residuals.abs().max() + variance.max().sqrt())).any():
        raise ValueError(
            f"y must be values that a path of this kernel can take, but the other observations "
            f"fix y[{misfit.argmax()}] and miss it by {misfit.max():.3g}; give noise above "
            f"{_variance_floor(variance).max():.1g}"
        )
    return evidence


def _error_gain(tril: Tensor) -> float:
    """The correlation's smallest eigenvalue to the power -1/2, by inverse iteration."""
    if not len(tril):
        return 1.0
    tril = tril.detach() / tril.detach().norm(dim=1, keepdim=True)
    vector = torch.arange(1, len(tril) + 1, dtype=tril.dtype, device=tril.device).square().sin()
    for _ in range(3):
        vector = torch.cholesky_solve((vector / vector.norm()).view(-1, 1), tril)
    return vector.norm().sqrt().item()


def _variance_floor(variance: Tensor) -> Tensor:
    return (4 * pivot_floor(variance)).maximum(_MIN_UNEXPLAINED * variance)


def _informative_indices(matrix: Tensor) -> Tensor:
    """The pivots of a Cholesky factorisation that takes the least explained point first."""
    unexplained = matrix.diagonal().clone()
    floor, rows, kept = _variance_floor(unexplained), torch.empty_like(matrix), []
    for rank in range(len(matrix)):
        pivot = int(unexplained.where(unexplained > floor, 0).argmax())
        if unexplained[pivot] <= floor[pivot]:
            break
        rows[rank] = (matrix[pivot] - rows[:rank, pivot] @ rows[:rank]) / unexplained[pivot].sqrt()
        unexplained -= rows[rank].square()
        unexplained[pivot] = 0
        kept.append(pivot)
    remainder = matrix - rows[: len(kept)].mT @ rows[: len(kept)]
    if remainder.abs().max() > matrix.diagonal().max() * torch.finfo(unexplained.dtype).eps ** 0.5:
        raise ValueError(
            f"the kernel's covariance must be positive semidefinite, got an eigenvalue "
            f"{torch.linalg.eigvalsh(matrix)[0]:.4g}"
        )
    return torch.tensor(kept, dtype=torch.int64, device=matrix.device)
