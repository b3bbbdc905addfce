"""Inverts non-decreasing functions, given directly or as integrals of non-negative ones."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_cost, check_non_negative, check_real
from torchsamp._core.random.chunks import chunk_limit

# An unbounded interval is cut off at distance REACH. The mass past FAR estimates what that omits.
REACH, FAR = 2.0**100, 2.0**90
MAX_PANELS = 1 << 22
_DEGREE = 8
_NODES = -np.cos(np.linspace(0, np.pi, 2 * _DEGREE + 1))


@torch.no_grad()
def smallest_reaching(
    function: Callable[[Tensor], Tensor],
    levels: Tensor,
    low: Tensor | float = -math.inf,
    high: Tensor | float = math.inf,
) -> Tensor:
    """The smallest float x in [low, high] with ``function(x) >= level``; ``high`` if there is none.

    This is the generalised inverse of a non-decreasing function, which may have steps and flat
    stretches and is called only inside the interval. It bisects the floats' bit patterns, which
    sort as the floats do, and so takes one step for each bit whatever the scale of the answer.
    """
    bits = torch.finfo(levels.dtype).bits
    integer = torch.int64 if bits == 64 else torch.int32

    def rank_of(end: Tensor | float) -> Tensor:
        filled = torch.zeros_like(levels).add_(end)
        return filled.abs().view(integer) * filled.sign().to(integer)

    def point(rank: Tensor) -> Tensor:
        return rank.abs().view(levels.dtype) * rank.sign()

    first, last = rank_of(low), rank_of(high)
    for _ in range(bits):
        middle = (first & last) + ((first ^ last) >> 1)  # the mean, without overflow
        reached = function(point(middle)) >= levels
        first, last = first.where(reached, last.minimum(middle + 1)), middle.where(reached, last)
    return point(last)


class _Panels(NamedTuple):
    """Pieces of the intervals, each with a polynomial in a coordinate that runs from -1 to 1."""

    member: Tensor
    left: Tensor
    right: Tensor
    mass: Tensor
    error: Tensor
    coefficients: Tensor  # of the mass per unit of that coordinate, lowest power first


class Integral:
    """The running integrals of a batch of non-negative functions, and their inverses, in float64.

    Each panel interpolates the function at 9 Chebyshev points, its ends among them so that no jump
    hides at an edge, and measures the misfit at 8 more. The worst panels are halved until the
    misfits add up to ``tolerance`` times the total. As in any quadrature, a spike that falls
    between all the first nodes is missed unless ``breakpoints`` point to it.

    Args:
        function: ``function(x, member)`` is the value at ``x`` of the function numbered
            ``member``, which broadcasts with ``x``. It need not be finite at ``low`` and ``high``.
        low: The lower ends, float64 of shape ``(members,)``. May be -inf.
        high: The upper ends, none below ``low``. May be inf.
        tolerance: The error allowed anywhere in the running integral, as a share of the total.
        breakpoints: Places to start panels at, shared by all members.
        name: Names the function in errors.
        max_panels: The most panels over all members. Pass it only if the user can set it.

    Attributes:
        total: The integral of each member.
        error: The estimated absolute error of each, at most ``tolerance * total``.
    """

    @torch.no_grad()
    def __init__(
        self,
        function: Callable[[Tensor, Tensor], Tensor],
        low: Tensor,
        high: Tensor,
        *,
        tolerance: float = 1e-9,
        breakpoints: Tensor | None = None,
        name: str = "function",
        max_panels: float | None = None,
    ) -> None:
        tolerance = check_real("tolerance", tolerance, 1e-13)

        def values(x: Tensor, member: Tensor) -> Tensor:
            found = function(x, member)
            at_end = (x == low[member]) | (x == high[member])
            found = found.masked_fill(at_end & ~found.isfinite(), 0)
            try:
                check_non_negative(name, found)
            except ValueError as error:  # say where, since the user did not choose the point
                place = x[~(found.isfinite() & (found >= 0)).expand_as(x)][0]
                raise ValueError(f"{error} at {place:.6g}") from None
            return found

        def by_member(member: Tensor, amounts: Tensor) -> Tensor:
            return torch.zeros_like(low).index_add_(0, member, amounts)

        def check_panels(what: str, count: int) -> None:
            if max_panels is not None:
                check_cost(what, count, "max_panels", max_panels)
            elif count > MAX_PANELS:
                raise ValueError(f"this needs over {MAX_PANELS:.4g} {what}; loosen tolerance")

        what = f"panels to integrate {name} to tolerance={tolerance:g}"
        anchor = low.where(low.isfinite(), high.where(high.isfinite(), 0))
        check_panels(what, 320 * len(low))
        edges = _first_edges(low, high, anchor, breakpoints)
        wide = edges[:, 1:] > edges[:, :-1]
        panels = _fit(values, wide.nonzero()[:, 0], edges[:, :-1][wide], edges[:, 1:][wide])

        while True:  # ends, since every round adds panels
            member, left, right = panels[:3]
            self.total = by_member(member, panels.mass)
            self.error = by_member(member, panels.error)
            check_non_negative(f"the integral of {name}", self.total)
            allowed = tolerance * self.total
            unmet = self.error > allowed
            if not unmet.any():
                break
            share = allowed / torch.bincount(member, minlength=len(low))
            middle = left / 2 + right / 2
            split = unmet[member] & (panels.error > share[member])
            divisible = (left < middle) & (middle < right)
            split &= divisible
            if not split.any() or (by_member(member, panels.error * ~divisible) > allowed).any():
                stuck = unmet[member] & ~divisible
                worst = panels.error.where(stuck if stuck.any() else unmet[member], 0).argmax()
                raise ValueError(
                    f"{name} cannot be integrated to tolerance={tolerance:g} near "
                    f"{left[worst]:.6g}: the relative "
                    f"error stays at {(self.error / self.total)[unmet].max():.2g}; if it is "
                    "integrable there, loosen tolerance or shift that point to 0"
                )
            hint = " (too tight if it is noisy or computed in float32)"
            check_panels(what + hint, len(split) + int(split.sum()))
            cuts = torch.stack([left, middle, right])[:, split]
            halves = _fit(values, member[split].repeat(2), cuts[:2].flatten(), cuts[1:].flatten())
            panels = _Panels(
                *(torch.cat([old[~split], new]) for old, new in zip(panels, halves, strict=True))
            )

        far = (high - low).isinf()[member] & ((left - anchor[member]).abs() >= FAR)
        tail = by_member(member, panels.mass * far)
        check_tail(name, tail, allowed)
        self.error = self.error.maximum(tail)
        self._tabulate(panels, anchor)

    def _tabulate(self, panels: _Panels, anchor: Tensor) -> None:
        """Lay out the panels that have mass in a row for each member, from left to right."""
        order = panels.left.argsort()
        order = order[panels.mass[order] > 0]
        order = order[panels.member[order].argsort(stable=True)]
        member = panels.member[order]
        sizes = torch.bincount(member, minlength=len(anchor))
        width = max(1, int(sizes.max())) if len(sizes) else 1
        filled = torch.arange(width, device=anchor.device) < sizes[:, None]

        def rows(values: Tensor) -> Tensor:
            table = values.new_zeros(*filled.shape, *values.shape[1:])
            table[filled] = values[order]
            return table

        self._mass = rows(panels.mass)
        self._running = self._mass.cumsum(1)
        self._left = rows(panels.left).where(filled, anchor[:, None])
        self._right = rows(panels.right).where(filled, anchor[:, None])
        self._coefficients = rows(panels.coefficients)
        self._last = (sizes - 1).clamp(min=0)

    @torch.no_grad()
    def inverse(self, levels: Tensor, member: Tensor) -> Tensor:
        """Where the running integral of ``member`` reaches ``levels``; both are vectors.

        Stretches without mass are never returned, not even for the levels 0 and ``total``.
        """
        step = chunk_limit(levels.device) // 8
        chunks = zip(levels.split(step), member.split(step), strict=True)
        return torch.cat([self._invert(*chunk) for chunk in chunks])

    def _invert(self, levels: Tensor, member: Tensor) -> Tensor:
        width = self._running.shape[1]
        # Bisect by hand, since searchsorted would need a copy of the member's row for each level.
        first = member * width
        panel = first + self._last[member]
        for _ in range(width.bit_length()):
            middle = (first + panel) >> 1
            reached = self._running.take(middle) >= levels
            first = first.where(reached, panel.minimum(middle + 1))
            panel = middle.where(reached, panel)
        mass, left, right = (table.take(panel) for table in (self._mass, self._left, self._right))
        share = (1 - (self._running.take(panel) - levels) / mass).nan_to_num_(0).clamp_(0, 1)
        density = self._coefficients.flatten(0, 1)[panel] / mass.where(mass > 0, 1)[:, None]
        position = _solve(density.T.contiguous(), share.where(mass > 0, 0))
        return left.lerp(right, (position + 1) / 2)


def check_tail(name: str, tail: Tensor, allowed: Tensor) -> None:
    """Require the mass found past `FAR` to be negligible."""
    if not (tail <= allowed).all():
        raise ValueError(
            f"{name} must have finite total mass on an unbounded interval, but mass "
            f"{tail.max():.3g} lies beyond {FAR:.0e}; give a finite interval"
        )


def _first_edges(low: Tensor, high: Tensor, anchor: Tensor, breakpoints: Tensor | None) -> Tensor:
    """Even panels that shrink towards the ends or, if unbounded, grow away from ``anchor``."""
    low, high, anchor = low[:, None], high[:, None], anchor[:, None]
    unbounded = low.isinf() | high.isinf()
    low, high = (
        low.where(low.isfinite(), anchor - REACH),
        high.where(high.isfinite(), anchor + REACH),
    )
    small = 2.0 ** -np.arange(9, 41)
    edges = [low.lerp(high, low.new_tensor(np.r_[np.linspace(0, 1, 257), small, 1 - small]))]
    if unbounded.any():
        steps = 2.0 ** np.arange(-20, math.log2(REACH), 0.25)
        edges.append((anchor + low.new_tensor(np.r_[-steps, 0, steps])).where(unbounded, low))
    if breakpoints is not None:
        edges.append(breakpoints.flatten().expand(len(low), breakpoints.numel()))
    return torch.cat(edges, 1).clamp(low, high).sort().values


@functools.cache
def _rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Matrices that take the even nodes' values to coefficients, integral and odd nodes' values."""
    powers = np.vander(_NODES, _DEGREE + 1, increasing=True)
    fit = np.linalg.inv(powers[::2])
    moments = np.array([0 if power % 2 else 2 / (power + 1) for power in range(_DEGREE + 1)])
    return fit.T, moments @ fit, (powers[1::2] @ fit).T


