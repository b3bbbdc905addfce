"""Density, degrees and the degree distribution."""

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_choice
from torchsamp.graphs._graph import Graph
from torchsamp.graphs._statistical._structure import check_graph, count_per_node, ratio


def degrees(graph: Graph, direction: str = "both") -> Tensor:
    """The number of edge ends at each node: parallel edges all count, and a loop counts twice.

    Args:
        graph: A graph or a batch of them.
        direction: For a directed graph, ``"in"``, ``"out"`` or their sum, ``"both"``. All three
            give the one degree of an undirected graph.

    Returns:
        int64 of shape ``batch_shape + (n,)``.

    Example:
        >>> path = ts.graphs.Graph(torch.tensor([[0, 1], [1, 2]]), 3, directed=True)
        >>> ts.graphs.degrees(path), ts.graphs.degrees(path, "in")
        (tensor([1, 2, 1]), tensor([0, 1, 1]))
    """
    check_graph(graph)
    check_choice("direction", direction, ("both", "in", "out"))
    source, target = graph.edge_index
    if not graph.directed:
        return count_per_node(graph, source)
    if direction == "both":
        return count_per_node(graph, source) + count_per_node(graph, target)
    return count_per_node(graph, target if direction == "in" else source)


def degree_distribution(
    graph: Graph, direction: str = "both", *, dtype: torch.dtype | None = None
) -> Tensor:
    """The share of nodes of each degree, from 0 to the largest in the batch.

    Args:
        graph: A graph or a batch of them.
        direction: As for `degrees`.
        dtype: Of the result, whose shape is ``batch_shape + (largest degree + 1,)``.

    Example:
        >>> ts.graphs.degree_distribution(ts.graphs.watts_strogatz(10, 2, 0.0))
        tensor([0., 0., 1.])
    """
    values = degrees(graph, direction)
    counts = values.new_zeros(*graph.batch_shape, int(values.max()) + 1 if values.numel() else 1)
    counts.scatter_add_(-1, values, torch.ones_like(values))
    return ratio(counts, graph.nodes_per_graph, dtype)


def density(graph: Graph, *, dtype: torch.dtype | None = None) -> Tensor:
    r"""Edges per pair of distinct nodes, for m edges and n nodes.

    .. math:: \frac{2 m}{n (n - 1)}, \qquad \text{or if directed} \quad \frac{m}{n (n - 1)}

    Loops and parallel edges count, so it can exceed 1. With fewer than two nodes it is 0.

    Args:
        graph: A graph or a batch of them.
        dtype: Of the result, whose shape is ``batch_shape``.

    Example:
        >>> ts.graphs.density(ts.graphs.watts_strogatz(9, 2, 0.5))
        tensor(0.2500)
    """
    ends = degrees(graph, "out").sum(-1)
    pairs = graph.nodes_per_graph * (graph.nodes_per_graph - 1)
    return ratio(ends if pairs else torch.zeros_like(ends), pairs, dtype)
