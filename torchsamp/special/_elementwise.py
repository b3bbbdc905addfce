"""Argument handling and chunked evaluation, shared by the special functions."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsamp._core.checks import broadcast_batch, check_values
from torchsamp._core.parameters import TensorLike, as_tensor, compact, place

_CPU_CHUNK = 1 << 16  # the smallest that torch splits between two threads
_ACCELERATOR_CHUNK = 1 << 22


def prepare(**arguments: TensorLike) -> tuple[list[Tensor], torch.Size, torch.dtype]:
    """The arguments as tensors, with the shape and dtype of the result.

    The last argument, the point, keeps its precision so that no large copy is made. The parameters
    before it become float64 and lose their expanded axes.
    """
    placement = place(*arguments.values())
    *parameters, (name, point) = arguments.items()
    tensors = [as_tensor(key, value, torch.float64, placement.device) for key, value in parameters]
    is_float = isinstance(point, Tensor) and point.is_floating_point()
    tensors.append(as_tensor(name, point, None if is_float else torch.float64, placement.device))
    shape = broadcast_batch(**{key: t.shape for key, t in zip(arguments, tensors, strict=True)})
    for index, (_, value) in enumerate(parameters):
        if isinstance(value, Tensor):
            tensors[index] = compact(value).to(placement.device, torch.float64)
    return [*tensors[:-1], tensors[-1].expand(shape)], shape, placement.dtype


def check_range(name: str, values: Tensor, low: float, high: float, allowed: str) -> None:
    """Require ``low <= values <= high``, in one pass and without temporaries if that holds."""
    if values.numel():
        least, greatest = compact(values.detach()).aminmax()
        if not low <= least.item() <= greatest.item() <= high:
            values = values.double()
            check_values(name, values, (values >= low) & (values <= high), allowed)


def check_not_nan(name: str, values: Tensor) -> None:
    check_range(name, values, -math.inf, math.inf, "a number from -inf to inf")


def is_tracked(*tensors: Tensor) -> bool:
    """Whether autograd records operations on any of the tensors."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def map_chunks(function: Callable[..., Tensor], dtype: torch.dtype, *tensors: Tensor) -> Tensor:
    """Apply an elementwise float64 function in cache-sized pieces, and cast to ``dtype``.

    The last tensor has the result's shape. The others broadcast to it and are never expanded.
    """
    last = tensors[-1]
    limit = _CPU_CHUNK if last.is_cpu else _ACCELERATOR_CHUNK
    if last.numel() <= limit or is_tracked(*tensors):
        return function(*(tensor.double() for tensor in tensors)).to(dtype)
    result = torch.empty(last.shape, dtype=dtype, device=last.device)
    _fill(result, function, tensors, limit)
    return result


def _fill(
    result: Tensor, function: Callable[..., Tensor], tensors: tuple[Tensor, ...], limit: int
) -> None:
    if result.numel() < 2 * limit:
        result.copy_(function(*(tensor.double() for tensor in tensors)))
        return
    axis = next(axis for axis in range(-result.dim(), 0) if result.shape[axis] > 1)
    size = result.shape[axis]
    count = min(size, result.numel() // limit)
    for piece in range(count):
        start, stop = size * piece // count, size * (piece + 1) // count
        cut = functools.partial(_narrow, axis=axis, start=start, length=stop - start)
        _fill(cut(result), function, tuple(map(cut, tensors)), limit)


def _narrow(tensor: Tensor, axis: int, start: int, length: int) -> Tensor:
    is_broadcast = tensor.dim() < -axis or tensor.shape[axis] == 1
    return tensor if is_broadcast else tensor.narrow(axis, start, length)