def _fit(
    function: Callable[[Tensor, Tensor], Tensor], member: Tensor, left: Tensor, right: Tensor
) -> _Panels:
    fit, weights, predict = map(left.new_tensor, _rule())
    fractions = left.new_tensor((_NODES + 1) / 2)
    step, pieces = chunk_limit(left.device) // len(_NODES), []
    for members, a, b in zip(
        *(each[:, None].split(step) for each in (member, left, right)), strict=True
    ):
        values = function(a.lerp(b, fractions), members) * (b / 2 - a / 2)
        used, spare = values[:, ::2], values[:, 1::2]
        pieces.append((used @ weights, 2 * (used @ predict - spare).abs().amax(1), used @ fit))
    return _Panels(member, left, right, *map(torch.cat, zip(*pieces, strict=True)))


def _solve(density: Tensor, share: Tensor) -> Tensor:
    """Where the integral from -1 of each column's polynomial is ``share``, by bracketed Newton."""

    def horner(coefficients: Tensor, x: Tensor) -> Tensor:
        value = coefficients[-1]
        for coefficient in reversed(coefficients[:-1].unbind()):
            value = torch.addcmul(coefficient, value, x)
        return value

    primitive = density / torch.arange(1, len(density) + 1, device=share.device)[:, None]
    low, high = torch.full_like(share, -1), torch.ones_like(share)
    target, x = share - horner(primitive, low), 2 * share - 1
    result, pending = torch.empty_like(x), torch.arange(len(x), device=x.device)
    for _ in range(100):
        excess = x * horner(primitive, x) - target
        done = excess.abs() <= 1e-14
        result[pending] = x
        if done.all():
            break
        low, high = x.where(excess < 0, low), x.where(excess > 0, high)
        newton = x - excess / horner(density, x)
        x = x.where(done, newton.where((low < newton) & (newton < high), (low + high) / 2))
        if 2 * done.sum() > len(done):  # drop the solved, so that slow roots iterate alone
            keep = (~done).nonzero()[:, 0]
            x, low, high, target, pending, density, primitive = (
                each[..., keep] for each in (x, low, high, target, pending, density, primitive)
            )
    return result
