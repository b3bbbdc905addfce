"""Random graph models and their statistics."""

from torchsamp.graphs._configuration import configuration_model, power_law_degrees
from torchsamp.graphs._graph import Graph
from torchsamp.graphs._independent import LabelledGraph, erdos_renyi, stochastic_block_model
from torchsamp.graphs._small_world import watts_strogatz
from torchsamp.graphs._statistical import (
    ERGM,
    LatentSpaceModel,
    Term,
    average_shortest_path_length,
    degree_distribution,
    degrees,
    density,
    transitivity,
)

__all__ = [
    "ERGM",
    "Graph",
    "LabelledGraph",
    "LatentSpaceModel",
    "Term",
    "average_shortest_path_length",
    "configuration_model",
    "degree_distribution",
    "degrees",
    "density",
    "erdos_renyi",
    "power_law_degrees",
    "stochastic_block_model",
    "transitivity",
    "watts_strogatz",
]
