"""Poisson processes in time: homogeneous, by inversion and by thinning."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsamp._core.arguments.arrays import is_array_like
from torchsamp._core.arguments.checks import (
    Shape,
    broadcast_batch,
    check_choice,
    check_finite,
    check_non_negative,
    check_one_of,
    check_real,
    check_values,
)
from torchsamp._core.arguments.parameters import (
    Device,
    TensorLike,
    as_tensor,
    place,
    warn_of_coarseness,
)
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.numerics.inversion import (
    FAR,
    MAX_PANELS,
    REACH,
    Integral,
    check_tail,
    smallest_reaching,
)
from torchsamp._core.random.noise import Generator, uniform
from torchsamp.processes._poisson._arrivals import by_order_statistics, by_spacings
from torchsamp.processes._poisson._batch import (
    MAX_EVENTS,
    in_float64,
    member_index,
    path_masses,
    round_inside,
)
from torchsamp.processes._poisson._packed import PackedPoints, sort_paths

_METHODS = {"spacings": by_spacings, "order_statistics": by_order_statistics}
_PROBES = 64
# A rate can exceed a tight bound by rounding alone if either went through float32, as the result of
# `torch.where` on two Python numbers does.
_BOUND_ROUNDING = 2 * torch.finfo(torch.float32).eps
_TimeFunction = Callable[..., Tensor]


@torch.no_grad()
def poisson_process(
    rate: TensorLike,
    end: TensorLike,
    sample_shape: Shape = (),
    *,
    start: TensorLike = 0.0,
    method: str = "spacings",
    max_events: float = MAX_EVENTS,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> PackedPoints:
    r"""Sorted event times of a homogeneous Poisson process on [start, end].

    .. math:: N(s, t] \sim \operatorname{Poisson}(\text{rate} \cdot (t - s))

    N counts the events in an interval, and counts in disjoint intervals are independent. See
    `Kingman (1993) <https://doi.org/10.1093/oso/9780198536932.001.0001>`__, "Poisson Processes".

    Args:
        rate: Events per unit of time, at least 0. Broadcasts with ``start`` and ``end``.
        end: The end of the interval.
        sample_shape: The paths have shape ``sample_shape + batch_shape``.
        start: The start of the interval.
        method: ``"spacings"`` adds up exponential gaps, in linear time. ``"order_statistics"``
            sorts a Poisson number of uniform times. Both are exact.
        max_events: The largest expected number of events, over all paths.
        generator: The source of randomness, if not torch's global one.
        dtype: Of the times; that of the parameters if omitted.
        device: Of the result; that of the parameters if omitted.

    Example:
        >>> poisson_process([1.0, 20.0], 5.0, (3,)).counts.shape
        torch.Size([3, 2])
    """
    check_choice("method", method, list(_METHODS))
    window = _Window(start, end, (), dtype, device, rate=rate)
    return window.round_times(window.homogeneous(sample_shape, method, max_events, generator))


@torch.no_grad()
def poisson_by_thinning(
    rate: _TimeFunction,
    bound: TensorLike,
    end: TensorLike,
    sample_shape: Shape = (),
    *,
    start: TensorLike = 0.0,
    args: Sequence[TensorLike] = (),
    max_events: float = MAX_EVENTS,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> PackedPoints:
    r"""Sorted event times of a Poisson process on [start, end] whose rate has a known bound.

    Candidates arrive at the rate ``bound``, and one at t is kept with probability
    :math:`\text{rate}(t) / \text{bound}`. See
    `Lewis and Shedler (1979) <https://doi.org/10.1002/nav.3800260304>`__.

    Args:
        rate: ``rate(t, *args)``, elementwise on float64 tensors.
        bound: At least the rate, throughout the interval.
        end: The end of the interval.
        sample_shape: The paths have shape ``sample_shape + batch_shape``.
        start: The start of the interval.
        args: Parameters of ``rate``. They broadcast with ``bound``, ``start`` and ``end``.
        max_events: The largest expected number of candidates, over all paths.
        generator: The source of randomness, if not torch's global one.
        dtype: Of the times; that of the parameters if omitted.
        device: Of the result; that of the parameters if omitted.

    Raises:
        ValueError: If the rate exceeds ``bound`` at a candidate or at one of 64 evenly spaced
            times.

    Example:
        >>> poisson_by_thinning(lambda t: 1 + t.sin(), 2.0, 10.0, (3,)).counts.shape
        torch.Size([3])
    """
    window = _Window(start, end, args, dtype, device, bound=bound)
    rate_at = window.bind("rate", rate)

    def acceptance(times: Tensor, member: Tensor) -> Tensor:
        rates, bounds = rate_at(times, member), window.constant_rate[member].expand_as(times)
        check_non_negative("rate", rates)
        excess = rates - bounds * (1 + _BOUND_ROUNDING)
        if (excess > 0).any():
            worst = excess.argmax()
            raise ValueError(
                f"rate must not exceed bound={bounds.take(worst).item()}, "
                f"got {rates.take(worst).item()} at time {times.take(worst).item():.6g}"
            )
        return rates / bounds

    acceptance(*window.probes(window.end))
    paths = window.homogeneous(sample_shape, "spacings", max_events, generator)
    chance = acceptance(paths.points, member_index(paths.counts, window.shape))
    return window.round_times(paths.filter(uniform(chance.shape, chance, generator) < chance))


@torch.no_grad()
def poisson_by_inversion(
    end: TensorLike,
    sample_shape: Shape = (),
    *,
    rate: _TimeFunction | None = None,
    cumulative_rate: _TimeFunction | None = None,
    inverse: _TimeFunction | None = None,
    start: TensorLike = 0.0,
    args: Sequence[TensorLike] = (),
    tolerance: float = 1e-9,
    breakpoints: TensorLike = (),
    max_events: float = MAX_EVENTS,
    max_panels: float = MAX_PANELS,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> PackedPoints:
    r"""Sorted event times of a Poisson process on [start, end], from its rate or cumulative rate.

    With L the cumulative rate, an arrival s of a unit-rate process becomes the time

    .. math:: \inf \{t : L(t) \ge L(\text{start}) + s\},

    so no event falls where L is flat. See Cinlar (1975), "Introduction to Stochastic Processes".
    Give exactly one of ``rate`` and ``cumulative_rate``.

    Args:
        end: The end of the interval; may be ``inf`` if the total mass is finite.
        sample_shape: The paths have shape ``sample_shape + batch_shape``.
        rate: ``rate(t, *args)``, elementwise on float64 tensors. It is integrated numerically.
        cumulative_rate: The non-decreasing ``L(t, *args)``. It is inverted to the last bit.
        inverse: The inverse of ``cumulative_rate``, ``inverse(level, *args)``, to save the search.
        start: The start of the interval.
        args: Parameters of the functions. They broadcast with ``start`` and ``end``.
        tolerance: The error allowed in the integral of ``rate``, as a share of the total mass.
        breakpoints: Times inside spikes of ``rate`` so narrow that integration could miss them.
        max_events: The largest expected number of events, over all paths.
        max_panels: The most pieces to integrate ``rate`` on, over the whole batch.
        generator: The source of randomness, if not torch's global one.
        dtype: Of the times; that of the parameters if omitted.
        device: Of the result; that of the parameters if omitted.

    Example:
        >>> poisson_by_inversion(torch.inf, (3,), rate=lambda t: 5 * (-t).exp()).counts.shape
        torch.Size([3])
    """
    check_one_of(rate=rate, cumulative_rate=cumulative_rate)
    window = _Window(start, end, args, dtype, device)
    if cumulative_rate is not None:
        total, invert = _from_cumulative(window, cumulative_rate, inverse, tolerance)
    elif inverse is not None:
        raise ValueError("inverse must come with cumulative_rate, got it with rate")
    else:
        (marks,) = in_float64(window.placement, breakpoints=breakpoints)
        check_finite("breakpoints", marks)
        integral = Integral(
            window.bind("rate", rate),
            window.start,
            window.end,
            tolerance=tolerance,
            breakpoints=marks,
            name="rate",
            max_panels=max_panels,
        )
        total, invert = integral.total, integral.inverse
    arrivals = by_spacings(
        path_masses(total.view(window.shape), sample_shape, max_events), generator
    )
    times = invert(arrivals.points, member_index(arrivals.counts, window.shape))
    paths = PackedPoints(times, arrivals.counts)
    # Rounding can swap close times within a path.
    if ((times.diff() < 0) & (arrivals.path_index.diff() == 0)).any():
        paths = sort_paths(paths)
    return window.round_times(paths)


class _Window:
    """A batch of intervals with their parameters, all flattened and in float64.

    ``constant`` holds at most one constant rate, keyed by the name to use in error messages.
    """

    def __init__(
        self,
        start: TensorLike,
        end: TensorLike,
        args: Sequence[TensorLike],
        dtype: torch.dtype | None,
        device: Device,
        **constant: TensorLike,
    ) -> None:
        if not isinstance(args, (tuple, list)):
            raise TypeError(f"args must be a tuple of parameters, got {args!r:.80}")
        named = {"start": start, "end": end, **{f"args[{i}]": x for i, x in enumerate(args)}}
        named |= constant
        self.placement = place(*named.values(), dtype=dtype, device=device)
        values = dict(zip(named, in_float64(self.placement, **named), strict=True))
        self.shape = broadcast_batch(**{name: x.shape for name, x in values.items()})
        self.start, self.end, *self.args = (x.expand(self.shape).flatten() for x in values.values())
        check_finite("start", self.start)
        for name in constant:
            self.constant_rate = self.args.pop()
            check_non_negative(name, self.constant_rate)
            check_finite("end", self.end)
        check_values("end", self.end, self.end >= self.start, "at least start")
        self._has_default_dtype = dtype is None and not any(map(is_array_like, named.values()))

    def bind(self, name: str, function: _TimeFunction | None) -> Callable[[Tensor, Tensor], Tensor]:
        """Wrap ``function`` to take times and their batch members. It is given flat vectors."""
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {function!r:.80}")

        def evaluate(times: Tensor, member: Tensor) -> Tensor:
            if not times.numel():
                return times
            args = [arg[member].expand_as(times).flatten() for arg in self.args]
            with no_autocast(times.device):
                result = function(times.flatten().clone(), *args)  # it may work in place
            values = as_tensor(f"the result of {name}", result, times.dtype, times.device)
            if values.shape not in ((), (times.numel(),)):
                raise ValueError(
                    f"{name} must return shape ({times.numel()},) like its input, got "
                    f"{tuple(values.shape)}; pass batches of parameters through args"
                )
            return values.expand(times.numel()).reshape(times.shape)

        return evaluate

    def probes(self, end: Tensor) -> tuple[Tensor, Tensor]:
        """Evenly spaced times up to ``end``, a row for each member, and the members."""
        fractions = (torch.arange(_PROBES, dtype=end.dtype, device=end.device) + 0.5) / _PROBES
        member = torch.arange(len(end), device=end.device)
        return self.start[:, None].lerp(end[:, None], fractions), member[:, None]

    def homogeneous(
        self, sample_shape: Shape, method: str, max_events: float, generator: Generator
    ) -> PackedPoints:
        mass = (self.constant_rate * (self.end - self.start)).view(self.shape)
        paths = _METHODS[method](path_masses(mass, sample_shape, max_events), generator)
        member = member_index(paths.counts, self.shape)
        paths.points.div_(self.constant_rate[member]).add_(self.start[member])
        return paths

    def round_times(self, paths: PackedPoints) -> PackedPoints:
        member = member_index(paths.counts, self.shape)
        times = round_inside(paths.points, self.start, self.end, member, self.placement.dtype)
        if self._has_default_dtype and (self.start.abs() * torch.finfo(times.dtype).eps > 1).any():
            warn_of_coarseness(f"{times.dtype} cannot tell whole units of time apart near start")
        return PackedPoints(times, paths.counts)


def _from_cumulative(
    window: _Window, function: _TimeFunction, inverse: _TimeFunction | None, tolerance: float
) -> tuple[Tensor, Callable[[Tensor, Tensor], Tensor]]:
    """The total masses, and the map from unit-rate arrivals and their members to times."""
    tolerance = check_real("tolerance", tolerance, 0)
    unchecked = window.bind("cumulative_rate", function)

    def cumulative(times: Tensor, member: Tensor) -> Tensor:
        values = unchecked(times, member)
        check_finite("cumulative_rate", values)
        return values

    start, unbounded = window.start, window.end.isinf()
    end = window.end.where(~unbounded, start + REACH)
    probes, all_members = window.probes(end)
    values = cumulative(torch.cat([start[:, None], probes, end[:, None]], 1), all_members)
    steps, rounding = values.diff(), 1e-12 * values.abs().amax(1, keepdim=True)
    check_values("each increment of cumulative_rate", steps, steps >= -rounding, "non-negative")
    base, top = values[:, 0], values[:, -1]
    total = (top - base).clamp(min=0)
    tail = top - cumulative(end.where(~unbounded, start + FAR), all_members[:, 0])
    check_tail("cumulative_rate", tail * unbounded, tolerance * total)
    given_inverse = None if inverse is None else window.bind("inverse", inverse)

    def invert(arrivals: Tensor, member: Tensor) -> Tensor:
        levels = (base[member] + arrivals).minimum(top[member])
        low, high = start[member], end[member]
        if given_inverse is None:
            return smallest_reaching(lambda times: cumulative(times, member), levels, low, high)
        times = given_inverse(levels, member)
        check_finite("inverse", times)
        # Check the inverse, or the final clamp would silently move its wrong times to the ends.
        slack = 1e-6 * (times.abs() + (high - low).where(~unbounded[member], 0))
        above = cumulative((times + slack).clamp(low, high), member) - levels
        below = levels - cumulative((times - slack).clamp(low, high), member)
        agrees = above.minimum(below) >= -1e-6 * total[member] - rounding[member, 0]
        check_values("inverse", times, agrees, "the time at which cumulative_rate meets the level")
        return times

    return total, invert
