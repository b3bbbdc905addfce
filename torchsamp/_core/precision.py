"""The precision rule: half inputs and calls under autocast compute in float32 and cast last."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float32)


def is_autocasting(device: torch.device) -> bool:
    return device.type != "meta" and torch.is_autocast_enabled(device.type)


def no_autocast(device: torch.device) -> AbstractContextManager[Any]:
    return torch.autocast(device.type, enabled=False) if is_autocasting(device) else nullcontext()


def clamp_inside(values: torch.Tensor, upper: float | None = None) -> torch.Tensor:
    """Move values that rounded to 0, or to ``upper``, to the nearest normal number inside."""
    info = torch.finfo(values.dtype)
    return values.clamp(info.tiny, info.max if upper is None else upper * (1 - info.eps / 2))
