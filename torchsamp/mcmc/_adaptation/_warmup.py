"""The schedule of a warm-up, and the tuning of step sizes.

For the first 30% each chain has a step size of its own, so that it can leave a start however
steep. Then all share one, except chains that lag far behind or have stopped moving. The scale is
re-estimated up to 80%; the rest settles step size and path length.
"""

import math
from dataclasses import replace

import torch

from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.random.noise import Generator
from torchsamp.mcmc._adaptation import _metric as metric
from torchsamp.mcmc._adaptation._path import PathTuner
from torchsamp.mcmc._adaptation._scale import ScaleTuner
from torchsamp.mcmc._kernel import Transition
from torchsamp.mcmc._kernels._tuned import LOG_STEP_LIMIT, Move, TunedKernel, TunedState
from torchsamp.mcmc._positions import select

_POOL_FROM, _SCALE_UNTIL, _AVERAGE_FROM = 0.3, 0.8, 0.85
_RESCUE_AT = (0.4, 0.55, 0.7)
_EARLY_TARGET = 0.7  # at a higher one, a step that is far too small would grow slowly
# A mode this much lower would need e^10 times the width in every direction to matter.
_HOPELESS_GAP, _HOPELESS_GAP_PER_DIMENSION = 20, 10
_LEADING_SHARE = 0.25  # of the chains, to whose positions the hopeless ones move
_POOLED_WITHIN = 3  # a log step size this near the median's joins the shared one
# More chains give a steadier acceptance rate, so the shared log step size can follow it faster.
_GAIN_PER_ROOT_CHAIN, _MOST_GAIN = 0.1, 0.5
_SETTLING_GAIN = 0.5  # a factor, once the scale is final
# A chain backs off after a run of rejections that would be this rare if it were doing well.
_UNLIKELY_RUN, _SHORTEST_RUN = 1e-3, 5


class Warmup:
    """The tuning step of one run."""

    def __init__(self, kernel: TunedKernel, num_steps: int, path: PathTuner | None = None) -> None:
        self.kernel, self.num_steps, self.path = kernel, num_steps, path
        self.target, self.done = kernel._target_acceptance, 0
        self.rescue_at = {math.ceil(share * num_steps) for share in _RESCUE_AT}
        self.settled: list[tuple[float, float]] = []

    def __call__(
        self, state: TunedState, *, generator: Generator = None
    ) -> tuple[TunedState, Transition]:
        with torch.no_grad(), no_autocast(state.scale.device):
            if self.done == 0:
                self._begin(state)
            pooled = self.done >= _POOL_FROM * self.num_steps
            step_sizes = self.offsets.exp().mul_(state.step_size).unsqueeze(1)
            if self.path and not pooled:
                state = self.path.early(state)
            lenient = (self.offsets != 0) | (not pooled)
            move = self.kernel._move(state, step_sizes, generator, lenient)
            self.done += 1
            tuned = self._tune_together(state, move) if pooled else self._tune_apart(move)
            tuned = self.scale.after(tuned, move.probability)
            if self.done in self.rescue_at:
                tuned = self._rescue(tuned)
            return self._settle(tuned), move.transition

    def _begin(self, state: TunedState) -> None:
        chains, size = state.point.coordinates.shape
        self.offsets = state.scale.new_zeros(chains)  # from the shared log step size
        self.rejections = torch.zeros_like(self.offsets)
        ideal_step = self.kernel._ideal_step_size(size)
        self.scale = ScaleTuner(state, ideal_step, int(_SCALE_UNTIL * self.num_steps))

    def _tune_apart(self, move: Move) -> TunedState:
        self.offsets += move.probability - min(self.target, _EARLY_TARGET)
        middle = self.offsets.median()
        self.offsets.sub_(middle).clamp_(-LOG_STEP_LIMIT, LOG_STEP_LIMIT)
        state = move.state._with_step_scaled(float(middle))
        if self.done < _POOL_FROM * self.num_steps:
            return state
        self.offsets.masked_fill_(self.offsets.abs() < _POOLED_WITHIN, 0)
        return self.path.first(state) if self.path else state

    def _tune_together(self, before: TunedState, move: Move) -> TunedState:
        in_step = self.offsets == 0
        count = max(int(in_step.sum()), 1)
        acceptance = float((move.probability * in_step).sum()) / count
        gain = min(_MOST_GAIN, _GAIN_PER_ROOT_CHAIN * math.sqrt(count))
        gain *= 1 if self.scale.ends else _SETTLING_GAIN
        state = move.state._with_step_scaled(gain * (acceptance - self.target))
        if self.path:
            state = self.path.after(before, move._replace(state=state), in_step, self.scale)
        patience = max(_SHORTEST_RUN, math.log(_UNLIKELY_RUN) / math.log1p(-self.target))
        self.rejections.add_(1).masked_fill_(move.transition.accepted, 0)
        backed_off = self.offsets + torch.where(self.rejections > patience, -1, move.probability)
        lagging = metric.is_lagging(state.point.log_density, len(state.scale))
        own = self.offsets + (move.probability - min(self.target, _EARLY_TARGET))
        self.offsets = torch.where(lagging, own, backed_off.clamp_(max=0))
        self.offsets.clamp_(-LOG_STEP_LIMIT, LOG_STEP_LIMIT)
        return state

    def _rescue(self, state: TunedState) -> TunedState:
        """Move chains in modes of negligible weight to positions of the best quarter of chains."""
        point, target = state.point, self.kernel._target
        gap = _HOPELESS_GAP + _HOPELESS_GAP_PER_DIMENSION * len(state.scale)
        chains = len(point.log_density)
        highest, best = point.log_density.topk(math.ceil(chains * _LEADING_SHARE))
        is_hopeless = point.log_density < highest[-1] - gap
        if target.names is not None or not is_hopeless.any():  # a Gibbs block sees too little
            return state
        places = point.coordinates[best[is_hopeless.cumsum(0) % len(best)]]
        there = self.kernel._at(select(is_hopeless, places, point.coordinates), state.position)
        # Each chain may have a target of its own, on which that place is no better.
        moved = is_hopeless & (there.log_density > point.log_density + gap / 2)
        self.offsets.masked_fill_(moved, 0)
        state = self.kernel._placed(state, there.where(moved, point))
        return replace(state, restarts=state.restarts + int(moved.sum()))

    def _settle(self, state: TunedState) -> TunedState:
        """End on the average of the last iterates, which is less noisy than the last."""
        if self.done > _AVERAGE_FROM * self.num_steps:
            self.settled.append((state.step_size, state.path_length))
        if self.done != self.num_steps:
            return state
        step_size, length = (sum(each) / len(each) for each in zip(*self.settled, strict=True))
        state = replace(state, step_size=step_size, path_length=length)
        return self.path.last(state) if self.path else state
