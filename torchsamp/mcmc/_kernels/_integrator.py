"""The leapfrog integrator, in coordinates that the scale whitens."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsamp._core.laws.law import should_validate
from torchsamp.mcmc._adaptation._metric import times
from torchsamp.mcmc._kernel import Position
from torchsamp.mcmc._positions import select
from torchsamp.mcmc._targets._density import is_invalid, is_numerical
from torchsamp.mcmc._targets._target import Point, Target


class Path(NamedTuple):
    """What stays fixed along the chains' paths."""

    target: Target
    position: Position  # at the start
    coordinates: Tensor  # at the start
    scale: Tensor
    step: Tensor  # (chains, 1)
    floor: Tensor  # a log density below which a path has diverged


class Phase(NamedTuple):
    """The chains' current state along their paths."""

    point: Point
    momentum: Tensor
    force: Tensor
    lost: Tensor  # the path has broken down
    invalid: Tensor  # it broke down on a NaN or +inf density, or a NaN gradient


def force_at(point: Point, scale: Tensor) -> Tensor:
    assert point.gradient is not None
    return times(point.gradient, scale.t())


def leapfrog(path: Path, phase: Phase) -> Phase:
    """Half a step of the momentum, a whole one of the position, and the other half."""
    momentum = torch.addcmul(phase.momentum, phase.force, path.step, value=0.5)
    coordinates = torch.addcmul(phase.point.coordinates, times(momentum, path.scale), path.step)
    lost = phase.lost
    if torch.compiler.is_compiling() or not math.isfinite(coordinates.sum()) or lost.any():
        lost = lost | ~coordinates.isfinite().all(1)
        # Hold lost chains at their start, so that log_prob never sees their wild values.
        coordinates = select(lost, path.coordinates, coordinates)
    point = path.target.at(coordinates, path.position, gradient=True)
    force = force_at(point, path.scale)
    lost = lost | (point.log_density < path.floor)
    invalid = phase.invalid | is_invalid(point.log_density) | (force.sum(1).isnan() & ~lost)
    momentum = torch.addcmul(momentum, force, path.step, value=0.5)
    return Phase(point, momentum, force, lost | invalid, invalid)


def compiled_leapfrog(path: Path, phase: Phase) -> Phase:
    """`leapfrog` as one graph, with the density and its gradient."""
    # Argument checks would break the graph. torch.compile also turns them off, but permanently.
    validates = should_validate(None)
    Distribution.set_default_validate_args(False)
    try:
        return _compiled()(path, phase)
    except Exception as error:
        if not is_numerical(error):
            raise
    finally:
        Distribution.set_default_validate_args(validates)
    return leapfrog(path, phase)  # uncompiled, it can find the chains that raised


@functools.cache
def _compiled() -> Callable[[Path, Phase], Phase]:
    return torch.compile(leapfrog, dynamic=False)
