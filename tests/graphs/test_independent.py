import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers.edge_lists import assert_graph_law, assert_valid
from tests.helpers.laws import assert_cdf, assert_counts, assert_pmf, assert_rates
from torchsamp.graphs import erdos_renyi, stochastic_block_model
from torchsamp.graphs._subsets import _gaps

PAIRS = list(itertools.combinations(range(4), 2))


def test_whole_graphs_have_their_probability():
    subsets = (edges for size in range(7) for edges in itertools.combinations(PAIRS, size))
    law = {edges: 0.3 ** len(edges) * 0.7 ** (6 - len(edges)) for edges in subsets}
    assert_graph_law(erdos_renyi(4, 0.3, (50_000,)), law)


@pytest.mark.parametrize("size", range(7))
def test_graphs_of_a_fixed_size_are_equally_likely(size):
    law = dict.fromkeys(itertools.combinations(PAIRS, size), 1 / math.comb(6, size))
    assert_graph_law(erdos_renyi(4, None, (20_000,), num_edges=size), law)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_pair_has_its_probability(directed, dtype):
    p = torch.tensor([0, 1e-12, 0.02, 0.5, 0.99, 1], dtype=dtype)
    graphs = erdos_renyi(5, p, (10_000,), directed=directed)
    assert_rates(graphs.to_dense(), p[:, None, None] * (1 - torch.eye(5)))


@pytest.mark.parametrize("size", [30, 100])
def test_fixed_counts_hold_in_every_graph(size):
    matrices = erdos_renyi(12, None, (5000,), num_edges=size, directed=True).to_dense()
    assert (matrices.sum((1, 2)) == size).all()
    assert_rates(matrices, size / 132 * (1 - torch.eye(12)))


@pytest.mark.parametrize(
    ("n", "options"),
    [
        (200_001, {"p": 1e-6}),
        (2 * 10**8, {"p": 1e-12}),
        (2**31, {"p": 1e-14}),
        (2**31, {"p": 1e-18, "sample_shape": (4000,)}),
        (2**31 - 1, {"num_edges": 10_000, "sample_shape": (3,)}),
    ],
)
@pytest.mark.parametrize("directed", [False, True])
def test_pairs_beyond_32_and_53_bits(n, options, directed):
    graph = erdos_renyi(n, **options, directed=directed)
    if "p" in options:
        pairs = graph.num_graphs * n * (n - 1) / (1 if directed else 2)
        mean = pairs * options["p"]
        assert abs(graph.num_edges - mean) < 5 * math.sqrt(mean)
    else:
        assert graph.num_edges == 30_000
    ends = graph.edge_index[:, : graph.num_edges]
    assert torch.equal(*(ends // n))
    low, high = (ends % n).aminmax(dim=0)
    assert (low < high).all()
    assert_cdf(high.double() / n, lambda x: x**2)
    assert_cdf(low.double() / high, lambda x: x)
    assert_pmf((high - low) % 8, [1 / 8] * 8)


def test_long_gaps_keep_their_last_digits():
    gaps = _gaps(torch.tensor([[1e-17]], dtype=torch.float64), 50_000, None)[0]
    assert_pmf(gaps % 16, [1 / 16] * 16)
    assert_cdf(gaps.double() * 1e-17, lambda x: 1 - math.e**-x)


def test_probabilities_near_one():
    pairs = 1500 * 1499 // 2
    assert_counts([pairs - erdos_renyi(1500, 1 - 1e-4).num_edges], pairs, [1e-4])
    assert erdos_renyi(300, 1 - 1e-15).num_edges == 300 * 299 // 2


@pytest.mark.parametrize("options", [{"p": 0}, {"p": 5e-324}, {"num_edges": 0}])
@pytest.mark.parametrize("n", [0, 1, 10, 2**31])
def test_no_edges_is_an_empty_integer_tensor(n, options):
    graph = erdos_renyi(n, **options)
    assert (graph.edge_index.shape, graph.edge_index.dtype) == ((2, 0), torch.int64)
    assert graph.num_nodes == n


@pytest.mark.parametrize("directed", [False, True])
def test_blocks_set_the_probabilities(directed):
    probs = torch.rand(2, 4, 4, dtype=torch.float64) ** 2
    probs = probs if directed else probs.minimum(probs.mT)
    graph, labels = stochastic_block_model([3, 0, 1, 4], probs, (8000,), directed=directed)
    block = torch.tensor([0, 0, 0, 2, 3, 3, 3, 3])
    assert torch.equal(labels, block.expand(8000, 2, 8))
    assert_rates(graph.to_dense(), probs[:, block][:, :, block] * (1 - torch.eye(8)))


def test_one_large_block_among_many_small_ones():
    sizes = torch.tensor([3000] + [2] * 299)
    graph, labels = stochastic_block_model(sizes, torch.full((300, 300), 0.02))
    assert_valid(graph)
    large = (labels[graph.edge_index] == 0).sum(0).bincount() // 2
    assert_counts(large, torch.tensor([598 * 597 // 2, 598 * 3000, 1500 * 2999]).numpy(), 0.02)


@given(st.lists(st.integers(0, 9), min_size=1, max_size=4), st.floats(0, 1), st.booleans())
def test_block_graphs_are_simple(sizes, p, directed):
    probs = [[p] * len(sizes)] * len(sizes)
    assert_valid(stochastic_block_model(sizes, probs, (2,), directed=directed).graph)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: erdos_renyi(10**7, 0.2), "max_edges"),
        (lambda: erdos_renyi(1000, 0.2, (10**8,)), "max_edges"),
        (lambda: erdos_renyi(10**7, num_edges=10**13), "max_edges"),
        (lambda: erdos_renyi(2**31 + 1, 0), "num_nodes"),
        (lambda: erdos_renyi(5, 1.5), "p must be from 0 to 1, got 1.5"),
        (lambda: erdos_renyi(5), "exactly one of p, num_edges"),
        (lambda: erdos_renyi(5, 0.5, num_edges=2), "exactly one"),
        (lambda: erdos_renyi(5, num_edges=11), "num_edges must be from 0 to 10"),
        (lambda: stochastic_block_model([10**7], [[0.2]]), "max_edges"),
        (lambda: stochastic_block_model([2 * 10**9], [[0]]), "max_nodes"),
        (lambda: stochastic_block_model([2**62] * 4, torch.zeros(4, 4)), "sum of sizes"),
        (lambda: stochastic_block_model([2, 2], [[0, 1], [0, 0]]), "symmetric"),
        (lambda: stochastic_block_model([2, 2], [[0.5]]), "probs must have shape"),
        (lambda: stochastic_block_model([2.5], [[0.5]]), "sizes must be whole"),
        (lambda: stochastic_block_model([-1], [[0.5]]), "sizes"),
        (lambda: stochastic_block_model(3, [[0.5]]), "sizes must have shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
