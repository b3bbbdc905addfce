"""Calls the user's functions and distributions, and checks what they return."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsamp._core.arguments.checks import check_int, check_values
from torchsamp._core.arguments.parameters import Placement, place
from torchsamp._core.arguments.precision import working_dtype
from torchsamp._core.laws.foreign import tensors_of
from torchsamp._core.random.chunks import chunk_limit

Function = Callable[..., Tensor]


def inspect_law(name: str, law: Distribution) -> tuple[torch.Size, Placement]:
    """The shape of one point of ``law``, batch axes included, and where its parameters live."""
    if not isinstance(law, Distribution):
        raise TypeError(f"{name} must be a torch Distribution, got {law!r:.80}")
    return law.batch_shape + law.event_shape, place(*tensors_of(law))


def points_per_call(chunk_size: int | None, point: torch.Size, device: torch.device) -> int:
    if chunk_size is not None:
        return check_int("chunk_size", chunk_size, 1)
    return max(1, chunk_limit(device) // max(1, point.numel()))


def call(name: str, function: Function, *arguments: Tensor) -> Tensor:
    values = function(*arguments)
    if not isinstance(values, Tensor) or values.is_complex():
        raise TypeError(f"{name} must return a real tensor, got {values!r:.80}")
    return values


def values_at(function: Function, points: Tensor) -> Tensor:
    """``function(points)``, with one value of any shape for each point."""
    values = call("function", function, points)
    if values.shape[:1] != points.shape[:1]:
        raise ValueError(
            f"function must return shape ({len(points)}, ...) for points of shape "
            f"{tuple(points.shape)}, got {tuple(values.shape)}"
        )
    return values


def log_ratio(log_prob: Function, proposal: Distribution, points: Tensor) -> tuple[Tensor, Tensor]:
    """``log(p / q)`` at the proposal's own draws, and a bound on its rounding error."""
    target = call("log_prob", log_prob, points)
    if not target.is_floating_point():
        raise TypeError(
            f"log_prob must return floating-point log densities, got dtype {target.dtype}; "
            "for an indicator, return inside.float().log()"
        )
    if target.shape != points.shape[:1]:
        raise ValueError(
            f"log_prob must return shape ({len(points)},) for points of shape "
            f"{tuple(points.shape)}, got {tuple(target.shape)}"
        )
    with torch.no_grad():
        log_q_parts = proposal.log_prob(points).reshape(len(points), -1)
    eps = max(torch.finfo(each.dtype).eps for each in (target, log_q_parts))
    target, log_q = (
        target.to(working_dtype(target.dtype)),
        log_q_parts.sum(1, dtype=working_dtype(log_q_parts.dtype)),
    )
    check_values("log_prob", target, target < math.inf, "finite or -inf")
    check_values("the proposal's log_prob", log_q, ~log_q.isnan(), "a number")
    # A draw can round onto an open end of its own support, as torch's Uniform does at `high`. There
    # q is 0, so give the draw no weight rather than an infinite one.
    ratio = (target - log_q).masked_fill(log_q == -math.inf, -math.inf)
    magnitude = (target.detach().abs() + log_q.abs()).nan_to_num_(posinf=0)
    return ratio, 4 * eps * (1 + magnitude)
