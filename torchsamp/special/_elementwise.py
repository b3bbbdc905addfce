"""Argument handling and chunked evaluation, shared by the special functions."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import broadcast_batch, check_values
from torchsamp._core.arguments.parameters import TensorLike, as_tensor, compact, place
from torchsamp._core.arguments.precision import as_float64
from torchsamp._core.quirks.eager import can_branch_on, is_traced
from torchsamp._core.random.workers import is_in_job

_CPU_CHUNK = 1 << 16  # the smallest size that torch splits between two threads
_WORKER_CHUNK = 1 << 18  # beside other workers, fewer operations matter more than the cache
_ACCELERATOR_CHUNK = 1 << 22


def prepare(**arguments: TensorLike) -> tuple[list[Tensor], torch.dtype]:
    """The arguments as tensors, and the dtype of the result.

    The last argument, the point, is expanded to the result's shape, and the parameters before it
    lose their expanded axes. Tensors keep their dtype, so that no large copy is made.
    """
    placement = place(*arguments.values())
    tensors = {}
    for name, value in arguments.items():
        is_float = isinstance(value, Tensor) and value.is_floating_point()
        tensors[name] = as_tensor(
            name, value, None if is_float else torch.float64, placement.device
        )
    shape = broadcast_batch(**{name: tensor.shape for name, tensor in tensors.items()})
    *parameters, point = tensors.values()
    return [*map(compact, parameters), point.expand(shape)], placement.dtype


def check_range(name: str, values: Tensor, low: float, high: float, allowed: str) -> None:
    """Require ``low <= values <= high``, in one pass and without temporaries if that holds."""
    if values.numel() and can_branch_on(values):
        least, greatest = compact(values.detach()).aminmax()
        if not low <= least.item() <= greatest.item() <= high:
            values = as_float64(values)
            check_values(name, values, (values >= low) & (values <= high), allowed)


def check_not_nan(name: str, values: Tensor) -> None:
    check_range(name, values, -math.inf, math.inf, "a number from -inf to inf")


def map_chunks(function: Callable[..., Tensor], dtype: torch.dtype, *tensors: Tensor) -> Tensor:
    """Apply an elementwise float64 function in cache-sized pieces, and cast to ``dtype``.

    The last tensor has the result's shape. The others broadcast to it and are never expanded.
    """
    if is_traced() or tensors[-1].numel() < 2 * _chunk_size(tensors[-1]):
        return _call(function, dtype, tensors)
    return _Chunked.apply(function, dtype, *tensors)


def _call(function: Callable[..., Tensor], dtype: torch.dtype, tensors: Sequence[Tensor]) -> Tensor:
    return function(*map(as_float64, tensors)).to(dtype)


class _Chunked(torch.autograd.Function):
    """Saves only its inputs, to bound memory. The backward pass evaluates each piece again."""

    @staticmethod
    def forward(function: Callable[..., Tensor], dtype: torch.dtype, *tensors: Tensor) -> Tensor:
        result = tensors[-1].new_empty(tensors[-1].shape, dtype=dtype)
        for *inputs, output in _split([*tensors, result]):
            output.copy_(_call(function, torch.float64, inputs))
        return result

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.function, _, *tensors = inputs
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        tensors, create_graph = ctx.saved_tensors, torch.is_grad_enabled()
        needed = [index for index, needs in enumerate(ctx.needs_input_grad[2:]) if needs]
        totals = {index: torch.zeros_like(tensors[index]) for index in needed}
        for *piece, piece_grad in _split([*tensors, *totals.values(), grad]):
            inputs, outputs = piece[: len(tensors)], piece[len(tensors) :]
            with torch.enable_grad():
                for index in needed:  # a node of its own, in case one tensor is passed twice
                    tensor = inputs[index]
                    is_linked = create_graph and tensor.requires_grad
                    inputs[index] = (
                        tensor.clone() if is_linked else tensor.detach().requires_grad_()
                    )
                value = _call(ctx.function, grad.dtype, inputs)
            sources = [inputs[index] for index in needed]
            parts = torch.autograd.grad(value, sources, piece_grad, create_graph=create_graph)
            for output, part in zip(outputs, parts, strict=True):
                output.add_(part)
        return None, None, *(totals.get(index) for index in range(len(tensors)))


def _chunk_size(tensor: Tensor) -> int:
    if not tensor.is_cpu:
        return _ACCELERATOR_CHUNK
    return _WORKER_CHUNK if is_in_job() else _CPU_CHUNK


def _split(tensors: list[Tensor]) -> Iterator[list[Tensor]]:
    """Matching views of tensors that broadcast to the last, of one to two chunks each."""
    last = tensors[-1]
    chunks = last.numel() // _chunk_size(last)
    if chunks < 2:
        yield tensors
        return
    axis = next(axis for axis in range(-last.dim(), 0) if last.shape[axis] > 1)
    size = last.shape[axis]
    count = min(size, chunks)
    for piece in range(count):
        start, stop = size * piece // count, size * (piece + 1) // count
        yield from _split([_narrow(tensor, axis, start, stop - start) for tensor in tensors])


def _narrow(tensor: Tensor, axis: int, start: int, length: int) -> Tensor:
    is_broadcast = tensor.dim() < -axis or tensor.shape[axis] == 1
    return tensor if is_broadcast else tensor.narrow(axis, start, length)
