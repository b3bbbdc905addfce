"""Argument checks. Each error names the argument, its value and what is allowed."""

import math
import numbers
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.quirks import private

Shape = Sequence[int] | int
_NO_AXES = torch.Size()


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


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value


def check_callable(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {value!r:.80}")


def check_shape(shape: Shape, name: str = "sample_shape") -> torch.Size:
    """Return ``shape`` as a ``torch.Size``; a lone integer means one axis."""
    if type(shape) is tuple and not shape:  # a single draw, which has no time to spare
        return _NO_AXES
    # tuple comes first because the abstract check is slow.
    sizes: Any = shape if isinstance(shape, (tuple, Sequence)) else (shape,)
    for size in sizes:
        if type(size) is not int or size < 0:
            return torch.Size([check_int(f"each size in {name}", size) for size in sizes])
    return torch.Size(sizes)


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
        private.assert_async(valid.all(), f"{name} must be {allowed}")


def check_tensor(name: str, value: Any, *, floating: bool) -> None:
    """Require a tensor of floating-point numbers or, if not ``floating``, of integers."""
    kind = "a floating-point" if floating else "an integer"
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be {kind} tensor, got {type(value).__name__}")
    if value.is_floating_point() != floating or value.is_complex() or value.dtype == torch.bool:
        raise TypeError(f"{name} must be {kind} tensor, got dtype {value.dtype}")


def _check_range(name: str, values: Tensor, holds: Callable[[Any], Any], allowed: str) -> None:
    """`check_values` for an interval. To be fast, it tests the minimum and maximum first."""
    if values.numel() == 0:
        return
    extremes = [values] if values.numel() == 1 else values.detach().aminmax()  # NaN propagates
    if not all(holds(extreme.item()) for extreme in extremes):
        check_values(name, values, holds(values), allowed)


def check_finite(name: str, values: Tensor) -> None:
    _check_range(name, values, lambda x: (x > -math.inf) & (x < math.inf), "finite")


def check_positive(name: str, values: Tensor) -> None:
    _check_range(name, values, lambda x: (x > 0) & (x < math.inf), "positive and finite")


def check_non_negative(name: str, values: Tensor) -> None:
    _check_range(name, values, lambda x: (x >= 0) & (x < math.inf), "finite and non-negative")


def check_probability(name: str, values: Tensor) -> None:
    _check_range(name, values, lambda x: (x >= 0) & (x <= 1), "from 0 to 1")


def check_weights(name: str, weights: Tensor) -> None:
    """Require non-negative weights with a positive one in each vector along the last axis."""
    check_non_negative(name, weights)
    largest = weights.amax(-1)
    check_values(f"the largest of {name}", largest, largest > 0, "positive")


def sum_tolerance(size: int) -> float:
    """How far from 1 the sum of ``size`` probabilities may be, if float32 normalised them."""
    return 2.0**-23 * max(8 * math.sqrt(size), size / 100)


def check_vector(name: str, values: Tensor, size: int | None = None) -> int:
    """Require shape ``(..., size)``, or any non-empty last axis, and return its length."""
    if values.dim() < 1 or values.shape[-1] < 1 or size not in (None, values.shape[-1]):
        wanted = "(..., d) with d at least 1" if size is None else f"(..., {size})"
        raise ValueError(f"{name} must have shape {wanted}, got {tuple(values.shape)}")
    return values.shape[-1]


def check_square(name: str, matrix: Tensor, size: int | None = None) -> int:
    """Require shape ``(..., size, size)``, or any non-empty square, and return its side."""
    side = matrix.shape[-1] if matrix.dim() >= 2 else 0
    if side < 1 or matrix.shape[-2] != side or size not in (None, side):
        wanted = "(..., d, d) with d at least 1" if size is None else f"(..., {size}, {size})"
        raise ValueError(f"{name} must have shape {wanted}, got {tuple(matrix.shape)}")
    return side


def check_one_of(**arguments: Any) -> str:
    """Return the name of the only argument that is not ``None``."""
    given = [name for name, value in arguments.items() if value is not None]
    if len(given) != 1:
        raise ValueError(
            f"give exactly one of {', '.join(arguments)}; got {' and '.join(given) or 'none'}"
        )
    return given[0]


def broadcast_batch(**shapes: Sequence[int]) -> torch.Size:
    """Broadcast the batch shapes of the named arguments."""
    if not any(map(len, shapes.values())):
        return _NO_AXES
    # By hand, because torch.broadcast_shapes is slow and imports sympy.
    sizes = [1] * max([0, *map(len, shapes.values())])  # the compiler cannot trace default=
    for shape in shapes.values():
        for axis, size in enumerate(shape, len(sizes) - len(shape)):
            if size != 1 and sizes[axis] not in (1, size):
                found = ", ".join(f"{name} {tuple(each)}" for name, each in shapes.items())
                raise ValueError(f"batch shapes must broadcast, got {found}")
            sizes[axis] = sizes[axis] if size == 1 else size
    return torch.Size(sizes)


def check_cost(what: str, amount: float, limit_name: str, limit: float) -> None:
    """Refuse a request that costs more than ``limit``. Call it before allocating."""
    if not isinstance(limit, numbers.Real) or not limit > 0:
        raise ValueError(f"{limit_name} must be a positive number, got {limit!r}")
    if not amount <= limit:
        raise ValueError(
            f"this needs {amount:.4g} {what}, more than {limit_name}={limit:.4g}; "
            f"raise {limit_name} if that is intended"
        )
