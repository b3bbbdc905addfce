"""Statistics of graphs, latent space models and exponential random graph models."""

from torchsamp.graphs._statistical._degrees import degree_distribution, degrees, density
from torchsamp.graphs._statistical._ergm import ERGM
from torchsamp.graphs._statistical._latent_space import LatentSpaceModel
from torchsamp.graphs._statistical._path_lengths import average_shortest_path_length
from torchsamp.graphs._statistical._terms import Term
from torchsamp.graphs._statistical._transitivity import transitivity

__all__ = [
    "ERGM",
    "LatentSpaceModel",
    "Term",
    "average_shortest_path_length",
    "degree_distribution",
    "degrees",
    "density",
    "transitivity",
]
