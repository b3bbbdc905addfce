"""Views of a graph's edges that the statistics and the models share."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.arguments.parameters import place
from torchsamp._core.arguments.precision import widened
from torchsamp._core.random.chunks import chunk_limit
from torchsamp._core.random.discrete import look_up
from torchsamp.graphs._graph import Graph


def check_graph(graph: Any) -> None:
    if not isinstance(graph, Graph):
        raise TypeError(
            f"graph must be a torchsamp.graphs.Graph, got {type(graph).__name__}; "
            "convert it with Graph.from_dense or Graph.from_networkx"
        )


def simple_edges(graph: Graph) -> Tensor:
    """The edges without loops or repeats, sorted by source and then by target."""
    source, target = graph.edge_index
    keys = (source * graph.num_nodes + target)[source != target].unique()
    return torch.stack([keys // graph.num_nodes, keys % graph.num_nodes])


def check_simple(graph: Graph, num_nodes: int, directed: bool) -> Tensor:
    """Require a graph that a model of simple graphs could draw, and return its sorted edges."""
    check_graph(graph)
    if (graph.nodes_per_graph, graph.directed) != (num_nodes, directed):
        raise ValueError(
            f"graph must have {num_nodes} nodes and directed={directed}, "
            f"got {graph.nodes_per_graph} nodes and directed={graph.directed}"
        )
    edges = simple_edges(graph)
    if surplus := graph.edge_index.shape[1] - edges.shape[1]:
        raise ValueError(
            f"graph must have no loops or parallel edges, got {surplus} such columns of edge_index"
        )
    return edges


def count_per_node(graph: Graph, nodes: Tensor) -> Tensor:
    """How often each node occurs in ``nodes``, with shape ``batch_shape + (n,)``."""
    counts = torch.bincount(nodes, minlength=graph.num_nodes)
    return counts.view(*graph.batch_shape, graph.nodes_per_graph)


def ratio(numerator: Tensor, denominator: Tensor | int, dtype: torch.dtype | None) -> Tensor:
    """The quotient of two counts, rounded once, with 0 / 0 = 0."""
    denominator = torch.as_tensor(denominator, device=numerator.device).clamp(min=1)
    return (widened(numerator) / denominator).to(place(numerator, dtype=dtype).dtype)


def walk_ranges(starts: Tensor, lengths: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Every integer of the ranges ``starts[r] + [0, lengths[r])``, as chunks of (r, integer).

    A chunk exceeds the usual size by at most one range.
    """
    ends, limit = lengths.cumsum(0), chunk_limit(starts.device)
    shifts = starts - ends + lengths
    first = done = 0
    total = int(ends[-1]) if len(ends) else 0
    while done < total:
        last = min(int(torch.searchsorted(ends, done + limit)) + 1, len(ends))
        stop = int(ends[last - 1])
        owners = torch.repeat_interleave(lengths[first:last], output_size=stop - done).add_(first)
        yield owners, torch.arange(done, stop, device=ends.device).add_(look_up(shifts, owners))
        first, done = last, stop
