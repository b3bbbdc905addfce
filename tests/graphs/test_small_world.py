from collections import defaultdict

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers.edge_lists import assert_graph_law, assert_valid
from tests.helpers.laws import assert_mean, assert_same_law
from torchsamp.graphs import _small_world, watts_strogatz


def sequential_law(n, k, p):
    """The probability of every outcome, following each edge's turn."""
    turns = [(u, (u + step) % n) for step in range(1, k // 2 + 1) for u in range(n)]
    law = {frozenset(map(frozenset, turns)): 1.0}
    for u, v in turns:
        after = defaultdict(float)
        for edges, chance in law.items():
            free = [w for w in range(n) if w != u and {u, w} not in edges]
            after[edges] += chance * (1 - p if free else 1)
            for w in free:
                after[edges - {frozenset((u, v))} | {frozenset((u, w))}] += chance * p / len(free)
        law = after
    return {tuple(sorted(map(tuple, edges))): chance for edges, chance in law.items()}


@pytest.mark.parametrize(("n", "k", "p"), [(4, 2, 1), (5, 2, 0.6), (6, 4, 0.5), (6, 5, 1)])
def test_whole_graphs_have_the_sequential_law(n, k, p):
    assert_graph_law(watts_strogatz(n, k, p, (20_000,)), sequential_law(n, k, p))


def test_the_sparse_method_has_the_law_of_the_dense_one(monkeypatch):
    dense = watts_strogatz(20, 4, [0.4, 1], (8000,)).to_dense()
    monkeypatch.setattr(_small_world, "_rewire_dense", _small_world._rewire_sparse)
    sparse = watts_strogatz(20, 4, [0.4, 1], (8000,))
    assert_valid(sparse)
    assert_mean(sparse.to_dense() - dense, 0)


@pytest.mark.parametrize(("n", "k"), [(12, 8), (66, 6)])
def test_networkx_agrees(n, k):
    graphs = (nx.watts_strogatz_graph(n, k, 0.7, seed) for seed in range(600))
    theirs = torch.from_numpy(np.stack([nx.to_numpy_array(graph) for graph in graphs]))
    ours = watts_strogatz(n, k, 0.7, (600,)).to_dense(torch.float64)
    ring = watts_strogatz(n, k, 0).to_dense()
    for statistic in (lambda a: a * ring, lambda a: a @ a * a, lambda a: a @ a):
        assert_same_law(statistic(ours).sum((1, 2)), statistic(theirs).sum((1, 2)))


@pytest.mark.parametrize(("n", "k"), [(0, 0), (1, 1), (2, 2), (7, 3), (7, 6), (8, 8), (100, 5)])
def test_no_rewiring_leaves_the_ring_of_networkx(n, k):
    assert nx.utils.graphs_equal(
        watts_strogatz(n, k, 0).to_networkx(), nx.watts_strogatz_graph(n, k, 0)
    )


@pytest.mark.parametrize(("n", "k"), [(100, 98), (101, 98), (200, 25), (20_000, 10)])
def test_dense_and_large_rings_keep_their_edges(n, k):
    graph = watts_strogatz(n, k, 1)
    assert_valid(graph)
    assert graph.num_edges == n * (k // 2)


@settings(max_examples=30)
@given(st.integers(1, 90), st.integers(0, 12), st.floats(0, 1))
def test_each_graph_keeps_its_edges(n, k, p):
    graphs = watts_strogatz(n, min(k, n - 1), p, (3,))
    assert_valid(graphs)
    assert [graph.num_edges for graph in graphs] == [n * (min(k, n - 1) // 2)] * 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((5, 6, 0.1), "k must be from 0 to 5"),
        ((5, 2, -1), "p must"),
        ((10**9, 10**4, 0), "max_edges"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        watts_strogatz(*arguments)
