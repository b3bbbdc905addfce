"""What the random walk, MALA and HMC share: their state, and a proposal followed by a decision."""

import copy
import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_callable, check_real
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.random import noise
from torchsamp._core.random.noise import Generator
from torchsamp.mcmc._kernel import Kernel, Position, State, Transition, check_state
from torchsamp.mcmc._kernels._acceptance import Proposal, decide, forgiven
from torchsamp.mcmc._positions import as_position, working_copy
from torchsamp.mcmc._targets._density import (
    LogProb,
    blaming_starts,
    check_chains_apart,
    check_start,
)
from torchsamp.mcmc._targets._target import Constraints, Point, Target

LOG_STEP_LIMIT = 40.0
_DENSE_UP_TO = 100


@dataclass(frozen=True)
class TunedState(State):
    """The state of `HMC`, `MALA` and `RandomWalk`. Its undocumented fields may change.

    Attributes:
        step_size: In the coordinates that ``scale`` whitens.
        scale: A root of the covariance in unconstrained coordinates, (d, d); or its diagonal, (d,).
        path_length: HMC's mean number of leapfrog steps times the step size.
        restarts: How many times warm-up has moved a chain out of a mode of negligible weight.
    """

    point: Point
    step_size: float
    scale: Tensor
    path_length: float = 0.0
    iteration: int = 0
    restarts: int = 0

    def _with_step_scaled(self, log_factor: float) -> "TunedState":
        log_step = min(max(math.log(self.step_size) + log_factor, -LOG_STEP_LIMIT), LOG_STEP_LIMIT)
        return replace(self, step_size=math.exp(log_step))


class Move(NamedTuple):
    state: TunedState
    transition: Transition
    proposal: Proposal
    probability: Tensor


class TunedKernel(Kernel):
    """A Metropolis kernel in unconstrained coordinates, with a step size and a scale."""

    _uses_gradient: ClassVar[bool]
    _default_acceptance: ClassVar[float]
    _path_length = 0.0

    def __init__(
        self,
        log_prob: LogProb,
        *,
        constraints: Constraints = None,
        step_size: float | None = None,
        target_acceptance: float | None = None,
        dense: bool | None = None,
    ) -> None:
        check_callable("log_prob", log_prob)
        if step_size is not None and not check_real("step_size", step_size) > 0:
            raise ValueError(f"step_size must be positive, got {step_size}")
        if target_acceptance is not None:
            target_acceptance = check_real("target_acceptance", target_acceptance)
            if not 0 < target_acceptance < 1:
                raise ValueError(
                    f"target_acceptance must be strictly between 0 and 1, got {target_acceptance}"
                )
        if dense is not None and not isinstance(dense, bool):
            raise TypeError(f"dense must be True, False or None, got {dense!r}")
        self._target = Target(log_prob, constraints)
        self._step_size, self._dense = step_size, dense
        self._target_acceptance = target_acceptance or self._default_acceptance

    def init(self, position: Position) -> TunedState:
        position = working_copy(as_position(position))
        coordinates = self._target.unconstrain(position)
        with blaming_starts(self._target.log_prob, position):
            point = self._at(coordinates, position, guarded=False)
        _check_start(point)
        size = point.coordinates.shape[1]
        scale = point.coordinates.new_ones(size)
        dense = size <= _DENSE_UP_TO if self._dense is None else self._dense
        step_size = float(self._step_size or self._ideal_step_size(size))
        return TunedState(
            position, point, step_size, scale.diag() if dense else scale, self._path_length
        )

    def step(self, state: TunedState, *, generator: Generator = None) -> tuple[State, Transition]:
        move = self._move(state, state.step_size, generator)
        return move.state, move.transition

    def for_block(self, names: tuple[str, ...]) -> Kernel:
        block = copy.copy(self)
        block._target = Target(self._target.log_prob, self._target.constraints, names)
        return block

    def refresh(self, state: TunedState, position: Position) -> State:
        point = self._at(state.point.coordinates, position, guarded=False)
        return replace(state, position=position, point=point)

    def _resume(self, state: Any) -> State:
        check_state(self, isinstance(state, TunedState))
        point = self._at(state.point.coordinates, state.position, guarded=False)
        _check_start(point)
        return replace(state, point=point, path_length=state.path_length or self._path_length)

    def _check_chains_apart(self, state: TunedState) -> None:
        here = state.point.coordinates
        own_generator = torch.Generator(here.device).manual_seed(0)
        near = here + (1 + here.abs()) * noise.uniform(here.shape, here, own_generator) / 4
        other = self._target.constrain(near, state.position)
        check_chains_apart(self._target.log_prob, state.position, other)

    def _at_edges(self, state: TunedState, trusts_slope: bool) -> dict[str, Tensor]:
        gradient = self._uses_gradient and trusts_slope
        return self._target.at_edges(state.point.coordinates, state.position, gradient)

    def _fixed(self, state: TunedState) -> dict[str, Tensor]:
        return self._target.fixed(state.position)

    def _at(self, coordinates: Tensor, current: Position, guarded: bool = True) -> Point:
        with no_autocast(coordinates.device):
            return self._target.at(coordinates, current, self._uses_gradient, guarded)

    def _placed(self, state: TunedState, point: Point) -> TunedState:
        position = self._target.constrain(point.coordinates, state.position)
        return replace(state, position=position, point=point, iteration=state.iteration + 1)

    def _move(
        self,
        state: TunedState,
        step_size: Tensor | float,
        generator: Generator,
        lenient: Tensor | None = None,
    ) -> Move:
        """One transition. In warm-up ``step_size`` varies by chain or by coordinate."""
        fits = isinstance(state, TunedState)
        check_state(self, fits and not (self._uses_gradient and state.point.gradient is None))
        with torch.no_grad(), no_autocast(state.scale.device):
            proposal = self._propose(state, step_size, generator)
            if lenient is not None:
                proposal = forgiven(proposal, state.point, lenient)
            refused = proposal.invalid if proposal.divergent is None else proposal.divergent
            accepted, probability = decide(proposal.log_ratio, refused, generator)
            moved = self._placed(state, proposal.point.where(accepted, state.point))
        transition = Transition(accepted, proposal.divergent, proposal.invalid)
        return Move(moved, transition, proposal, probability)

    @abstractmethod
    def _propose(
        self, state: TunedState, step_size: Tensor | float, generator: Generator
    ) -> Proposal: ...

    @abstractmethod
    def _ideal_step_size(self, size: int) -> float:
        """About the best step for a standard normal in ``size`` dimensions."""


def _check_start(point: Point) -> None:
    check_start("log_prob", point.log_density)
    if point.gradient is not None:
        check_start("the gradient of log_prob", point.gradient)
