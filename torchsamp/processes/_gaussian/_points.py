"""The points that a process is evaluated at: their checks, repeats and grids."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_finite
from torchsamp._core.arguments.parameters import (
    Placement,
    TensorLike,
    as_tensor,
    place,
    warn_if_merged,
)
from torchsamp._core.arguments.precision import widened
from torchsamp._core.quirks.devices import has_float64


def as_wide(name: str, value: TensorLike, like: Tensor | Placement) -> Tensor:
    """``value`` in float64 where the device has it. Python numbers keep all their digits."""
    dtype = torch.float64 if has_float64(like.device) else torch.float32
    return as_tensor(name, value, dtype, like.device)


def as_points(name: str, x: TensorLike, placement: Placement, dim: int | None = None) -> Tensor:
    """Times or locations as wide (n, d) points.

    Lists are first rounded to the working dtype, so that they equal a tensor of the same numbers.
    """
    given = placement.tensor(name, x)
    points = given[:, None] if given.dim() == 1 else given
    if points.dim() != 2 or points.shape[1] == 0 or dim not in (None, points.shape[1]):
        wanted = {None: "(n,) or (n, d)", 1: "(n,) or (n, 1)"}.get(dim, f"(n, {dim})")
        raise ValueError(f"{name} must have shape {wanted}, got {tuple(given.shape)}")
    if not _is_floating(x):  # float32 would merge large integers, such as timestamps
        points = as_wide(name, x, placement).view(points.shape)
    elif isinstance(x, (list, tuple)):
        warn_if_merged(name, x, given)
    check_finite(name, points)
    return widened(points)


def warn_if_rounded_onto_data(x: TensorLike, observed: TensorLike, placement: Placement) -> None:
    """Warn if rounding two lists would make a point equal to an observed one that differs."""
    if all(isinstance(each, (list, tuple)) and _is_floating(each) for each in (x, observed)):
        pair = [as_tensor("x", each, torch.float64, "cpu").flatten() for each in (x, observed)]
        both = torch.cat(pair)
        warn_if_merged("x with the observed points", both.tolist(), both.to(placement.working))


def _is_floating(x: TensorLike) -> bool:
    if isinstance(x, Tensor):
        return x.is_floating_point()
    return as_tensor("x", x, None, "cpu").is_floating_point()


def rounding_of(x: TensorLike, placement: Placement) -> float:
    """The relative rounding error that the coordinates ``x`` may carry."""
    if not _is_floating(x):
        return 0.0
    own = placement if isinstance(x, (list, tuple)) else place(x, device=placement.device)
    return torch.finfo(own.working).eps


def call_foreign(name: str, function: Callable[..., Any], *points: Tensor) -> Tensor:
    """Call a user's kernel or mean in float64 or, if its own tensors refuse that, in float32."""

    def call(*arguments: Tensor) -> Tensor:
        result = function(*arguments)
        if hasattr(result, "to_dense"):  # GPyTorch's lazy operators
            result = result.to_dense()
        return as_tensor(f"the result of {name}", result, None, points[0].device)

    try:
        result = call(*points)
    except RuntimeError:
        result = call(*(each.float() for each in points))
    check_finite(f"the result of {name}", result)
    return result if result.dtype == torch.float32 else widened(result)


def deviation(variance: Tensor) -> Tensor:
    """The square root, with gradient 0 in place of infinity where ``variance`` is not positive."""
    positive = variance > 0
    return variance.where(positive, 1).sqrt() * positive


def distinct(points: Tensor) -> tuple[Tensor, Tensor]:
    """The different points in ascending order, and the index of each given point among them."""
    keys = points.detach()
    if points.shape[1] == 1:
        unique, index = keys[:, 0].unique(return_inverse=True)
    else:
        unique, index = keys.unique(dim=0, return_inverse=True)
    if not points.requires_grad:
        return unique.view(-1, points.shape[1]), index
    rows = torch.arange(len(points), device=points.device)
    first = index.new_zeros(len(unique)).scatter_reduce_(0, index, rows, "amin", include_self=False)
    return points[first], index


class Grid(NamedTuple):
    """A regular grid, and the row-major index of each point among its nodes."""

    sizes: list[int]
    steps: list[float]
    nodes: Tensor


def find_grid(points: Tensor, rounding: float) -> Grid | None:
    """The grid that the points fill, in any order, up to the relative error ``rounding``."""
    sizes, steps, index = [], [], points.new_zeros(len(points), dtype=torch.int64)
    for column in points.detach().unbind(1):
        ordered = column if (column.diff() >= 0).all() else column.unique()
        low, high = ordered[0].item(), ordered[-1].item()
        tolerance = 2 * max(rounding, torch.finfo(points.dtype).eps) * max(-low, high)
        gaps = int((ordered.diff() > tolerance).sum())
        if gaps == 0 and high > low:
            return None
        step = (high - low) / gaps if gaps else 1.0
        position = (column - low) / step
        nearest = position.round()
        if (position - nearest).abs_().max() > min(tolerance / step, 0.25):
            return None
        sizes.append(gaps + 1)
        steps.append(step)
        index = index * (gaps + 1) + nearest.long()
    return Grid(sizes, steps, index) if math.prod(sizes) <= 4 * len(points) else None
