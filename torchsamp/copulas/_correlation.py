"""Checks of correlation matrices, and repair of invalid ones that come from rank correlations."""

import warnings

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_square, check_values
from torchsamp._core.arguments.parameters import Placement, TensorLike
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.numerics.roots import check_symmetric, matrix_root, symmetrize
from torchsamp._core.quirks.gradients import bounded

_ROUNDING = 1e-3
_REPAIRED_EIGENVALUE = 1e-4  # large enough for a density to exist in float32 too


def as_correlation(name: str, value: TensorLike, placement: Placement, validate: bool) -> Tensor:
    """A symmetric matrix with a unit diagonal; a single number stands for a 2 x 2 one."""
    matrix = placement.tensor(name, value)
    if matrix.dim() == 0:
        matrix = matrix.expand(2, 2).masked_fill(_diagonal_mask(2, matrix), 1)
    check_square(name, matrix)
    if validate:
        check_values(name, matrix, matrix.abs() <= 1 + _ROUNDING, "from -1 to 1")
        check_symmetric(name, matrix)
        diagonal = matrix.diagonal(dim1=-2, dim2=-1)
        check_values(name, diagonal, diagonal >= 1 - _ROUNDING, "1 on the diagonal")
    return _normalise(matrix)


def checked_or_repaired(name: str, correlation: Tensor, repair: bool) -> Tensor:
    """Check the ``correlation`` computed from the rank correlations in the argument ``name``.

    An invalid one is repaired if ``repair`` is set, and raises otherwise.
    """
    try:
        with no_autocast(correlation.device):
            matrix_root(f"the correlation that {name} maps to", correlation.detach())
    except ValueError as error:
        if not repair:
            raise ValueError(f"{error}; pass repair=True to use a valid one nearby") from None
        return made_definite(correlation)
    return correlation


def made_definite(correlation: Tensor) -> Tensor:
    """Raise small eigenvalues and rescale (Rebonato and Jäckel, 2000), with a warning if needed."""
    with no_autocast(correlation.device):
        values, vectors = torch.linalg.eigh(correlation.detach())
        lift = (_REPAIRED_EIGENVALUE - values).clamp(min=0)
        if not lift.any():
            return correlation
        repaired = _normalise(correlation + (vectors * lift[..., None, :]) @ vectors.mT)
    warnings.warn(
        f"the correlation matrix had an eigenvalue {values.min().item():.4g} and was repaired; "
        f"entries moved by up to {(repaired - correlation).abs().max().item():.3g}",
        RuntimeWarning,
        stacklevel=3,
    )
    return repaired


def _normalise(matrix: Tensor) -> Tensor:
    scale = matrix.diagonal(dim1=-2, dim2=-1).rsqrt()
    scaled = symmetrize(matrix) * (scale[..., None] * scale[..., None, :])
    return bounded(scaled, -1, 1).masked_fill(_diagonal_mask(matrix.shape[-1], matrix), 1)


def _diagonal_mask(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=torch.bool, device=like.device)
