"""Random graph models and their statistics."""

from torchsamp.graphs import _statistical
from torchsamp.graphs._configuration import configuration_model, power_law_degrees
from torchsamp.graphs._graph import Graph
from torchsamp.graphs._independent import LabelledGraph, erdos_renyi, stochastic_block_model
from torchsamp.graphs._small_world import watts_strogatz
from torchsamp.graphs._statistical import *  # noqa: F403

__all__ = [
    "Graph",
    "LabelledGraph",
    "configuration_model",
    "erdos_renyi",
    "power_law_degrees",
    "stochastic_block_model",
    "watts_strogatz",
]
__all__ += getattr(_statistical, "__all__", [])
