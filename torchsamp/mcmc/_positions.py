"""Treats a tensor and a dict of tensors alike."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_finite
from torchsamp._core.arguments.parameters import as_tensor, place
from torchsamp._core.arguments.precision import working_dtype
from torchsamp.mcmc._kernel import Position

LONE = "x"  # the name of a position that is one tensor
_ROUNDING_STEPS = 8


def named(position: Position) -> dict[str, Tensor]:
    return dict(position) if isinstance(position, Mapping) else {LONE: position}


def shaped_like(position: Position, values: dict[str, Any]) -> Position:
    """Undo `named`."""
    return values if isinstance(position, Mapping) else values[LONE]


def mapped(function: Callable[..., Tensor], *positions: Position) -> Position:
    """``function`` of the positions' tensors, name by name."""
    values = [named(each) for each in positions]
    results = {name: function(*(each[name] for each in values)) for name in values[0]}
    return shaped_like(positions[0], results)


def first(position: Position) -> Tensor:
    return next(iter(named(position).values()))


def label(argument: str, position: Position, name: str) -> str:
    return f"{argument}[{name!r}]" if isinstance(position, Mapping) else argument


def as_position(initial: Any) -> Position:
    """Finite tensors on one device, with one leading axis of chains."""
    values = named(initial)
    device = place(*values.values()).device
    for name, value in values.items():
        argument = label("initial", initial, name)
        tensor = as_tensor(argument, value, None, device).detach()
        if tensor.is_floating_point():
            tensor = tensor.to(place(value).dtype)
            check_finite(argument, tensor)
        values[name] = tensor
    sizes = {value.shape[0] if value.dim() else 0 for value in values.values()}
    if len(sizes) != 1 or 0 in sizes:
        shapes = shaped_like(initial, {name: tuple(value.shape) for name, value in values.items()})
        raise ValueError(
            "initial must have shape (chains, ...) with at least one chain, or be a dict of such "
            f"tensors with equally many chains, got {shapes}"
        )
    return shaped_like(initial, values)


def working_copy(position: Position) -> Position:
    """A copy with float32 in place of half precision."""
    values = {
        name: value.to(working_dtype(value.dtype) if value.is_floating_point() else None, copy=True)
        for name, value in named(position).items()
    }
    return shaped_like(position, values)


def select(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """``chosen`` in the chains where ``mask`` holds, and ``other`` in the rest."""
    return torch.where(mask.view(-1, *[1] * (other.dim() - 1)), chosen, other)


def is_constant(values: Tensor) -> Tensor:
    """Which entries are the same all along the first axis, but for rounding."""
    low, high = values.aminmax(dim=0)
    return high - low <= _ROUNDING_STEPS * torch.finfo(values.dtype).eps * high.abs()


def sum_per_chain(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1) if values.dim() > 1 else values
