"""Assertions on the graphs that a model returns."""

from collections import Counter

import torch

from tests.helpers.laws import assert_counts
from torchsamp.graphs import Graph


def assert_valid(graph, simple=True):
    """The edges pass the constructor's checks and, if ``simple``, have no loop or repeat."""
    edges = graph.edge_index
    assert edges.dtype == torch.int64
    assert edges.is_contiguous()
    Graph(edges, graph.num_nodes, directed=graph.directed, batch_shape=graph.batch_shape)
    if simple:
        assert (edges[0] != edges[1]).all()
        keys = edges[0] * graph.nodes_per_graph + edges[1]
        assert len(keys.unique()) == len(keys)


def assert_graph_law(graphs, law):
    """Undirected ``graphs`` follow ``law``, which maps sorted tuples of edges to probabilities."""
    n = graphs.nodes_per_graph
    seen = Counter(map(bytes, graphs.to_dense(torch.uint8).flatten(1).numpy()))
    counts = []
    for edges in law:
        matrix = bytearray(n * n)
        for i, j in edges:
            matrix[i * n + j] += 1
            matrix[j * n + i] += 1
        counts.append(seen[bytes(matrix)])
    assert sum(counts) == len(graphs), "drew a graph outside the support"
    assert_counts(counts, len(graphs), list(law.values()))
