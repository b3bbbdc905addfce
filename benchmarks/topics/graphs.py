"""Random graphs of mean degree 10, against igraph and NetworkX.

Ours lists each edge in both directions. The peers build their own graph objects, and are not
charged for turning those into tensors.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import igraph
import networkx as nx
import torch

from benchmarks.harness.rows import Call, HostPeer, Memory, Row, Setup, Speed, scaling
from torchsamp import graphs

DEGREE = 10
REWIRING = 0.1
BLOCKS = 10
SMALL, LARGE = 100_000, 1_000_000


@cache
def degrees(n: int) -> torch.Tensor:
    """A power law whose mean is close to `DEGREE`."""
    generator = torch.Generator().manual_seed(0)
    return graphs.power_law_degrees(n, 2.7, min_degree=5, max_degree=300, generator=generator)


def blocks(n: int) -> tuple[list[int], list[list[float]]]:
    """Equal blocks, with four fifths of each node's edges inside its own."""
    size = n // BLOCKS
    inside, between = 0.8 * DEGREE / size, 0.2 * DEGREE / (n - size)
    probs = [[inside if a == b else between for b in range(BLOCKS)] for a in range(BLOCKS)]
    return [size] * BLOCKS, probs


class Model(NamedTuple):
    """Each contender's call at a number of nodes, and the speed-up over igraph to reach."""

    ours: Callable[[int, torch.device], Call]
    igraph: Callable[[int], Call]
    networkx: Callable[[int], Call] | None
    target: float


def networkx_blocks(sizes: list[int], probs: list[list[float]]) -> list[Any]:
    """One graph per pair of blocks, since NetworkX's block model steps through all node pairs."""
    return [
        nx.fast_gnp_random_graph(sizes[a], probs[a][a])
        if a == b
        else nx.bipartite.random_graph(sizes[a], sizes[b], probs[a][b])
        for a in range(len(sizes))
        for b in range(a + 1)
    ]


def erased(dtype: torch.dtype, device: torch.device) -> Call:
    return partial(graphs.configuration_model, degrees(LARGE).to(device), erased=True)


MODELS = {
    "G(n, p)": Model(
        lambda n, device: partial(graphs.erdos_renyi, n, DEGREE / n, device=device),
        lambda n: partial(igraph.Graph.Erdos_Renyi, n, p=DEGREE / n),
        lambda n: partial(nx.fast_gnp_random_graph, n, DEGREE / n),
        target=4,
    ),
    "G(n, m)": Model(
        lambda n, device: partial(graphs.erdos_renyi, n, num_edges=n * DEGREE // 2, device=device),
        lambda n: partial(igraph.Graph.Erdos_Renyi, n, m=n * DEGREE // 2),
        None,
        target=4,
    ),
    "Watts-Strogatz": Model(
        lambda n, device: partial(graphs.watts_strogatz, n, DEGREE, REWIRING, device=device),
        lambda n: partial(igraph.Graph.Watts_Strogatz, 1, n, DEGREE // 2, REWIRING),
        lambda n: partial(nx.watts_strogatz_graph, n, DEGREE, REWIRING),
        target=2,
    ),
    "configuration": Model(
        lambda n, device: partial(graphs.configuration_model, degrees(n).to(device)),
        lambda n: partial(
            igraph.Graph.Degree_Sequence, degrees(n).tolist(), method="configuration"
        ),
        lambda n: partial(nx.configuration_model, degrees(n).tolist()),
        target=2,
    ),
    "block model": Model(
        lambda n, device: partial(graphs.stochastic_block_model, *blocks(n), device=device),
        lambda n: partial(igraph.Graph.SBM, blocks(n)[1], blocks(n)[0]),
        lambda n: partial(networkx_blocks, *blocks(n)),
        target=2,
    ),
}


def ours(model: Model, n: int) -> Setup:
    return lambda dtype, device: model.ours(n, device)


def rows(name: str, model: Model) -> list[Row]:
    large, small = f"{name}, {LARGE:,} nodes", f"{name}, {SMALL:,} nodes"
    peer = HostPeer(partial(model.igraph, LARGE))
    found: list[Row] = [Speed(large, ours(model, LARGE), {"igraph": peer}, model.target)]
    if model.networkx:
        peer = HostPeer(partial(model.networkx, SMALL))
        found.append(Speed(small, ours(model, SMALL), {"NetworkX": peer}, at_least=20))
    return [
        *found,
        scaling(f"{name}, growth", partial(ours, model), small=SMALL, large=LARGE, at_most=20),
        Memory(large, ours(model, LARGE), at_most_bytes=2e9),
    ]


TITLE = "Random graphs"
PACKAGES = ["igraph", "networkx"]
ROWS = [row for name, model in MODELS.items() for row in rows(name, model)]
ROWS.append(Memory(f"erased configuration, {LARGE:,} nodes", erased, at_most_bytes=2e9))
