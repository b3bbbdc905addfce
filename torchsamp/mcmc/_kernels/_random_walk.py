"""Random-walk Metropolis."""

import math
from dataclasses import replace

from torch import Tensor

from torchsamp._core.random import noise
from torchsamp.mcmc._adaptation._metric import times
from torchsamp.mcmc._adaptation._warmup import Warmup
from torchsamp.mcmc._kernel import Step, Transition
from torchsamp.mcmc._kernels._acceptance import Proposal
from torchsamp.mcmc._kernels._tuned import TunedKernel, TunedState
from torchsamp.mcmc._targets._density import is_invalid
from torchsamp.mcmc._targets._layout import normal_like

_PROBE_SHARE, _FEWEST_ROUNDS, _MOST_ROUNDS = 0.2, 4, 20
_PROBE_ACCEPTANCE = 0.4  # about the best for one coordinate
_FIRST_GAIN, _LAST_GAIN = 4, 1


class RandomWalk(TunedKernel):
    r"""Metropolis with a normal proposal. It needs no gradient.

    .. math:: x' = x + h S z, \qquad z \sim N(0, I)

    Warm-up tunes the step size h, and makes the scale S a root of the target's covariance
    (`Haario, Saksman and Tamminen 2001 <https://doi.org/10.2307/3318737>`__).

    Args:
        log_prob: Maps a position to unnormalised log densities of shape ``(chains,)``.
        constraints: The support, from ``torch.distributions.constraints``; by name for a dict.
            The position and ``log_prob`` stay in the constrained space.
        step_size: Where tuning starts, and the step size if there is no warm-up.
        target_acceptance: The acceptance rate to tune for; by default 0.3.
        dense: Whether to learn correlations as well as scales; by default up to 100 dimensions.

    Example:
        >>> kernel = ts.mcmc.RandomWalk(lambda x: -(x - 3).abs())
        >>> round(ts.mcmc.sample(kernel, torch.zeros(200), 200, warmup=200).draws.mean().item())
        3
    """

    _uses_gradient, _default_acceptance = False, 0.3

    def tuning_step(self, num_steps: int) -> Step:
        return _ProbeThenTune(self, num_steps)

    def _ideal_step_size(self, size: int) -> float:
        return 2.38 / math.sqrt(size)

    def _propose(
        self, state: TunedState, step_size: Tensor | float, generator: noise.Generator
    ) -> Proposal:
        start = state.point
        jump = times(normal_like(start.coordinates, generator), state.scale)
        end = self._at(jump.mul_(step_size).add_(start.coordinates), state.position)
        invalid = is_invalid(end.log_density) | ~end.coordinates.sum(1).isfinite()
        return Proposal(end, end.log_density - start.log_density, invalid)


class _ProbeThenTune:
    """Begins a fresh warm-up by moving one coordinate at a time, to find each one's magnitude.

    The narrowest direction limits a joint step, which would explore a far wider one only slowly.
    """

    def __init__(self, kernel: RandomWalk, num_steps: int) -> None:
        self.kernel, self.num_steps, self.done = kernel, num_steps, 0

    def __call__(
        self, state: TunedState, *, generator: noise.Generator = None
    ) -> tuple[TunedState, Transition]:
        size = len(state.scale)
        if self.done == 0:
            rounds = min(int(_PROBE_SHARE * self.num_steps / size), _MOST_ROUNDS)
            self.probes = rounds * size if rounds >= _FEWEST_ROUNDS and state.iteration == 0 else 0
            self.tune = Warmup(self.kernel, self.num_steps - self.probes)
        self.done += 1
        if self.done > self.probes:
            return self.tune(state, generator=generator)
        axis = self.done % size
        step_sizes = state.scale.new_zeros(size)
        step_sizes[axis] = state.step_size * math.sqrt(size)
        move = self.kernel._move(state, step_sizes, generator)
        gain = _FIRST_GAIN - (_FIRST_GAIN - _LAST_GAIN) * self.done / self.probes
        scale = state.scale.clone()
        scale[axis] *= (gain * (move.probability.mean() - _PROBE_ACCEPTANCE)).exp()
        return replace(move.state, scale=scale), move.transition
