import networkx as nx
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers.edge_lists import assert_valid
from torchsamp.graphs import Graph, erdos_renyi


@given(
    st.lists(st.integers(0, 3), max_size=2), st.integers(0, 4), st.booleans(), st.integers(0, 99)
)
def test_conversions_keep_loops_and_repeats(shape, n, directed, seed):
    counts = torch.randint(3, (*shape, n, n), generator=torch.Generator().manual_seed(seed))
    counts = counts if directed else counts + counts.mT
    graph = Graph.from_dense(counts, directed)
    assert_valid(graph, simple=False)
    assert torch.equal(graph.to_dense(torch.int64), counts)
    union = torch.block_diag(counts.new_zeros(0, 0), *counts.reshape(graph.num_graphs, n, n))
    assert torch.equal(graph.to_sparse(torch.int64).to_dense(), union)
    converted = graph.to_networkx()
    assert converted.number_of_edges() == graph.num_edges
    assert torch.equal(Graph.from_networkx(converted).to_dense(torch.int64), union)


def test_named_nodes_are_numbered_in_order():
    original = nx.les_miserables_graph()
    graph = Graph.from_networkx(original)
    assert (graph.to_dense().numpy() == nx.to_numpy_array(original, weight=None)).all()
    assert type(graph.to_networkx()) is nx.Graph


@pytest.mark.parametrize(
    "index",
    [
        1,
        -1,
        (2, 0),
        slice(1, None),
        slice(0),
        [2, 2, 0],
        (slice(None), 1),
        None,
        [True, False, True],
    ],
    ids=str,
)
def test_a_batch_is_indexed_like_a_tensor(index):
    graphs = erdos_renyi(6, [0.1, 0.7], (3,))
    assert_valid(graphs[index])
    assert torch.equal(graphs[index].to_dense(), graphs.to_dense()[index])


def test_batch_vector_and_iteration():
    graphs = erdos_renyi(2, [0.0, 1.0, 0.0])
    assert graphs.batch.tolist() == [0, 0, 1, 1, 2, 2]
    assert [(graph.num_nodes, graph.num_edges) for graph in graphs] == [(2, 0), (2, 1), (2, 0)]
    with pytest.raises(IndexError):
        graphs[3]
    with pytest.raises(TypeError, match="single graph"):
        list(graphs[0])


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        ([0, 1], {}, "shape"),
        ([[0.0], [1.0]], {}, "integer tensor"),
        ([[0, 4], [4, 0]], {}, r"in \[0, 4\), got 4"),
        ([[0, -1], [-1, 0]], {}, "got -1"),
        ([[0, 1, 2], [1, 2, 0]], {}, "both directions"),
        ([[1], [1]], {}, "loop twice"),
        ([[1, 2], [2, 1]], {"batch_shape": (2,)}, "its source's graph"),
        ([[0, 1], [1, 0]], {"batch_shape": (3,)}, "multiple"),
        ([[0], [1]], {"directed": "no"}, "directed"),
    ],
)
def test_bad_edges(edges, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Graph(torch.tensor(edges), 4, **options)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0, 1]], "shape"),
        ([[0, 1], [0, 0]], "symmetric"),
        ([[0, 0.5], [0.5, 0]], "counts"),
        ([[0, -1], [-1, 0]], "counts"),
        ([[torch.nan]], "counts"),
        ([[1]], "2 per undirected loop"),
    ],
)
def test_bad_adjacency(matrix, message):
    with pytest.raises(ValueError, match=message):
        Graph.from_dense(matrix)


def test_a_huge_matrix_is_refused():
    with pytest.raises(ValueError, match="max_elements"):
        erdos_renyi(10**6, 0).to_dense()
