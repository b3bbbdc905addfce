"""A log density as a function of one unconstrained vector per chain."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.constraints import Constraint, real

from torchsamp._core.arguments.checks import check_values
from torchsamp._core.random import noise
from torchsamp.mcmc._kernel import Position
from torchsamp.mcmc._positions import is_constant, label, named, select, shaped_like, sum_per_chain
from torchsamp.mcmc._targets import _edges as edges
from torchsamp.mcmc._targets._bijections import bijection_onto, unwrapped
from torchsamp.mcmc._targets._density import LogProb, evaluate
from torchsamp.mcmc._targets._edges import Excess, Pieces
from torchsamp.mcmc._targets._intervals import IntervalMap
from torchsamp.mcmc._targets._layout import is_transposed, join

Constraints = Constraint | Mapping[str, Constraint] | None
_Density = Callable[[dict[str, Tensor]], Tensor]
_PROBES, _PROBE_RANGE = 4, 0.1
_NO_GRADIENT = (
    "log_prob must be differentiable by autograd, got a result without a gradient; "
    "RandomWalk needs none"
)


class Point(NamedTuple):
    """Unconstrained coordinates (chains, d), with the log density there, Jacobian included."""

    coordinates: Tensor
    log_density: Tensor
    gradient: Tensor | None

    def where(self, mask: Tensor, other: "Point") -> "Point":
        pairs = zip(self, other, strict=True)
        return Point._make(a if a is None else select(mask, a, b) for a, b in pairs)  # type: ignore


class Target:
    """Maps the moving entries of a position to coordinates and back.

    Args:
        log_prob: The user's density.
        constraints: The supports of the entries that have one.
        names: The entries that move; all if ``None``.
    """

    def __init__(
        self, log_prob: LogProb, constraints: Constraints, names: tuple[str, ...] | None = None
    ) -> None:
        self.log_prob, self.constraints, self.names = log_prob, constraints, names
        supports: dict = {} if constraints is None else named(constraints)
        self._supports = {k: each for k, each in supports.items() if unwrapped(each) is not real}
        self._bijections: dict[tuple[str, torch.dtype, torch.device], Transform] = {}
        for name in self._supports:  # refuses a support that has none
            self._bijection(name, torch.empty(0, device="cpu"))

    def unconstrain(self, position: Position) -> Tensor:
        self._check_constraints_fit(position)
        pieces = []
        for name, value in self._moving(position).items():
            argument = label("initial", position, name)
            if not value.is_floating_point():
                raise TypeError(
                    f"{argument} must be floating-point, got {value.dtype}; "
                    "MetropolisHastings and Gibbs take discrete states"
                )
            if name in self._supports:
                support = self._supports[name]
                if value.dim() <= support.event_dim or not support.check(value).all():
                    raise ValueError(
                        f"{argument} must satisfy {support} in every chain, got {value}"
                    )
                value = self._bijection(name, value).inv(value)
                check_values(argument, value, value.isfinite(), f"strictly inside {support}")
            pieces.append(value)
        if not any(piece.numel() for piece in pieces):
            raise ValueError("initial must have at least one number per chain, got none")
        return join(pieces)

    def constrain(self, coordinates: Tensor, current: Position) -> Position:
        """``current`` with its moving entries taken from ``coordinates``."""
        values = named(current)
        for name, piece in self._excess(coordinates, current).held.items():
            like = values[name]
            value = self._bijection(name, like)(piece) if name in self._supports else piece
            values[name] = value.to(like.dtype)
        return shaped_like(current, values)

    def at(
        self, coordinates: Tensor, current: Position, gradient: bool, guarded: bool = True
    ) -> Point:
        """If ``guarded``, a chain on which log_prob raises, but not at ``current``, gets NaN."""
        excess = self._excess(coordinates, current)
        measure = self._measure(current, gradient, guarded)
        if excess.beyond:
            log_density, slopes = excess.continued(measure, self._follows_slope(gradient))
        else:
            log_density, slopes = measure(excess.held)
        return Point(coordinates, log_density, join([*slopes.values()]) if gradient else None)

    def at_edges(self, coordinates: Tensor, current: Position, gradient: bool) -> Pieces:
        """By site and entry, how many chains are where the dtype cannot resolve the support.

        With a ``gradient``, a chain counts only as far as the continued density is in doubt.
        """
        values, excess = named(current), self._excess(coordinates, current)
        follows_slope, counts = self._follows_slope(gradient), {}
        doubts = {}
        if follows_slope and excess.beyond:
            doubts = excess.doubts(self._measure(current, gradient, guarded=True))
        for name, piece in self._pieces(coordinates, current).items():
            if name not in self._supports:
                continue
            value, bijection = values[name], self._bijection(name, values[name])
            is_extreme = edges.is_nearly_infinite(value)
            if follows_slope and isinstance(bijection, IntervalMap):
                unresolved = doubts.get(name, torch.zeros_like(piece))
            else:
                unresolved = edges.is_saturated(bijection, piece, value)
                is_extreme |= edges.is_nearly_zero(value)
            counts[name] = join([unresolved.float(), is_extreme.float()]).sum(0)
        return counts

    def fixed(self, current: Position) -> Pieces:
        """By site, which entries the support leaves no choice about, as above a diagonal."""
        masks = {}
        for name, value in self._moving(current).items():
            if name in self._supports:
                bijection = self._bijection(name, value)
                if not isinstance(bijection, IntervalMap):
                    masks[name] = _constant_outputs(bijection, value)
        return masks

    def _follows_slope(self, gradient: bool) -> bool:
        # The other blocks of Gibbs see only the rounded position, and could not follow the line.
        return gradient and self.names is None

    def _bijection(self, name: str, like: Tensor) -> Transform:
        key = name, like.dtype, like.device
        if key not in self._bijections:
            argument = label("constraints", self.constraints, name)
            self._bijections[key] = bijection_onto(self._supports[name], like, argument)
        return self._bijections[key]

    def _excess(self, coordinates: Tensor, current: Position) -> Excess:
        values, held, beyond = named(current), self._pieces(coordinates, current), {}
        for name, piece in held.items():
            bijection = self._bijection(name, values[name]) if name in self._supports else None
            if isinstance(bijection, IntervalMap):
                within = piece.clamp(*bijection.limits)
                if torch.compiler.is_compiling() or not within.equal(piece):
                    held[name], beyond[name] = within, piece - within
        return Excess(held, beyond)

    def _measure(self, current: Position, gradient: bool, guarded: bool) -> edges.Measure:
        density = functools.partial(self._log_density, current=current, guarded=guarded)
        if not gradient:
            return lambda pieces: (density(pieces).detach(), {})
        differentiate = _traced_slopes if torch.compiler.is_compiling() else _slopes
        return functools.partial(differentiate, density)

    def _log_density(self, pieces: dict[str, Tensor], current: Position, guarded: bool) -> Tensor:
        values, terms = named(current), []
        for name, piece in pieces.items():
            if name in self._supports:
                values[name], log_jacobian = self._onto_support(name, piece, values[name])
                terms.append(log_jacobian)
            else:
                values[name] = piece.to(values[name].dtype)
        position = shaped_like(current, values)
        log_prob = evaluate(self.log_prob, position, current if guarded else None)
        if piece.requires_grad and not log_prob.requires_grad:
            raise ValueError(_NO_GRADIENT)
        return functools.reduce(torch.add, terms, log_prob)

    def _onto_support(self, name: str, piece: Tensor, current: Tensor) -> tuple[Tensor, Tensor]:
        """The constrained value and its log Jacobian.

        A value that overflowed or was rounded out of the support has log Jacobian -inf, and
        ``current`` stands in for it, so that log_prob never sees it.
        """
        bijection = self._bijection(name, current)
        exact = bijection(piece)
        log_jacobian = sum_per_chain(bijection.log_abs_det_jacobian(piece, exact))
        value = exact.to(current.dtype)

        def without(bad: Tensor) -> tuple[Tensor, Tensor]:
            chains = sum_per_chain(bad) > 0
            return select(chains, current, value), log_jacobian.masked_fill(chains, -math.inf)

        # Replace non-finite values first: one NaN makes torch's check pass all other matrices.
        is_compiling = torch.compiler.is_compiling()
        if is_compiling or not math.isfinite(value.detach().sum()):
            value, log_jacobian = without(~value.isfinite())
        support = self._supports[name]
        if isinstance(bijection, IntervalMap) and hasattr(support, "lower_bound"):
            return value, log_jacobian  # it has no gaps, and the limits keep values inside
        inside = support.check(value.detach())
        return (value, log_jacobian) if not is_compiling and inside.all() else without(~inside)

    def _moving(self, position: Position) -> dict[str, Tensor]:
        values = named(position)
        return values if self.names is None else {name: values[name] for name in self.names}

    def _pieces(self, coordinates: Tensor, current: Position) -> dict[str, Tensor]:
        shapes = {
            name: self._bijection(name, value).inverse_shape(value.shape)
            if name in self._supports
            else value.shape
            for name, value in self._moving(current).items()
        }
        sizes = [math.prod(shape[1:]) for shape in shapes.values()]
        pieces = list(coordinates.split(sizes, 1)) if len(sizes) > 1 else [coordinates]
        if not is_transposed(*coordinates.shape):
            # Operations on a strided column are not vectorised.
            pieces = [piece.contiguous() for piece in pieces]
        return {
            name: piece.reshape(shape)
            for (name, shape), piece in zip(shapes.items(), pieces, strict=True)
        }

    def _check_constraints_fit(self, position: Position) -> None:
        if self.constraints is None:
            return
        if not isinstance(position, Mapping):
            if isinstance(self.constraints, Mapping):
                raise ValueError(
                    f"constraints must be one constraint, as initial is a tensor, "
                    f"got {self.constraints}"
                )
        elif not isinstance(self.constraints, Mapping) or self.constraints.keys() - position.keys():
            raise ValueError(
                f"constraints must be a dict with keys among {list(position)}, "
                f"got {self.constraints}"
            )


def _constant_outputs(bijection: Transform, like: Tensor) -> Tensor:
    shape = torch.Size(bijection.inverse_shape(like.shape))  # bounds may differ by chain
    own_generator = torch.Generator(like.device).manual_seed(0)
    probes = (noise.uniform(shape, like, own_generator) * _PROBE_RANGE for _ in range(_PROBES))
    return is_constant(torch.stack([bijection(each)[0] for each in probes]))


def _slopes(density: _Density, pieces: Pieces) -> tuple[Tensor, Pieces]:
    # A leaf for each piece spares autograd the slicing.
    leaves = {name: piece.detach().requires_grad_() for name, piece in pieces.items()}
    with torch.enable_grad():
        values = density(leaves)
        slopes = torch.autograd.grad(values.sum(), [*leaves.values()], allow_unused=True)
    if all(slope is None for slope in slopes):
        raise ValueError(_NO_GRADIENT)
    return values.detach(), {
        name: torch.zeros_like(like) if each is None else each
        for each, (name, like) in zip(slopes, pieces.items(), strict=True)
    }


def _traced_slopes(density: _Density, pieces: Pieces) -> tuple[Tensor, Pieces]:
    """`_slopes` by ``torch.func``, which the compiler can follow."""

    def total(pieces: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        values = density(pieces)
        return values.sum(), values

    slopes, values = torch.func.grad(total, has_aux=True)(pieces)
    return values, {name: slopes[name] for name in pieces}
