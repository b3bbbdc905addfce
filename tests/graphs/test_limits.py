import pytest
import torch

from torchsamp import graphs
from torchsamp.graphs import Graph


@pytest.mark.parametrize(
    ("dtype", "most"),
    [(torch.int8, 127), (torch.uint8, 255), (torch.bfloat16, 256), (torch.float16, 2048)],
)
def test_narrow_matrices_count_exactly_or_refuse(dtype, most):
    fits, overflows = (Graph.from_dense([[0, count], [count, 0]]) for count in (most, most + 1))
    for convert in (Graph.to_dense, Graph.to_sparse):
        assert convert(fits, dtype).to_dense().tolist() == [[0, most], [most, 0]]
        with pytest.raises(ValueError, match=f"dtype must hold an entry of {most + 1}"):
            convert(overflows, dtype)


@pytest.mark.parametrize(
    "call",
    [
        lambda: graphs.erdos_renyi(10, 0.0, (10**13,)),
        lambda: graphs.stochastic_block_model([1] * 1000, torch.zeros(1000, 1000), (10**6,)),
        lambda: graphs.configuration_model([0] * 1000, (10**10,)),
        lambda: Graph.from_dense([[0, 10**13], [10**13, 0]]),
    ],
)
def test_hidden_costs_are_refused(call):
    with pytest.raises(ValueError, match="raise max_edges"):
        call()


def test_node_numbers_fit_int64():
    with pytest.raises(ValueError, match="num_nodes over all graphs"):
        graphs.watts_strogatz(2**62, 0, 0.1, (2,))


def test_a_single_graph_has_no_members():
    with pytest.raises(IndexError, match="single graph"):
        graphs.erdos_renyi(5, 0.5)[0]
