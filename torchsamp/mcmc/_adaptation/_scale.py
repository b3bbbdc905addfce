"""Re-estimates the scale from the points of all chains, in windows that grow."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsamp.mcmc._adaptation import _metric as metric
from torchsamp.mcmc._kernels._tuned import LOG_STEP_LIMIT, TunedState
from torchsamp.mcmc._targets._target import Point

_FIRST_WINDOW, _WINDOW_GROWTH = 6, 1.2
_WINDOW_POINTS, _WINDOW_ELEMENTS = 4096, 1 << 21  # bounds on what a window stores
_FEWEST_POINTS, _FEWEST_MOVES = 4, 2  # with fewer, a window leaves the scale as it is
_DIAGONAL_PRIOR_POINTS = 5  # the weight of the scale that the step size implies


class ScaleTuner:
    """Its windows cover ``num_steps`` steps. ``ideal_step`` would suit a standard normal."""

    def __init__(self, state: TunedState, ideal_step: float, num_steps: int = 0) -> None:
        self.ideal_step, self.ends = ideal_step, _window_ends(num_steps)
        self.centre = metric.median_row(state.point.coordinates)
        self.whitening = metric.inverse(state.scale)
        self.window: list[Point] = []
        self.done, self.window_start, self.moves = 0, 0, 0.0

    def whiten(self, coordinates: Tensor) -> Tensor:
        return metric.times(coordinates - self.centre, self.whitening)

    def after(self, state: TunedState, probability: Tensor) -> TunedState:
        """Note a step, and rescale if it ends a window."""
        if not self.ends:
            return state
        self.done += 1
        (chains, size), end = state.point.coordinates.shape, self.ends[0]
        room = max(2, min(_WINDOW_POINTS, _WINDOW_ELEMENTS // size) // chains)
        if (end - self.done) % math.ceil((end - self.window_start) / room) == 0:
            self.window.append(state.point)
        self.moves += float(probability.sum())
        if self.done == end:
            state = self.rescaled(state, self.window, self.moves)
            self.window, self.moves, self.window_start = [], 0.0, self.ends.pop(0)
        return state

    def rescaled(self, state: TunedState, window: list[Point], moves: float) -> TunedState:
        """``state`` with a scale estimated from ``window``, which spans ``moves`` acceptances."""
        coordinates = torch.cat([point.coordinates for point in window])
        log_density = torch.cat([point.log_density for point in window])
        slopes = [point.gradient for point in window if point.gradient is not None]
        points = metric.times(coordinates - metric.median_row(coordinates), self.whitening)
        gradients = metric.times(torch.cat(slopes), state.scale.t()) if slopes else None
        keep = metric.bulk(points, log_density, gradients)
        if keep.sum() < _FEWEST_POINTS or moves < _FEWEST_MOVES:
            return state
        size, dense = points.shape[1], state.scale.dim() == 2
        if gradients is not None:
            change = metric.from_gradients(points[keep], gradients[keep], dense)
        else:
            # A random walk needs about `size` moves for one independent point.
            independent = min(moves / size, len(points))
            weight = independent / (independent + (size if dense else _DIAGONAL_PRIOR_POINTS))
            implied = state.step_size / self.ideal_step
            change = metric.from_spread(points[keep], dense, weight, implied)
        old = state.scale.to(change.dtype)
        scale = (old @ change if dense else old * change).to(state.scale.dtype)
        lengths = scale.abs().amax(1) if dense else scale
        if not (lengths.log().abs() < 2 * LOG_STEP_LIMIT).all():  # flat, or nothing has moved
            return state
        self.centre, self.whitening = coordinates[keep].mean(0), metric.inverse(scale)
        # Keep the mean squared length of a step, as measured by the new scale.
        shrinkage = float(metric.inverse(change).square().sum()) / size
        return replace(state, scale=scale)._with_step_scaled(math.log(shrinkage) / 2)


def _window_ends(last: int) -> list[int]:
    ends, end, length = [], 0, float(_FIRST_WINDOW)
    while end + 2 * length <= last:
        end += int(length)
        ends.append(end)
        length *= _WINDOW_GROWTH
    return [*ends, last] if last >= _FIRST_WINDOW else []
