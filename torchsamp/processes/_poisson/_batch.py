"""What all Poisson samplers share: float64 parameters, the size guard and the final rounding."""

import math

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import Shape, check_cost, check_shape, check_values
from torchsamp._core.arguments.parameters import Placement, TensorLike, as_tensor

MAX_EVENTS = 1e8


def in_float64(placement: Placement, **values: TensorLike) -> list[Tensor]:
    """The values in float64, without passing through a narrower dtype. Autocast ignores float64."""
    return [as_tensor(name, x, torch.float64, placement.device) for name, x in values.items()]


def path_masses(mass: Tensor, sample_shape: Shape, max_events: float) -> Tensor:
    """The expected count of each path, after checking their sum against ``max_events``."""
    shape = check_shape(sample_shape)
    check_cost("events on average", float(mass.sum()) * math.prod(shape), "max_events", max_events)
    return mass.expand(shape + mass.shape)


def member_index(counts: Tensor, shape: torch.Size) -> Tensor:
    """For each point, its flat position in a batch of ``shape`` that broadcasts to ``counts``."""
    if shape.numel() == 1:
        return counts.new_zeros(()).expand(int(counts.sum()))
    positions = torch.arange(shape.numel(), device=counts.device).view(shape)
    return positions.expand(counts.shape).flatten().repeat_interleave(counts.flatten())


def round_inside(
    points: Tensor, low: Tensor, high: Tensor, member: Tensor, dtype: torch.dtype
) -> Tensor:
    """Cast float64 points so that none leaves its member's range from ``low`` to ``high``."""
    largest = torch.finfo(dtype).max
    check_values("the points", points, points.abs() <= largest, f"within the range of {dtype}")
    first, last = low.to(dtype), high.to(dtype)
    first = first.where(first >= low, first.nextafter(torch.full_like(first, math.inf)))
    last = last.where(last <= high, last.nextafter(torch.full_like(last, -math.inf)))
    check_values(
        "the width of the range",
        high - low,
        (first <= last) | (low == high),
        f"enough to hold a {dtype} number (or use dtype=torch.float64)",
    )
    return points.to(dtype).clamp(first[member], last[member])
