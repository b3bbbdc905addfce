"""Kernels that follow the gradient. MALA is a Hamiltonian path of one leapfrog step."""

import math

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_flag, check_int
from torchsamp._core.random import noise
from torchsamp.mcmc._adaptation._path import PathTuner
from torchsamp.mcmc._adaptation._warmup import Warmup
from torchsamp.mcmc._kernel import Step
from torchsamp.mcmc._kernels._acceptance import Proposal
from torchsamp.mcmc._kernels._integrator import Path, Phase, compiled_leapfrog, force_at, leapfrog
from torchsamp.mcmc._kernels._tuned import TunedKernel, TunedState
from torchsamp.mcmc._targets._density import LogProb
from torchsamp.mcmc._targets._layout import normal_like
from torchsamp.mcmc._targets._target import Constraints

_DIVERGENT_ENERGY = 1000.0
_CHECK_EVERY = 16
_GOLDEN = (math.sqrt(5) - 1) / 2


class _Leapfrog(TunedKernel):
    _uses_gradient, _compile = True, False

    def _ideal_step_size(self, size: int) -> float:
        return size**-0.25

    def _num_leapfrogs(self, state: TunedState) -> int:
        return 1

    def _propose(
        self, state: TunedState, step_size: Tensor | float, generator: noise.Generator
    ) -> Proposal:
        start, scale, count = state.point, state.scale, self._num_leapfrogs(state)
        # Jitter breaks resonances, and lets a chain leave a region too stiff for the usual step.
        step = (
            noise.uniform((len(start.coordinates), 1), scale, generator).add_(0.5).mul_(step_size)
        )
        momentum = normal_like(start.coordinates, generator)
        kinetic = momentum.square().sum(1) / 2
        floor = start.log_density - kinetic - _DIVERGENT_ENERGY
        position, origin = state.position, start.coordinates
        if self._compile:  # so that every call has the same strides and aliases, and so one graph
            self._check_now_and_then(state)
            origin = origin.clone()
            position = position if state.iteration else self._target.constrain(origin, position)
        path = Path(self._target, position, origin, scale, step, floor)
        lost, invalid = (torch.zeros_like(floor, dtype=torch.bool) for _ in range(2))
        end = Phase(start, momentum, force_at(start, scale), lost, invalid)
        for _ in range(count):
            end = (compiled_leapfrog if self._compile else leapfrog)(path, end)
        climb = end.point.log_density - start.log_density
        log_ratio = climb + (kinetic - end.momentum.square().sum(1) / 2)
        divergent = end.lost | ~(log_ratio > -_DIVERGENT_ENERGY)
        return Proposal(end.point, log_ratio, end.invalid, divergent, end.momentum * (step * count))

    def _check_now_and_then(self, state: TunedState) -> None:
        """Run the density uncompiled, since compiling drops the checks of its support."""
        if state.iteration % _CHECK_EVERY:
            return
        try:
            self._target.log_prob(state.position)
        except ValueError as error:
            error.add_note("With compile=True, declare every support by constraints=.")
            raise


class MALA(_Leapfrog):
    r"""The Metropolis-adjusted Langevin algorithm, with gradients from autograd.

    .. math:: x' = x + \tfrac{h^2}{2} S S^\top \nabla \log p(x) + h S z, \qquad z \sim N(0, I)

    S is the tuned scale, and h is within 50% of the tuned step size. See
    `Roberts and Tweedie (1996) <https://doi.org/10.2307/3318418>`__.

    Args:
        log_prob, constraints, step_size, dense: As for `RandomWalk`.
        target_acceptance: The acceptance rate to tune for; by default 0.574.

    Example:
        >>> kernel = ts.mcmc.MALA(lambda x: -(x - 3).square().sum(-1))
        >>> ts.mcmc.sample(kernel, torch.zeros(64, 2), 50, warmup=100).draws.mean((0, 1)).round()
        tensor([3., 3.])
    """

    _default_acceptance = 0.574

    def tuning_step(self, num_steps: int) -> Step:
        return Warmup(self, num_steps)


class HMC(_Leapfrog):
    r"""Hamiltonian Monte Carlo, with gradients from autograd.

    .. math:: H(x, v) = -\log p(x) + \tfrac12 v^\top S S^\top v

    All chains take the same number of leapfrog steps, so none waits for another. That number
    varies between iterations about a mean path length, which warm-up tunes by ChEES
    (`Hoffman et al. 2021 <https://proceedings.mlr.press/v130/hoffman21a.html>`__). S is the tuned
    scale.

    Args:
        log_prob, constraints, step_size, dense: As for `RandomWalk`.
        target_acceptance: The acceptance rate to tune for; by default 0.9. Raise it to reduce
            divergences.
        max_leapfrogs: The most leapfrog steps in one iteration.
        compile: Whether to compile a leapfrog step, the density and its gradient as one graph. That
            takes seconds, and pays off if the density is many small operations.

    Example:
        >>> positive = torch.distributions.constraints.positive
        >>> kernel = ts.mcmc.HMC(lambda x: 3 * x.log() - x, constraints=positive)  # Gamma(4, 1)
        >>> round(ts.mcmc.sample(kernel, torch.ones(64), 50, warmup=100).draws.mean().item())
        4
    """

    _default_acceptance, _path_length = 0.9, 1.0

    def __init__(
        self,
        log_prob: LogProb,
        *,
        constraints: Constraints = None,
        step_size: float | None = None,
        target_acceptance: float | None = None,
        dense: bool | None = None,
        max_leapfrogs: int = 256,
        compile: bool = False,
    ) -> None:
        super().__init__(
            log_prob,
            constraints=constraints,
            step_size=step_size,
            target_acceptance=target_acceptance,
            dense=dense,
        )
        self._max_leapfrogs = check_int("max_leapfrogs", max_leapfrogs, 1)
        self._compile = check_flag("compile", compile)

    def tuning_step(self, num_steps: int) -> Step:
        return Warmup(self, num_steps, PathTuner(self._target_acceptance, self._max_leapfrogs))

    def _num_leapfrogs(self, state: TunedState) -> int:
        # Multiples of the golden ratio cover (0, 1) more evenly than random numbers.
        length = 2 * state.path_length * ((state.iteration + 1) * _GOLDEN % 1)
        return min(max(math.ceil(length / state.step_size), 1), self._max_leapfrogs)
