"""Tunes the length of a Hamiltonian path by ChEES (Hoffman, Radul and Sountsov 2021)."""

import math
from dataclasses import replace

from torch import Tensor

from torchsamp.mcmc._adaptation import _metric as metric
from torchsamp.mcmc._adaptation._scale import ScaleTuner
from torchsamp.mcmc._kernels._tuned import Move, TunedState

_EARLY_LEAPFROGS = 3
# ChEES is best for variances. On four well-whitened posteriors, 50% longer paths gave, at equal
# cost, 10 to 45% more effective draws for means, as many for quantiles, and 10 to 25% fewer for
# variances.
_ADDED_SHARE, _MOST_ADDED = 0.5, 0.5
_NORMAL_LENGTH = 1.0  # about the optimum for a standard normal
_LEARNING_RATE, _SQUARE_WEIGHT = 0.05, 0.05  # RMSProp's, on the logarithm of the length
_DIVERGENCE_PENALTY = 2


class PathTuner:
    """RMSProp on ChEES, the mean squared change in the squared whitened radius."""

    def __init__(self, target: float, max_leapfrogs: int) -> None:
        self.target, self.max_leapfrogs, self.mean_square = target, max_leapfrogs, 0.0

    def early(self, state: TunedState) -> TunedState:
        """A short path, for as long as the chains have no step size in common."""
        return replace(state, path_length=_EARLY_LEAPFROGS * state.step_size)

    def first(self, state: TunedState) -> TunedState:
        """Start the ascent at or below the optimum for a normal, since ChEES is flat beyond it."""
        return replace(state, path_length=min(state.path_length, _NORMAL_LENGTH))

    def last(self, state: TunedState) -> TunedState:
        length = state.path_length + min(state.path_length * _ADDED_SHARE, _MOST_ADDED)
        return replace(state, path_length=min(length, state.step_size * self.max_leapfrogs / 2))

    def after(self, start: TunedState, move: Move, used: Tensor, scale: ScaleTuner) -> TunedState:
        """One step of the ascent, estimated from the chains that are ``used``."""
        state, proposal = move.state, move.proposal
        assert proposal.velocity is not None
        assert proposal.divergent is not None
        begin, end = (scale.whiten(point.coordinates) for point in (start.point, proposal.point))
        distance = begin.square().sum(1)
        change = end.square().sum(1) - distance
        # ChEES is flat once a path forgets its start. Dividing it by the root of the length
        # penalises longer paths for their extra gradient evaluations.
        slopes = change * ((end * proposal.velocity).sum(1) - change / 8)
        weights = move.probability * (used & metric.is_ordinary(distance))
        slope = float((slopes * weights).nan_to_num_(0.0, 0.0, 0.0).mean())
        remembered = (1 - _SQUARE_WEIGHT) * (self.mean_square or slope**2)
        self.mean_square = remembered + _SQUARE_WEIGHT * slope**2
        ascent = slope / math.sqrt(self.mean_square) if self.mean_square else 0.0
        # ChEES ignores paths that diverge at a boundary. Only a shorter path avoids them.
        broken = float((proposal.divergent & used).float().mean())
        penalty = _DIVERGENCE_PENALTY * broken / (1 - self.target)
        length = state.path_length * math.exp(_LEARNING_RATE * (ascent - penalty))
        length = min(max(length, state.step_size / 2), state.step_size * self.max_leapfrogs / 2)
        return replace(state, path_length=length)
