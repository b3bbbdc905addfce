"""Random graph models and their statistics."""

from torchsamp.graphs import _statistical
from torchsamp.graphs._graph import Graph
from torchsamp.graphs._statistical import *  # noqa: F403

__all__ = ["Graph"]
__all__ += getattr(_statistical, "__all__", [])
