"""Pseudo-observations, and the pieces that every ``fit`` uses."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_values
from torchsamp._core.arguments.parameters import Placement, TensorLike, as_tensor, place
from torchsamp._core.arguments.precision import clamp_inside
from torchsamp._core.quirks.devices import has_float64
from torchsamp.stats._ranks import average_ranks

_GOLDEN = (math.sqrt(5) - 1) / 2
_SEARCH_STEPS = 32  # shrinks the interval five million times


def pseudo_observations(x: TensorLike) -> Tensor:
    r"""Data on the copula's scale, whatever their margins: each column's scaled ranks.

    .. math:: u_{ij} = \frac{\operatorname{rank}(x_{ij})}{n + 1}

    These are the inputs to ``fit``, as in
    `Genest, Ghoudi and Rivest (1995) <https://doi.org/10.1093/biomet/82.3.543>`__. Tied values
    share their average rank.

    Args:
        x: Observations of shape (..., n, d), without NaN.

    Example:
        >>> pseudo_observations([[3.0, 10.0], [1.0, 10.0], [2.0, 40.0]])
        tensor([[0.7500, 0.3750],
                [0.2500, 0.3750],
                [0.5000, 0.7500]])
    """
    dtype, device = place(x)
    data = as_tensor("x", x, None, device).detach()  # rounding to a common dtype could create ties
    if data.dim() < 2:
        raise ValueError(f"x must have shape (..., n, d), got {tuple(data.shape)}")
    check_values("x", data, ~data.isnan(), "free of NaN")
    if not data.numel():
        return data.to(dtype)
    ranks = average_ranks(data.mT).mT
    scaled = ranks.to(torch.promote_types(ranks.dtype, dtype)) / (data.shape[-2] + 1)
    return clamp_inside(scaled.to(dtype), 1.0).contiguous()


def as_observations(u: TensorLike) -> tuple[Tensor, Placement]:
    """Check (..., n, d) data to fit, and convert them to float64 where the device has it.

    A likelihood is flat at its maximum, so finding that takes the extra precision.
    """
    placement = place(u)
    wide = torch.float64 if has_float64(placement.device) else torch.float32
    data = as_tensor("u", u, wide, placement.device).detach()
    if data.dim() < 2 or min(data.shape[-2:]) < 2:
        raise ValueError(
            f"u must have shape (..., n, d) with n and d at least 2, got {tuple(data.shape)}"
        )
    check_values("u", data, (data > 0) & (data < 1), "inside (0, 1), as from pseudo_observations")
    spread = data.amax(-2) - data.amin(-2)
    check_values("the range of each column of u", spread, spread > 0, "positive")
    return data, placement


def maximise(
    function: Callable[[Tensor], Tensor], low: float, high: float, data: Tensor
) -> tuple[Tensor, Tensor]:
    """Golden-section search for each (n, d) member of ``data``.

    Returns:
        The maximiser, and whether it is an end of the interval.
    """
    # The interval runs from `near` to `far`, in either direction, with `best` at its golden cut.
    near, far = data.new_full(data.shape[:-2], low), data.new_full(data.shape[:-2], high)
    best = far.lerp(near, _GOLDEN)
    best_value = function(best)
    for _ in range(_SEARCH_STEPS):
        trial = near.lerp(far, _GOLDEN)
        value = function(trial)
        improved = value > best_value
        near, far = best.where(improved, trial), far.where(improved, near)
        best, best_value = trial.where(improved, best), value.where(improved, best_value)
    at_low, at_high = best < low + 1e-3, best > high - 1e-3
    return best.masked_fill(at_low, low).masked_fill(at_high, high), at_low | at_high
