"""The precision rule: half inputs and calls under autocast compute in float32 and cast last."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.quirks.devices import has_float64, require_float64
from torchsamp._core.quirks.eager import is_traced


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    return dtype if dtype is torch.float32 else torch.promote_types(dtype, torch.float32)


def is_half(values: Tensor) -> bool:
    return values.dtype.itemsize < 4


def is_autocasting(device: torch.device) -> bool:
    kind = device.type
    return kind != "meta" and torch.is_autocast_enabled(kind)


def no_autocast(device: torch.device) -> AbstractContextManager[Any]:
    return torch.autocast(device.type, enabled=False) if is_autocasting(device) else nullcontext()


def clamped(values: Tensor, low: float, high: float, *, overwrite: bool) -> Tensor:
    """With ``overwrite``, in place where autograd allows it: a copy costs more than the clamp."""
    in_place = overwrite and not (values.requires_grad or is_traced())
    return values.clamp_(low, high) if in_place else values.clamp(low, high)


def clamp_inside(values: Tensor, upper: float | None = None, *, overwrite: bool = False) -> Tensor:
    """Move values that rounded to 0, or to ``upper``, to the nearest usable number inside."""
    info = torch.finfo(values.dtype)
    # float16's smallest normal number, 6e-5, is too common a draw to serve as the floor.
    floor = 2.0**-24 if values.dtype == torch.float16 else info.tiny
    ceiling = info.max if upper is None else upper * (1 - info.eps / 2)
    return clamped(values, floor, ceiling, overwrite=overwrite)


def cast(values: Tensor, dtype: torch.dtype) -> Tensor:
    """``values.to(dtype)``, which takes microseconds even when it has nothing to do."""
    return values if values.dtype == dtype else values.to(dtype)


def cast_positive(
    draws: Tensor, dtype: torch.dtype, upper: float | None = None, *, overwrite: bool = False
) -> Tensor:
    """Cast draws, keeping them strictly between 0 and ``upper``."""
    return clamp_inside(cast(draws, dtype), upper, overwrite=overwrite)


def cast_finite(draws: Tensor, dtype: torch.dtype, *, overwrite: bool = False) -> Tensor:
    """Cast draws, with the largest finite numbers in place of an overflow."""
    largest = torch.finfo(dtype).max
    return clamped(cast(draws, dtype), -largest, largest, overwrite=overwrite)


def widened(values: Tensor) -> Tensor:
    """In float64 where the device has it, for terms that are large and cancel."""
    return values.double() if has_float64(values.device) else values


def as_float64(values: Tensor) -> Tensor:
    """For work that float32 cannot do."""
    require_float64(values.device)
    return values.double()


def added(draws: Tensor, shift: Tensor) -> Tensor:
    """``draws + shift`` for fresh draws: in place, unless vmap may have batched only the shift."""
    return draws + shift if is_traced() else draws.add_(shift)
