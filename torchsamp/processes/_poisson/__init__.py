"""Poisson processes in time and space, and the packed type they return."""

from torchsamp.processes._poisson._packed import PackedPoints
from torchsamp.processes._poisson._spatial import poisson_from_law, poisson_in_ball, poisson_in_box
from torchsamp.processes._poisson._temporal import (
    poisson_by_inversion,
    poisson_by_thinning,
    poisson_process,
)

__all__ = [
    "PackedPoints",
    "poisson_by_inversion",
    "poisson_by_thinning",
    "poisson_from_law",
    "poisson_in_ball",
    "poisson_in_box",
    "poisson_process",
]
