"""Spreads resampled particles out again, with a kernel that is tuned on the particles.

The usual warm-up would change their law, since it tunes each chain's step and restarts some
chains. Here every step leaves the target invariant.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.random import noise
from torchsamp.mcmc._adaptation._scale import ScaleTuner
from torchsamp.mcmc._kernel import Kernel, Position, Transition
from torchsamp.mcmc._kernels._tuned import TunedKernel, TunedState
from torchsamp.mcmc._positions import first, named
from torchsamp.mcmc._summary import invalid_problems
from torchsamp.mcmc._targets._density import LogProb, evaluate, last_error
from torchsamp.mcmc._targets._edges import edge_problems

MOST_MOVES = 512
_FEWEST_MOVES = 4
_FEWEST_ACCEPTED, _IDLE_SHARE = 3, 0.002
# If the correlation after t moves is r, t more multiply the squared distance moved by 1 + r.
_SETTLED = 1.3
_MOST_LEAPFROGS = 16  # on average
_CAUTIOUS_SHARE, _CAUTIOUS_RANGE = 0.2, math.log(100)


class Mover:
    """Keeps the kernel's tuning from stage to stage, and a record of the stages."""

    def __init__(self, kernel: Any, log_likelihood: LogProb) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must return a torchsamp.mcmc.Kernel, got {kernel!r:.80}")
        self.kernel, self.log_likelihood = kernel, log_likelihood
        self.state: Any = None
        self.acceptance_rates: list[float] = []
        self.num_moves: list[int] = []
        self.unmixed = 0
        self.problems: tuple[str, ...] = ()  # of the latest stage

    def move(
        self, particles: Position, log_likelihoods: Tensor, generator: noise.Generator
    ) -> tuple[Position, Tensor]:
        """Double the moves until the particles get no further. Returns them and log likelihoods."""
        self._begin(particles)
        start, before = _features(particles, log_likelihoods), None
        spreads = [each.std(0).clamp(min=torch.finfo(each.dtype).tiny) for each in start]
        accepted, count = torch.zeros_like(log_likelihoods), 0
        invalid = torch.zeros_like(log_likelihoods, dtype=torch.int64)
        with last_error() as errors:
            while True:
                for _ in range(count or _FEWEST_MOVES // 2):
                    transition = self._step(generator)
                    accepted += transition.accepted
                    invalid += 0 if transition.invalid is None else transition.invalid
                    count += 1
                log_likelihoods = evaluate(self.log_likelihood, self.state.position)
                triples = zip(
                    _features(self.state.position, log_likelihoods), start, spreads, strict=True
                )
                moved = torch.stack(
                    [((a - b) / unit).square().mean(1).median() for a, b, unit in triples]
                )
                # Medians overlook a small, narrow mode, in which most proposals are refused.
                has_moved = (accepted < _FEWEST_ACCEPTED).float().mean() <= _IDLE_SHARE
                if before is not None and has_moved and (moved <= _SETTLED * before).all():
                    break
                if count >= MOST_MOVES:
                    self.unmixed += 1
                    break
                before = moved
        self.acceptance_rates.append(float(accepted.mean()) / count)
        self.num_moves.append(count)
        self.problems = invalid_problems(invalid, "".join(errors))
        return self.state.position, log_likelihoods

    def edge_problems(self) -> tuple[str, ...]:
        """Weights see only rounded particles, so a continued density does not excuse an edge."""
        position = self.state.position
        counts = self.kernel._at_edges(self.state, trusts_slope=False)
        return edge_problems(counts, len(first(position)), named(position))

    def _begin(self, particles: Position) -> None:
        kernel, last = self.kernel, self.state
        try:
            state = kernel.init(particles)
        except ValueError as error:
            error.add_note("In smc, the kernel's chains are the particles, and it starts at them.")
            raise
        if isinstance(kernel, TunedKernel):
            assert isinstance(state, TunedState)
            ideal = kernel._ideal_step_size(len(state.scale))
            if last is not None:
                state = replace(last, position=state.position, point=state.point)
            for _ in range(1 if last else 3):  # at first the scale may be far off
                tuned = ScaleTuner(state, ideal).rescaled(state, [state.point], math.inf)
                state = replace(state, scale=tuned.scale)
        self.state = state

    def _step(self, generator: noise.Generator) -> Transition:
        kernel, state = self.kernel, self.state
        if not isinstance(kernel, TunedKernel):
            self.state, transition = kernel.step(state, generator=generator)
            return transition
        path_length = min(kernel._path_length, _MOST_LEAPFROGS * state.step_size)
        # A few particles, picked at random, take far smaller steps, which suit a narrower mode.
        uniforms = noise.uniform(state.point.log_density.shape, state.scale, generator)
        caution = (1 - uniforms / _CAUTIOUS_SHARE).clamp(min=0)
        steps = state.step_size * (-_CAUTIOUS_RANGE * caution[:, None]).exp()
        move = kernel._move(replace(state, path_length=path_length), steps, generator)
        acceptance = float(
            move.probability[caution == 0].mean().nan_to_num(kernel._target_acceptance)
        )
        self.state = move.state._with_step_scaled(acceptance - min(kernel._target_acceptance, 0.8))
        return move.transition


def _features(position: Position, log_likelihoods: Tensor) -> list[Tensor]:
    """The coordinates and, as a separate group, the log likelihood, which often mixes slowest."""
    columns = [
        each.reshape(len(each), -1).to(log_likelihoods.dtype) for each in named(position).values()
    ]
    return [torch.cat(columns, 1), log_likelihoods[:, None]]
