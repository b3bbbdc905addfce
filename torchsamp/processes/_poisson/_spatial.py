"""Poisson processes as a Poisson number of independent points: boxes, balls and any law."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsamp._core.arguments.checks import (
    Shape,
    broadcast_batch,
    check_cost,
    check_finite,
    check_non_negative,
    check_values,
    check_vector,
)
from torchsamp._core.arguments.parameters import Device, TensorLike, place
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.laws.foreign import draw_from
from torchsamp._core.random.noise import Generator, uniform
from torchsamp.distributions import uniform_ball
from torchsamp.processes._poisson._arrivals import draw_counts
from torchsamp.processes._poisson._batch import (
    MAX_EVENTS,
    in_float64,
    member_index,
    path_masses,
    round_inside,
)
from torchsamp.processes._poisson._packed import PackedPoints, concat_ranges, sort_paths


@torch.no_grad()
def poisson_in_box(
    rate: TensorLike,
    low: TensorLike,
    high: TensorLike,
    sample_shape: Shape = (),
    *,
    max_events: float = MAX_EVENTS,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> PackedPoints:
    r"""A homogeneous Poisson process in a box: N independent uniform points.

    .. math::

        N \sim \operatorname{Poisson}\Big(\text{rate} \prod_i (\text{high}_i - \text{low}_i)\Big)

    Args:
        rate: Points per unit of volume, at least 0, of shape ``(...)``.
        low: The lower corner, of shape ``(..., d)``, or a number for every coordinate.
        high: The upper corner, likewise. One of the two corners must give d.
        sample_shape: The paths have shape ``sample_shape + batch_shape``.
        max_events: The largest expected number of points, over all paths.
        generator: The source of randomness, if not torch's global one.
        dtype: Of the points; that of the parameters if omitted.
        device: Of the result; that of the parameters if omitted.

    Example:
        >>> poisson_in_box(10.0, 0.0, [2.0, 3.0]).points.shape
        torch.Size([..., 2])
    """
    placement = place(rate, low, high, dtype=dtype, device=device)
    rate, low, high = in_float64(placement, rate=rate, low=low, high=high)
    check_non_negative("rate", rate)
    check_finite("low", low)
    check_finite("high", high)
    broadcast_batch(low=low.shape, high=high.shape)
    sides = high - low
    dim = check_vector("low or high", sides)
    check_values("high", high, sides >= 0, "at least low")
    shape = broadcast_batch(rate=rate.shape, corners=sides.shape[:-1])
    mass = (rate.log() + sides.log().sum(-1)).exp()
    counts = draw_counts(path_masses(mass, sample_shape, max_events), generator)
    member = member_index(counts, shape)
    low, high = (corner.expand(*shape, dim).reshape(-1, dim) for corner in (low, high))
    points = low[member].lerp_(high[member], uniform((len(member), dim), low, generator))
    return PackedPoints(round_inside(points, low, high, member, placement.dtype), counts)


@torch.no_grad()
def poisson_in_ball(
    rate: TensorLike,
    center: TensorLike,
    radius: TensorLike,
    sample_shape: Shape = (),
    *,
    max_events: float = MAX_EVENTS,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> PackedPoints:
    r"""A homogeneous Poisson process in a ball: N independent uniform points.

    .. math::

        N \sim \operatorname{Poisson}
        \Big(\text{rate} \, \frac{\pi^{d/2} \, \text{radius}^d}{\Gamma(d/2 + 1)}\Big)

    Args:
        rate: Points per unit of volume, at least 0, of shape ``(...)``.
        center: Of shape ``(..., d)``.
        radius: At least 0, of shape ``(...)``.
        sample_shape: The paths have shape ``sample_shape + batch_shape``.
        max_events: The largest expected number of points, over all paths.
        generator: The source of randomness, if not torch's global one.
        dtype: Of the points; that of the parameters if omitted.
        device: Of the result; that of the parameters if omitted.

    Example:
        >>> poisson_in_ball(10.0, [0.0, 0.0, 1.0], 2.0).points.shape
        torch.Size([..., 3])
    """
    placement = place(rate, center, radius, dtype=dtype, device=device)
    rate, center, radius = in_float64(placement, rate=rate, center=center, radius=radius)
    check_non_negative("rate", rate)
    check_finite("center", center)
    check_non_negative("radius", radius)
    dim = check_vector("center", center)
    shape = broadcast_batch(rate=rate.shape, center=center.shape[:-1], radius=radius.shape)
    log_volume = dim * (radius.log() + math.log(math.pi) / 2) - math.lgamma(dim / 2 + 1)
    mass = (rate.log() + log_volume).exp().expand(shape)
    counts = draw_counts(path_masses(mass, sample_shape, max_events), generator)
    member = member_index(counts, shape)
    center, radius = (
        center.expand(*shape, dim).reshape(-1, dim),
        radius.expand(shape).reshape(-1, 1),
    )
    unit = uniform_ball(dim, len(member), generator=generator, dtype=mass.dtype, device=mass.device)
    points = center[member].addcmul_(unit, radius[member])
    points = round_inside(points, center - radius, center + radius, member, placement.dtype)
    return PackedPoints(points, counts)


@torch.no_grad()
def poisson_from_law(
    mass: TensorLike,
    law: Distribution | Callable[..., Tensor],
    sample_shape: Shape = (),
    *,
    max_events: float = MAX_EVENTS,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> PackedPoints:
    r"""The Poisson process of intensity ``mass`` times ``law``: N independent draws from the law.

    .. math:: N \sim \operatorname{Poisson}(\text{mass})

    For a homogeneous process in any region, give the rate times the region's volume as ``mass``,
    and the uniform law on the region. Scalar points are sorted within each path.

    Args:
        mass: The expected number of points in a path. Broadcasts with the law's batch shape.
        law: A distribution, or a function ``law(sample_shape, generator=...)``.
        sample_shape: The paths have shape ``sample_shape + batch_shape``.
        max_events: The largest expected number of points, over all paths.
        generator: The source of randomness, if not torch's global one.
        dtype: Of the points; that of the law's draws if omitted.
        device: Of the result; that of the law's draws if omitted.

    Example:
        >>> poisson_from_law([5.0, 50.0], torch.distributions.Normal(0.0, 1.0)).counts.shape
        torch.Size([2])
    """
    if not (hasattr(law, "sample") or callable(law)):
        raise TypeError(f"law must be a distribution or a function, got {law!r:.80}")
    placement = place(mass, dtype=dtype, device=device if generator is None else generator.device)
    (mass,) = in_float64(placement, mass=mass)
    check_non_negative("mass", mass)
    law_shape = torch.Size(getattr(law, "batch_shape", ()))
    shape = broadcast_batch(mass=mass.shape, law=law_shape)
    counts = draw_counts(path_masses(mass.expand(shape), sample_shape, max_events), generator)

    # A batched law draws equally many points for all members, so draw the most that any one needs.
    member, laws = member_index(counts, law_shape), law_shape.numel()
    draws_needed = torch.bincount(member, minlength=1)
    size = max(1, int(draws_needed.max()))  # some of torch's laws cannot draw nothing
    if laws > 1:
        check_cost("pairs of draws from the batched law", size * laws / 2, "max_events", max_events)
    with no_autocast(mass.device):
        if callable(law) and not hasattr(law, "sample"):
            draws = law(torch.Size([size]), generator=generator)
        else:
            draws = draw_from(law, (size,), generator)
    leading = (size, *law_shape)
    if not isinstance(draws, Tensor) or draws.shape[: len(leading)] != leading:
        found = tuple(draws.shape) if isinstance(draws, Tensor) else type(draws).__name__
        raise ValueError(f"law must return a tensor whose shape starts with {leading}, got {found}")
    draws = draws.flatten(0, len(law_shape))
    if laws > 1:
        draw_index = torch.empty_like(member)
        draw_index[member.argsort(stable=True)] = concat_ranges(
            torch.zeros_like(draws_needed), draws_needed
        )
        draws = draws[(draw_index * laws + member).to(draws.device)]
    paths = PackedPoints(draws[: len(member)].to(device=device, dtype=dtype), counts)
    return sort_paths(paths) if draws.dim() == 1 else paths
