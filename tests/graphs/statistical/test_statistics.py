import math

import networkx as nx
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers.laws import assert_mean
from torchsamp import graphs
from torchsamp.graphs import Graph
from torchsamp.graphs import average_shortest_path_length as path_length
from torchsamp.graphs._statistical import _path_lengths, _structure

DOUBLE = {"dtype": torch.float64}
SCALARS = [graphs.density, graphs.transitivity, path_length]


def reachable_mean(peer):
    lengths = [d for _, row in nx.all_pairs_shortest_path_length(peer) for d in row.values() if d]
    return sum(lengths) / max(len(lengths), 1)


def assert_equals_networkx(peer):
    graph = Graph.from_networkx(peer)
    simple = nx.DiGraph(peer) if peer.is_directed() else nx.Graph(peer)
    assert graphs.degrees(graph).tolist() == [degree for _, degree in peer.degree]
    shares = [count / len(peer) for count in nx.degree_histogram(peer)]
    assert graphs.degree_distribution(graph, **DOUBLE).tolist() == pytest.approx(shares)
    assert graphs.density(graph, **DOUBLE).item() == pytest.approx(nx.density(peer))
    assert graphs.transitivity(graph, **DOUBLE).item() == pytest.approx(nx.transitivity(simple))
    reachable = path_length(graph, disconnected="reachable", **DOUBLE)
    assert reachable.item() == pytest.approx(reachable_mean(peer))
    if peer.is_directed():
        assert graphs.degrees(graph, "in").tolist() == [degree for _, degree in peer.in_degree]
        assert graphs.degrees(graph, "out").tolist() == [degree for _, degree in peer.out_degree]
    if (nx.is_strongly_connected if peer.is_directed() else nx.is_connected)(peer):
        expected = nx.average_shortest_path_length(peer)
        assert path_length(graph, **DOUBLE).item() == pytest.approx(expected)
    else:
        assert path_length(graph, disconnected="infinite", num_sources=1) == math.inf
        with pytest.raises(ValueError, match="connected, got 1 of 1"):
            path_length(graph, num_sources=1)


@pytest.mark.parametrize("small_chunks", [False, True])
@pytest.mark.parametrize(
    "peer",
    [
        nx.karate_club_graph(),
        nx.les_miserables_graph(),
        nx.barabasi_albert_graph(80, 3, seed=0),
        nx.gnp_random_graph(80, 0.02, seed=0),
        nx.gnp_random_graph(40, 0.3, seed=0, directed=True),
        nx.path_graph(9, nx.DiGraph),
        nx.empty_graph(1),
        nx.empty_graph(4),
    ],
    ids=str,
)
def test_statistics_equal_networkx(peer, small_chunks, monkeypatch):
    if small_chunks:
        monkeypatch.setattr(_structure, "chunk_limit", lambda device: 50)
        monkeypatch.setattr(_path_lengths, "_SEARCH_STATES", 500)
    assert_equals_networkx(peer)


@pytest.mark.parametrize("kind", [nx.MultiGraph, nx.MultiDiGraph])
@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), max_size=30))
def test_loops_and_parallel_edges(kind, edges):
    peer = nx.empty_graph(6, kind)
    peer.add_edges_from(edges)
    assert_equals_networkx(peer)


@pytest.mark.parametrize("directed", [False, True])
def test_a_batch_gives_one_value_per_graph(directed, device):
    peers = [nx.gnp_random_graph(12, k / 8, seed=k, directed=directed) for k in range(6)]
    union = Graph.from_networkx(nx.disjoint_union_all(peers), device=device)
    batch = Graph(union.edge_index, 72, directed=directed, batch_shape=(2, 3))
    for values, oracle in [
        (graphs.density(batch), nx.density),
        (graphs.transitivity(batch), nx.transitivity),
        (path_length(batch, disconnected="reachable"), reachable_mean),
    ]:
        assert (values.shape, values.dtype) == ((2, 3), torch.float32)
        assert values.flatten().tolist() == pytest.approx(list(map(oracle, peers)))
    connected = nx.is_strongly_connected if directed else nx.is_connected
    finite = path_length(batch, disconnected="infinite").isfinite()
    assert finite.flatten().tolist() == list(map(connected, peers))
    shares = graphs.degree_distribution(batch)[0, 2].tolist()
    expected = [count / 12 for count in nx.degree_histogram(peers[2])]
    assert shares == pytest.approx(expected + [0] * (len(shares) - len(expected)))


@pytest.mark.parametrize("shape", [(), (3,), (2, 0)])
def test_no_nodes(shape):
    graph = Graph(torch.empty(2, 0, dtype=torch.int64), 0, batch_shape=shape)
    for statistic in SCALARS:
        assert torch.equal(statistic(graph), torch.zeros(shape))
    assert graphs.degree_distribution(graph).shape == (*shape, 1)


def test_sampled_sources_are_unbiased_and_distinct():
    peer = nx.lollipop_graph(4, 3)
    copies = Graph.from_dense(Graph.from_networkx(peer).to_dense().expand(5000, 7, 7))
    estimates = path_length(copies, num_sources=6, generator=torch.Generator().manual_seed(0))
    assert_mean(estimates, nx.average_shortest_path_length(peer))
    sums = [sum(row.values()) for _, row in nx.all_pairs_shortest_path_length(peer)]
    assert set((estimates * 36).round().tolist()) == {sum(sums) - left_out for left_out in sums}


def test_a_wheel_whose_hub_has_too_many_pairs_to_list():
    rim = torch.arange(300_000)
    n = len(rim)
    edges = torch.stack([rim.repeat(2), torch.cat([rim.roll(1), torch.full_like(rim, n)])])
    wheel = Graph(torch.cat([edges, edges.flip(0)], 1), n + 1)
    expected = 3 * n / (3 * n + math.comb(n, 2))
    assert graphs.transitivity(wheel, **DOUBLE).item() == pytest.approx(expected, rel=1e-12)
    estimate = path_length(wheel, num_sources=2, generator=torch.Generator().manual_seed(0))
    assert estimate.item() == pytest.approx(2 - 3 / n)
    with pytest.raises(ValueError, match=r"num_sources=.*max_visits"):
        path_length(wheel)


def test_bad_arguments():
    graph = Graph.from_networkx(nx.path_graph(3))
    for statistic in [*SCALARS, graphs.degrees, graphs.degree_distribution]:
        with pytest.raises(TypeError, match="from_networkx"):
            statistic(nx.path_graph(3))
    for name, value in [("num_sources", 0), ("num_sources", 4), ("disconnected", "skip")]:
        with pytest.raises(ValueError, match=name):
            path_length(graph, **{name: value})
    with pytest.raises(ValueError, match="direction"):
        graphs.degrees(graph, "up")
    with pytest.raises(TypeError, match="dtype"):
        graphs.density(graph, dtype=torch.int64)
