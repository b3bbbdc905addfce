"""Tunes step size, scale and path length from all chains together.

For the first 30% each chain has a step size of its own, so that it can leave a start however
steep. Then all share one, except chains that lag far behind or have stopped moving. The scale is
re-estimated in growing windows up to 80%; the rest settles step size and path length.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsamp._core.noise import Generator
from torchsamp._core.precision import no_autocast
from torchsamp.mcmc import _metric as metric
from torchsamp.mcmc._kernel import Transition
from torchsamp.mcmc._target import Point
from torchsamp.mcmc._tuned import Move, TunedKernel, TunedState

_POOL_FROM, _SCALE_UNTIL, _AVERAGE_FROM = 0.3, 0.8, 0.85
_FIRST_WINDOW, _WINDOW_GROWTH = 6, 1.2
_WINDOW_POINTS, _WINDOW_ELEMENTS = 4096, 1 << 21  # bounds on what a window stores
_EARLY_LEAPFROGS = 3
_LOG_STEP_LIMIT = 40.0


class Warmup:
    """The tuning step of one run. ``max_leapfrogs`` is 0 for a kernel without a path."""

    def __init__(
        self, kernel: TunedKernel, num_steps: int, target: float, max_leapfrogs: int = 0
    ) -> None:
        self.kernel, self.num_steps, self.target = kernel, num_steps, target
        self.max_leapfrogs, self.done = max_leapfrogs, 0
        self.window_ends = _window_ends(int(_SCALE_UNTIL * num_steps))
        self.window: list[Point] = []
        self.window_start, self.window_moves = 0, 0.0
        self.chees_square = 0.0
        self.settled: list[tuple[float, float]] = []

    def __call__(
        self, state: TunedState, *, generator: Generator = None
    ) -> tuple[TunedState, Transition]:
        with torch.no_grad(), no_autocast(state.scale.device):
            if self.done == 0:
                self._begin(state)
            pooled = self.done >= _POOL_FROM * self.num_steps
            step_sizes = self.offsets.exp().mul_(state.step_size).unsqueeze(1)
            if self.max_leapfrogs and not pooled:
                state = replace(state, path_length=_EARLY_LEAPFROGS * state.step_size)
            move = self.kernel._move(state, step_sizes, generator)
            self.done += 1
            tuned = self._tune_together(state, move) if pooled else self._tune_apart(move)
            if self.window_ends:
                tuned = self._observe(tuned, move.probability)
            return self._settle(tuned), move.transition

    def _begin(self, state: TunedState) -> None:
        coordinates = state.point.coordinates
        self.offsets = coordinates.new_zeros(len(coordinates))  # from the shared log step size
        self.rejections = torch.zeros_like(self.offsets)
        self.centre, self.whitening = metric.median_row(coordinates), metric.inverse(state.scale)

    def _tune_apart(self, move: Move) -> TunedState:
        self.offsets += move.probability - self.target
        middle = self.offsets.median()
        self.offsets.sub_(middle).clamp_(-_LOG_STEP_LIMIT, _LOG_STEP_LIMIT)
        if self.done >= _POOL_FROM * self.num_steps:
            self.offsets.masked_fill_(self.offsets.abs() < 3, 0)
        return _with_step_scaled(move.state, float(middle))

    def _tune_together(self, before: TunedState, move: Move) -> TunedState:
        in_step = self.offsets == 0
        count = max(int(in_step.sum()), 1)
        acceptance = float((move.probability * in_step).sum()) / count
        gain = min(0.5, 0.1 * math.sqrt(count)) * (0.5 if not self.window_ends else 1)
        state = _with_step_scaled(move.state, gain * (acceptance - self.target))
        if self.max_leapfrogs:
            state = self._tune_path(before, move._replace(state=state), in_step)
        # A run of rejections this long has probability 1e-3 in a chain that is doing well.
        patience = max(5, math.log(1e-3) / math.log1p(-self.target))
        self.rejections.add_(1).masked_fill_(move.transition.accepted, 0)
        backed_off = self.offsets + torch.where(self.rejections > patience, -1, move.probability)
        lagging = metric.is_lagging(state.point.log_density, len(state.scale))
        own = self.offsets + (move.probability - self.target)
        self.offsets = torch.where(lagging, own, backed_off.clamp_(max=0))
        self.offsets.clamp_(-_LOG_STEP_LIMIT, _LOG_STEP_LIMIT)
        return state

    def _tune_path(self, before: TunedState, move: Move, in_step: Tensor) -> TunedState:
        """One RMSProp step up ChEES, the mean squared change in squared whitened radius."""
        state, proposal = move.state, move.proposal
        assert proposal.stretch is not None
        assert proposal.divergent is not None
        start, end = (
            metric.times(point.coordinates - self.centre, self.whitening)
            for point in (before.point, proposal.point)
        )
        distance = start.square().sum(1)
        change = end.square().sum(1) - distance
        # ChEES is flat once a path forgets its start. Dividing it by the root of the length
        # makes longer paths pay for their gradients.
        slopes = change * ((end * proposal.stretch).sum(1) - change / 8)
        weights = move.probability * (in_step & metric.is_ordinary(distance))
        slope = float((slopes * weights).nan_to_num_(0.0, 0.0, 0.0).mean())
        self.chees_square = 0.95 * (self.chees_square or slope**2) + 0.05 * slope**2
        ascent = slope / math.sqrt(self.chees_square) if self.chees_square else 0.0
        # ChEES cannot see a wall. No step size avoids one, but a shorter path does.
        broken = float((proposal.divergent & in_step).float().mean())
        length = state.path_length * math.exp(0.05 * (ascent - 2 * broken / (1 - self.target)))
        length = min(max(length, state.step_size / 2), state.step_size * self.max_leapfrogs / 2)
        return replace(state, path_length=length)

    def _observe(self, state: TunedState, probability: Tensor) -> TunedState:
        chains, size = state.point.coordinates.shape
        end = self.window_ends[0]
        room = max(2, min(_WINDOW_POINTS, _WINDOW_ELEMENTS // size) // chains)
        if (end - self.done) % math.ceil((end - self.window_start) / room) == 0:
            self.window.append(state.point)
        self.window_moves += float(probability.sum())
        if self.done == end:
            state = self._rescale(state)
            self.window, self.window_moves = [], 0.0
            self.window_start = self.window_ends.pop(0)
        return state

    def _rescale(self, state: TunedState) -> TunedState:
        coordinates = torch.cat([point.coordinates for point in self.window])
        log_density = torch.cat([point.log_density for point in self.window])
        slopes = [point.gradient for point in self.window if point.gradient is not None]
        points = metric.times(coordinates - metric.median_row(coordinates), self.whitening)
        gradients = metric.times(torch.cat(slopes), state.scale.t()) if slopes else None
        keep = metric.bulk(points, log_density, gradients)
        if keep.sum() < 4 or self.window_moves < 2:
            return state
        size, dense = points.shape[1], state.scale.dim() == 2
        if gradients is not None:
            change = metric.from_gradients(points[keep], gradients[keep], dense)
        else:
            # A random walk needs about `size` moves for one independent point.
            independent = min(self.window_moves / size, len(points))
            weight = independent / (independent + (size if dense else 5))
            implied = state.step_size / self.kernel._ideal_step_size(size)
            change = metric.from_spread(points[keep], dense, weight, implied)
        old = state.scale.to(change.dtype)
        scale = (old @ change if dense else old * change).to(state.scale.dtype)
        lengths = scale.abs().amax(1) if dense else scale
        if not (lengths.log().abs() < 2 * _LOG_STEP_LIMIT).all():  # flat, or nothing has moved
            return state
        self.centre, self.whitening = coordinates[keep].mean(0), metric.inverse(scale)
        # Keep the mean squared length of a step, as measured by the new scale.
        shrinkage = float(metric.inverse(change).square().sum()) / size
        return _with_step_scaled(replace(state, scale=scale), math.log(shrinkage) / 2)

    def _settle(self, state: TunedState) -> TunedState:
        """End on the average of the last iterates, which is less noisy than the last."""
        if self.done > _AVERAGE_FROM * self.num_steps:
            self.settled.append((state.step_size, state.path_length))
        if self.done != self.num_steps:
            return state
        step_size, length = (sum(each) / len(each) for each in zip(*self.settled, strict=True))
        return replace(state, step_size=step_size, path_length=length)


def _with_step_scaled(state: TunedState, log_factor: float) -> TunedState:
    log_step = min(max(math.log(state.step_size) + log_factor, -_LOG_STEP_LIMIT), _LOG_STEP_LIMIT)
    return replace(state, step_size=math.exp(log_step))


def _window_ends(last: int) -> list[int]:
    ends, end, length = [], 0, float(_FIRST_WINDOW)
    while end + 2 * length <= last:
        end += int(length)
        ends.append(end)
        length *= _WINDOW_GROWTH
    return [*ends, last] if last >= _FIRST_WINDOW else []
