"""Estimates the linear map that makes the target look like a standard normal.

A ``scale`` is a square root of a covariance, (d, d), or its diagonal, (d,). Each estimate is made
in the coordinates that the last one whitens, so float32 copes with very unequal scales.
"""

import torch
from torch import Tensor

from torchsamp._core.arguments.precision import widened

_OUTLYING = 50  # times the median squared distance
_RIDGE = 1e-3
_LEAST_RIDGE_UNIT = 1e-3  # times the points' variance, for gradients that hardly vary
# A chain lags if it is below the median by this many spreads, and by this and the dimension more.
_LAG_SPREADS, _LAG_MARGIN = 6, 5
_SPREAD_LEVELS = 0.5, 0.9


def times(rows: Tensor, scale: Tensor) -> Tensor:
    """``scale @ row`` for each row."""
    if scale.dim() == 1:
        return rows * scale
    return rows @ scale.T if rows.is_contiguous() else (scale @ rows.T).T  # keeps the memory order


def inverse(scale: Tensor) -> Tensor:
    return 1 / scale if scale.dim() == 1 else torch.linalg.inv(widened(scale)).to(scale.dtype)


def median_row(rows: Tensor) -> Tensor:
    """Each column's lower median. In deterministic mode CUDA refuses ``median`` along an axis."""
    return rows.kthvalue((len(rows) + 1) // 2, 0).values


def is_ordinary(squared_distance: Tensor) -> Tensor:
    typical = squared_distance.nanmedian()
    return (squared_distance <= _OUTLYING * typical) | (typical == 0)


def is_lagging(log_density: Tensor, size: int) -> Tensor:
    """Which log densities lie far below most, in ``size`` dimensions."""
    median, upper = (
        log_density.kthvalue(int(q * len(log_density)) + 1).values for q in _SPREAD_LEVELS
    )
    # Measure the spread above the median, so that stragglers cannot inflate it.
    return log_density < median - _LAG_SPREADS * (upper - median) - size - _LAG_MARGIN


def bulk(points: Tensor, log_density: Tensor, gradients: Tensor | None) -> Tensor:
    """Which whitened points belong with the majority, rather than to a straggler."""
    keep = ~is_lagging(log_density, points.shape[1])
    for values in [points] if gradients is None else [points, gradients]:
        keep &= is_ordinary((values - median_row(values)).square().sum(1))
    return keep


def from_spread(points: Tensor, dense: bool, weight: float, prior: float) -> Tensor:
    """The points' scale, shrunk towards the isotropic ``prior`` by ``1 - weight``."""
    return _power(_covariance(points, dense, weight, (1 - weight) * prior**2), 0.5)


def from_gradients(points: Tensor, gradients: Tensor, dense: bool) -> Tensor:
    """The scale of the geometric mean of cov(points) and the inverse of cov(gradients).

    This minimises the Fisher divergence from a standard normal. For a normal target it is right
    from any points that span the space, so the chains need not have converged.
    """
    # One ridge for both, so that a direction without data keeps its scale.
    sizes = torch.stack([values.var(0).median() for values in (points, gradients)])
    ridge = float(sizes.sqrt().prod().clamp(min=_LEAST_RIDGE_UNIT * sizes[0].clamp(max=1)))
    ridge *= _RIDGE + (points.shape[1] if dense else 1) / len(points)
    spread, curvature = (_covariance(values, dense, 1, ridge) for values in (points, gradients))
    if not dense:
        return (spread / curvature) ** 0.25
    root = _power(spread, 0.5)
    return root @ _power(root @ curvature @ root, -0.25)


def _covariance(values: Tensor, dense: bool, weight: float, ridge: float) -> Tensor:
    centred = widened(values) - widened(values).mean(0)
    if not dense:
        return weight * centred.square().mean(0) + ridge
    covariance = centred.T @ centred * (weight / len(values))
    covariance.diagonal().add_(ridge)
    return covariance


def _power(matrix: Tensor, exponent: float) -> Tensor:
    if matrix.dim() == 1 or not matrix.isfinite().all():
        return matrix**exponent
    values, vectors = torch.linalg.eigh(matrix)
    values = values.clamp(min=values[-1] * torch.finfo(values.dtype).eps)
    return vectors * values**exponent @ vectors.T
