"""Transitivity, from a listing of triangles."""

import torch
from torch import Tensor

from torchsamp._core.random.discrete import look_up
from torchsamp.graphs._graph import Graph
from torchsamp.graphs._statistical._structure import (
    check_graph,
    count_per_node,
    ratio,
    simple_edges,
    walk_ranges,
)


def transitivity(graph: Graph, *, dtype: torch.dtype | None = None) -> Tensor:
    r"""The global clustering coefficient.

    .. math:: \frac{3 \times \text{triangles}}{\text{pairs of edges that share a node}}

    Loops and repeats of an edge are ignored, and without any such pair the result is 0. In a
    directed graph it is, as in NetworkX, the share of ordered pairs (v, w) of successors of a node
    for which v -> w is an edge.

    Each triangle is found once, from its corner of lowest degree, which takes :math:`O(m^{3/2})`
    look-ups and O(n + m) memory however large the hubs are. See
    `Chiba and Nishizeki (1985) <https://doi.org/10.1137/0214017>`__.

    Args:
        graph: A graph or a batch of them.
        dtype: Of the result, whose shape is ``batch_shape``.

    Example:
        >>> ts.graphs.transitivity(ts.graphs.watts_strogatz(20, 4, 0.0))
        tensor(0.5000)
    """
    check_graph(graph)
    edges = simple_edges(graph)
    successors = count_per_node(graph, edges[0])
    closed = _closed_pairs(edges, graph.num_nodes, graph.directed).view_as(successors)
    return ratio(closed.sum(-1), (successors * (successors - 1)).sum(-1), dtype)


def _closed_pairs(edges: Tensor, size: int, directed: bool) -> Tensor:
    """Counts the ordered pairs of a node's successors that an edge joins.

    Each count goes to one corner of its triangle, so only sums over whole graphs are meaningful.
    """
    rank = torch.bincount(edges.flatten(), minlength=size).argsort().argsort()
    source, target = rank[edges]
    rising = source < target
    if directed:
        keys = torch.minimum(source, target) * size + torch.maximum(source, target)
        keys, pair = keys.unique(return_inverse=True)
        # Row 0 marks edges from the higher rank to the lower, and row 1 the reverse.
        arcs = keys.new_zeros(2, len(keys), dtype=torch.int8)
        arcs[rising.long(), pair] = 1
    else:
        keys = (source * size + target)[rising].sort().values
    low, high = keys // size, keys % size

    # Pair each edge (a, b) with the later edges (a, c) of its row, and look (b, c) up.
    following = torch.arange(1, len(keys) + 1, device=keys.device)
    row_ends = torch.bincount(low, minlength=size).cumsum(0)
    closed = keys.new_zeros(size)
    for first, second in walk_ranges(following, row_ends[low] - following):
        wanted = look_up(high, first) * size + look_up(high, second)
        third = torch.searchsorted(keys, wanted).clamp_(max=len(keys) - 1)
        found = look_up(keys, third) == wanted
        if directed:
            (ba, ab), (ca, ac), (cb, bc) = arcs[:, first], arcs[:, second], arcs[:, third]
            pairs = ab * ac * (bc + cb) + ba * bc * (ac + ca) + ca * cb * (ab + ba)
            closed.index_add_(0, look_up(low, first), (found * pairs).long())
        else:
            closed.index_add_(0, look_up(low, first), found * 6)
    return closed[rank]
