"""Turns numbers, lists, arrays and tensors into parameters of one dtype on one device."""

import functools
import itertools
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp._core.arguments.arrays import is_array_like, to_array
from torchsamp._core.arguments.precision import working_dtype
from torchsamp._core.quirks.devices import require_float64
from torchsamp._core.quirks.eager import is_traced

TensorLike = Tensor | np.ndarray | float | Sequence[Any]
Device = torch.device | str | int | None


class Placement(NamedTuple):
    """The dtype and device of a result."""

    dtype: torch.dtype
    device: torch.device

    @property
    def working(self) -> torch.dtype:
        """The dtype to compute in."""
        return working_dtype(self.dtype)

    def tensor(self, name: str, value: TensorLike) -> Tensor:
        """``value`` on the device, in the working dtype, keeping its gradient."""
        return as_tensor(name, value, self.working, self.device)


def as_tensor(name: str, value: TensorLike, dtype: torch.dtype | None, device: Device) -> Tensor:
    """Convert real numbers in any container. Without a ``dtype``, integers stay integers."""
    if type(value) is Tensor and (value.dtype, value.device, value.layout) == (
        dtype,
        device,
        torch.strided,
    ):
        return value
    if dtype is torch.float64 and isinstance(device, torch.device):
        require_float64(device)
    if isinstance(value, (list, tuple)) and any(isinstance(item, Tensor) for item in value):
        items = [as_tensor(name, item, dtype, device) for item in value]
        if len({item.shape for item in items}) == 1:
            return torch.stack(items)  # torch.tensor would cut their gradients
    elif isinstance(value, Tensor):
        if value.layout != torch.strided:
            raise TypeError(f"{name} must be a dense tensor, got {value.layout}; use .to_dense()")
        if not value.is_complex():
            return value.to(device=device, dtype=dtype)
    elif isinstance(value, (int, float)):
        if isinstance(device, torch.device) and device.type != "cpu" and not is_traced():
            # Fill on the device, since a copy from the CPU would wait for it.
            number = torch.tensor(value, dtype=dtype, device="cpu")  # rounds, even to infinity
            return torch.full((), number.item(), dtype=number.dtype, device=device)
        return torch.tensor(value, dtype=dtype, device=device)
    elif torch.compiler.is_compiling() and isinstance(value, (list, tuple)):
        return torch.tensor(value, dtype=dtype, device=device)
    else:
        # The copy also takes read-only and reversed arrays, which torch does not.
        array = np.array(to_array(name, value), order="C")
        return torch.from_numpy(array).to(dtype=dtype, device=_resolve(device))
    raise TypeError(f"{name} must be real numbers of a regular shape, got {value!r:.80}")


def warn_if_merged(name: str, value: TensorLike, rounded: Tensor) -> None:
    """Warn if rounding to float32 merges distinct times, places or observations."""
    has_floats = value.is_floating_point() if isinstance(value, Tensor) else _float_dtype(value)
    if has_floats or rounded.dtype == torch.float64 or rounded.numel() < 2 or is_traced():
        return  # whoever made an array of floats has chosen its precision
    exact = as_tensor(name, value, torch.float64, "cpu").detach().flatten()
    narrow = exact.to(rounded.dtype)
    if not exact.equal(narrow.double()):
        given, kept = len(exact.unique()), len(narrow.unique())
        if kept < given:
            warn_of_coarseness(
                f"{name} has {given} distinct values, of which {rounded.dtype} keeps {kept} apart"
            )


def warn_of_coarseness(problem: str) -> None:
    names = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())
    )
    ours = itertools.takewhile(lambda name: name.startswith(("torchsamp.", "torch.")), names)
    message = f"{problem}; pass a float64 array or tensor, or subtract an offset"
    warnings.warn(message, RuntimeWarning, stacklevel=1 + len(list(ours)))


def place(*values: Any, dtype: torch.dtype | None = None, device: Device = None) -> Placement:
    """A result's dtype and device: those asked for, else its inputs', else torch's defaults."""
    items = [
        item for value in values for item in (value if type(value) in (list, tuple) else [value])
    ]
    tensors = [item for item in items if isinstance(item, Tensor)]
    if dtype is None:
        dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
        if len(tensors) < len(items):
            others = [item for item in items if not isinstance(item, _NOT_ARRAYS)]
            dtypes += [each for each in map(_float_dtype, others) if each is not None]
        dtype = functools.reduce(torch.promote_types, dtypes or [torch.get_default_dtype()])
    elif not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
        raise TypeError(f"dtype must be a floating-point torch.dtype, got {dtype!r}")
    if device is None and tensors:
        # As in torch, a scalar on the CPU may join tensors anywhere.
        devices = {tensor.device for tensor in tensors if tensor.dim() or not tensor.is_cpu}
        if len(devices) > 1:
            raise ValueError(f"arguments must be on one device, got {sorted(map(str, devices))}")
        device = devices.pop() if devices else tensors[0].device
    return Placement(dtype, _resolve(device))


def as_parameters(
    *, dtype: torch.dtype | None = None, device: Device = None, **values: TensorLike
) -> tuple[list[Tensor], Placement]:
    """The named values as tensors to compute with, and where their result goes."""
    given: list[Any] = [*values.values()]
    if dtype is None and device is None and not is_traced() and _are_ready(given):
        # The general route takes as long as a single draw.
        return given, Placement(given[0].dtype, given[0].device)
    placement = place(*given, dtype=dtype, device=device)
    return [placement.tensor(name, value) for name, value in values.items()], placement


def compact(values: Tensor, event_dims: int = 0) -> Tensor:
    """Undo ``expand`` on the batch axes, so that work on a parameter is done once."""
    if values.requires_grad or is_traced():  # each copy may need its own gradient
        return values
    for axis in range(values.dim() - event_dims):
        if values.stride(axis) == 0 and values.shape[axis] > 1:
            values = values.narrow(axis, 0, 1)
    return values


def _are_ready(values: list[Any]) -> bool:
    """Whether they are dense CPU tensors that share a working dtype."""
    dtype = values[0].dtype if values and type(values[0]) is Tensor else None
    for value in values:
        if not (type(value) is Tensor and value.dtype is dtype and value.is_cpu):
            return False
        if value.layout is not torch.strided:
            return False
    return dtype is torch.float32 or dtype is torch.float64


def _float_dtype(value: Any) -> torch.dtype | None:
    """The dtype of an array of floats in any container; None for anything else."""
    if isinstance(value, (list, tuple)):
        return _float_dtype(value[0]) if value else None
    if isinstance(value, Tensor) or not is_array_like(value):
        return None
    try:
        is_plain = type(value) is np.ndarray and value.dtype.kind != "O"
        dtype = value.dtype if is_plain else to_array("", value).dtype
    except (TypeError, ValueError):  # `as_tensor` reports it, with the argument's name
        return None
    return _FLOATS_BY_SIZE.get(dtype.itemsize, torch.float64) if dtype.kind == "f" else None


def _resolve(device: Device) -> torch.device:
    return device if isinstance(device, torch.device) else torch.empty(0, device=device).device


_NOT_ARRAYS = (Tensor, float, int, type(None))
_FLOATS_BY_SIZE = {2: torch.float16, 4: torch.float32}
