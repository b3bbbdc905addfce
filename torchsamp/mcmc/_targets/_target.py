"""A log density as a function of one unconstrained vector per chain."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint, real

from torchsamp._core.arguments.checks import check_values
from torchsamp.mcmc._kernel import Position
from torchsamp.mcmc._positions import label, named, select, shaped_like, sum_per_chain
from torchsamp.mcmc._targets._bijections import bijection_onto
from torchsamp.mcmc._targets._density import LogProb, evaluate
from torchsamp.mcmc._targets._layout import is_transposed, join

Constraints = Constraint | Mapping[str, Constraint] | None
_Density = Callable[[dict[str, Tensor]], Tensor]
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
        self._supports = {name: each for name, each in supports.items() if each is not real}
        self._bijections = {name: bijection_onto(each) for name, each in self._supports.items()}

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
                value = self._bijections[name].inv(value)
                check_values(argument, value, value.isfinite(), f"strictly inside {support}")
            pieces.append(value)
        if not any(piece.numel() for piece in pieces):
            raise ValueError("initial must have at least one number per chain, got none")
        return join(pieces)

    def constrain(self, coordinates: Tensor, current: Position) -> Position:
        """``current`` with its moving entries taken from ``coordinates``."""
        values = named(current)
        for name, piece in self._pieces(coordinates, current).items():
            value = self._bijections[name](piece) if name in self._bijections else piece
            values[name] = value.to(values[name].dtype)
        return shaped_like(current, values)

    def at(
        self, coordinates: Tensor, current: Position, gradient: bool, guarded: bool = True
    ) -> Point:
        """If ``guarded``, a chain on which log_prob raises, but not at ``current``, gets NaN."""
        pieces = self._pieces(coordinates, current)
        density = functools.partial(self._log_density, current=current, guarded=guarded)
        if not gradient:
            return Point(coordinates, density(pieces).detach(), None)
        differentiate = _traced_slopes if torch.compiler.is_compiling() else _slopes
        log_density, slopes = differentiate(density, pieces)
        return Point(coordinates, log_density, join(slopes))

    def _log_density(self, pieces: dict[str, Tensor], current: Position, guarded: bool) -> Tensor:
        values, terms = named(current), []
        for name, piece in pieces.items():
            if name in self._bijections:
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
        exact = self._bijections[name](piece)
        log_jacobian = sum_per_chain(self._bijections[name].log_abs_det_jacobian(piece, exact))
        value = exact.to(current.dtype)

        def without(bad: Tensor) -> tuple[Tensor, Tensor]:
            chains = sum_per_chain(bad) > 0
            return select(chains, current, value), log_jacobian.masked_fill(chains, -math.inf)

        # Replace non-finite values first: one NaN makes torch's check pass all other matrices.
        is_compiling = torch.compiler.is_compiling()
        if is_compiling or not math.isfinite(value.detach().sum()):
            value, log_jacobian = without(~value.isfinite())
        inside = self._supports[name].check(value.detach())
        return (value, log_jacobian) if not is_compiling and inside.all() else without(~inside)

    def _moving(self, position: Position) -> dict[str, Tensor]:
        values = named(position)
        return values if self.names is None else {name: values[name] for name in self.names}

    def _pieces(self, coordinates: Tensor, current: Position) -> dict[str, Tensor]:
        shapes = {
            name: self._bijections[name].inverse_shape(value.shape)
            if name in self._bijections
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


def _slopes(density: _Density, pieces: dict[str, Tensor]) -> tuple[Tensor, list[Tensor]]:
    # A leaf for each piece spares autograd the slicing.
    leaves = {name: piece.detach().requires_grad_() for name, piece in pieces.items()}
    with torch.enable_grad():
        values = density(leaves)
        slopes = torch.autograd.grad(values.sum(), [*leaves.values()], allow_unused=True)
    if all(slope is None for slope in slopes):
        raise ValueError(_NO_GRADIENT)
    pairs = zip(slopes, pieces.values(), strict=True)
    return values.detach(), [
        torch.zeros_like(like) if each is None else each for each, like in pairs
    ]


def _traced_slopes(density: _Density, pieces: dict[str, Tensor]) -> tuple[Tensor, list[Tensor]]:
    """`_slopes` by ``torch.func``, which the compiler can follow."""

    def total(pieces: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        values = density(pieces)
        return values.sum(), values

    slopes, values = torch.func.grad(total, has_aux=True)(pieces)
    return values, list(slopes.values())
