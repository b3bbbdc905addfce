"""Argument checks. Each error names the argument, its value and what is allowed."""

import math
import numbers
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

Shape = Sequence[int] | int


def check_int(name: str, value: Any, minimum: int = 0, maximum: int | None = None) -> int:
    """Return ``value`` as a Python int in ``[minimum, maximum]``."""
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if number < minimum or (maximum is not None and number > maximum):
        allowed = f"at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
        raise ValueError(f"{name} must be {allowed}, got {number}")
    return number


def check_real(name: str, value: Any, minimum: float = -math.inf) -> float:
    """Return ``value`` as a finite Python float of at least ``minimum``."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < minimum:
        bound = "" if minimum == -math.inf else f" and at least {minimum:g}"
        raise ValueError(f"{name} must be finite{bound}, got {number}")
    return number


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def check_shape(shape: Shape, name: str = "sample_shape") -> torch.Size:
    """Return ``shape`` as a ``torch.Size``; a lone integer means one axis."""
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    return torch.Size([check_int(f"each size in {name}", size) for size in sizes])


def check_values(name: str, values: Tensor, valid: Tensor, allowed: str) -> None:
    """Raise unless ``valid`` holds everywhere, quoting the first offending entry of ``values``."""
    if not valid.all():
        offender = values.detach().expand(valid.shape)[~valid][0].item()
        raise ValueError(f"{name} must be {allowed}, got {offender}")


def check_values_async(name: str, values: Tensor, valid: Tensor, allowed: str) -> None:
    """`check_values` for training steps: a device-side assert where reading back would stall."""
    if values.device.type == "cpu" and not torch.compiler.is_compiling():
        check_values(name, values, valid, allowed)
    else:
        torch._assert_async(valid.all(), f"{name} must be {allowed}")


def check_tensor(name: str, value: Any, *, floating: bool) -> None:
    """Require a tensor of floating-point numbers or, if not ``floating``, of integers."""
    kind = "a floating-point" if floating else "an integer"
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be {kind} tensor, got {type(value).__name__}")
    if value.is_floating_point() != floating or value.is_complex() or value.dtype == torch.bool:
        raise TypeError(f"{name} must be {kind} tensor, got dtype {value.dtype}")
