"""Shifting and scaling, where the standard form may overflow although the law's values do not."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsamp._core.arguments.precision import widened
from torchsamp._core.quirks.eager import can_read


def widen_on_overflow(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """``function(*tensors)``, in float64 unless a first try shows that nothing overflows."""
    if all(can_read(tensor) for tensor in tensors):
        result = function(*tensors)
        if result.dtype == torch.float64 or result.detach().sum().isfinite():
            return result
    return function(*map(widened, tensors))


def map_finite(function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """Apply an increasing affine map, skipping infinities, which would make its gradients NaN."""
    if not torch.is_grad_enabled() or (can_read(points) and points.detach().sum().isfinite()):
        return function(points)
    is_end = points.isinf()
    return points.detach().where(is_end, function(points.masked_fill(is_end, 0)))
