"""Brownian paths, random walks and urns."""

from torchsamp.processes._paths._brownian import (
    brownian_bridge,
    brownian_motion,
    geometric_brownian_motion,
)
from torchsamp.processes._paths._urn import polya_urn
from torchsamp.processes._paths._walks import WalkExit, random_walk, random_walk_until_exit

__all__ = [
    "WalkExit",
    "brownian_bridge",
    "brownian_motion",
    "geometric_brownian_motion",
    "polya_urn",
    "random_walk",
    "random_walk_until_exit",
]
