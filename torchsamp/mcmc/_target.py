"""A log density as a function of one unconstrained vector per chain."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to
from torch.distributions.constraints import Constraint, real
from torch.distributions.transforms import ComposeTransform

from torchsamp._core.checks import check_values
from torchsamp.mcmc._density import LogProb, evaluate
from torchsamp.mcmc._kernel import Position
from torchsamp.mcmc._positions import label, named, select, shaped_like, sum_per_chain

Constraints = Constraint | Mapping[str, Constraint] | None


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
        self._bijections = {name: _bijection(each) for name, each in self._supports.items()}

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
            pieces.append(value.reshape(len(value), -1))
        coordinates = torch.cat(pieces, 1)
        if coordinates.shape[1] == 0:
            raise ValueError("initial must have at least one number per chain, got none")
        return coordinates

    def constrain(self, coordinates: Tensor, current: Position) -> Position:
        """``current`` with its moving entries taken from ``coordinates``."""
        values = named(current)
        for name, piece in self._pieces(coordinates, current).items():
            value = self._bijections[name](piece) if name in self._bijections else piece
            values[name] = value.to(values[name].dtype)
        return shaped_like(current, values)

    def at(self, coordinates: Tensor, current: Position, *, gradient: bool) -> Point:
        if not gradient:
            return Point(coordinates, self._log_density(coordinates, current).detach(), None)
        with torch.enable_grad():
            leaf = coordinates.detach().requires_grad_()
            log_density = self._log_density(leaf, current)
            (slope,) = torch.autograd.grad(log_density.sum(), leaf)
        return Point(coordinates, log_density.detach(), slope)

    def _log_density(self, coordinates: Tensor, current: Position) -> Tensor:
        values, terms = named(current), []
        for name, piece in self._pieces(coordinates, current).items():
            value = piece
            if name in self._bijections:
                value = self._bijections[name](piece)
                term = sum_per_chain(self._bijections[name].log_abs_det_jacobian(piece, value))
                inside = self._supports[name].check(value)
                if not (inside.all() and value.detach().sum().isfinite()):
                    # Rounded onto the boundary or overflowed: log_prob never sees such a value.
                    outside = sum_per_chain(~inside) + sum_per_chain(~value.isfinite()) > 0
                    value = select(outside, values[name], value)
                    term = term.masked_fill(outside, -math.inf)
                terms.append(term)
            values[name] = value.to(values[name].dtype)
        log_prob = evaluate(self.log_prob, shaped_like(current, values))
        if coordinates.requires_grad and not log_prob.requires_grad:
            raise ValueError(
                "log_prob must be differentiable by autograd, got a result without a gradient; "
                "RandomWalk needs none"
            )
        return functools.reduce(torch.add, terms, log_prob)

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
        pieces = coordinates.split(sizes, 1) if len(sizes) > 1 else [coordinates]
        # Contiguous, because operations on a strided column are not vectorised.
        return {
            name: piece.reshape(shape).contiguous()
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


def _bijection(support: Constraint) -> Transform:
    try:
        bijection = biject_to(support)
    except NotImplementedError:
        raise ValueError(
            f"constraints must be ones that torch.distributions.biject_to knows, got {support!r}"
        ) from None
    if support is torch.distributions.constraints.positive and isinstance(
        bijection, ComposeTransform
    ):
        return bijection.parts[0]  # torch follows exp by 0 + 1 * x, forwards and backwards
    return bijection
