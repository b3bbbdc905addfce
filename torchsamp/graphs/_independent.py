"""Erdos-Renyi graphs and block models, drawn by numbering the pairs and choosing a subset."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import (
    Shape,
    check_cost,
    check_flag,
    check_int,
    check_one_of,
    check_shape,
    check_square,
    check_values,
)
from torchsamp._core.arguments.parameters import Device, TensorLike, place
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.random.chunks import chunk_limit
from torchsamp._core.random.noise import Generator
from torchsamp.graphs._edges import (
    Edges,
    as_counts,
    as_probabilities,
    assemble,
    check_copies,
    wrap_,
)
from torchsamp.graphs._graph import MAX_EDGES, Graph
from torchsamp.graphs._subsets import MAX_LENGTH, fixed_size_subsets, successes

_MAX_NODES = 2**31  # with more, the number of ordered pairs would exceed MAX_LENGTH
_SYMMETRY_TOLERANCE = 1e-5


class LabelledGraph(NamedTuple):
    """A graph with the block of each node.

    Attributes:
        graph: The graph, or the batch of them.
        labels: int64 of shape ``graph.batch_shape + (n,)``. Flattened, it lines up with the nodes.
    """

    graph: Graph
    labels: Tensor


def erdos_renyi(
    num_nodes: int,
    p: TensorLike | None = None,
    sample_shape: Shape = (),
    *,
    num_edges: int | None = None,
    directed: bool = False,
    max_edges: float = MAX_EDGES,
    generator: Generator = None,
    device: Device = None,
) -> Graph:
    """Uniform random graphs without loops, in time proportional to their edges.

    In :math:`G(n, p)` each pair of nodes is an edge independently with probability p. In
    :math:`G(n, m)` all graphs with m edges are equally likely. Absent edges are skipped as in
    `Batagelj and Brandes (2005) <https://doi.org/10.1103/PhysRevE.71.036113>`__, "Efficient
    generation of large random networks".

    Args:
        num_nodes: n, the nodes in each graph; at most 2^31.
        p: The probability of an edge. Its shape is the batch shape.
        sample_shape: The shape of independent draws.
        num_edges: m, to be given in place of ``p``.
        directed: Whether (i, j) and (j, i) are separate pairs.
        max_edges: The largest expected number of edges, over all graphs, to allocate for.
        generator: The source of randomness.
        device: Where the graph goes; by default where ``p`` is.

    Example:
        >>> erdos_renyi(100, [0.01, 0.1], (8,)).to_dense().shape
        torch.Size([8, 2, 100, 100])
        >>> erdos_renyi(10**9, num_edges=5).edge_index.shape
        torch.Size([2, 10])
    """
    n = check_int("num_nodes", num_nodes, 0, _MAX_NODES)
    shape = check_shape(sample_shape)
    pairs = n * (n - 1) // (1 if check_flag("directed", directed) else 2)
    check_one_of(p=p, num_edges=num_edges)
    if p is None:
        size = check_int("num_edges", num_edges, 0, pairs)
        check_cost("edges", size * shape.numel(), "max_edges", max_edges)
        device = place(device=device).device
        pieces = _fixed_count_edges(n, pairs, size, shape.numel(), device, generator)
        return assemble(pieces, n, shape, device, directed)
    chances = as_probabilities("p", p, device)
    sizes = torch.tensor([n], device=chances.device)
    return _block_graph(sizes, chances[..., None, None], shape, directed, max_edges, generator)


def stochastic_block_model(
    sizes: TensorLike,
    probs: TensorLike,
    sample_shape: Shape = (),
    *,
    directed: bool = False,
    max_edges: float = MAX_EDGES,
    max_nodes: float = 1e9,
    generator: Generator = None,
    device: Device = None,
) -> LabelledGraph:
    r"""Graphs with communities, in time O(nodes + edges + blocks^2).

    .. math:: P(i \sim j) = \text{probs}[z_i, z_j], \qquad i \ne j

    Here :math:`z_i` is the block of node i, and pairs are joined independently. See
    `Holland, Laskey and Leinhardt (1983) <https://doi.org/10.1016/0378-8733(83)90021-7>`__,
    "Stochastic blockmodels: first steps".

    Args:
        sizes: The number of nodes in each of K blocks. Nodes are numbered block by block.
        probs: Shape ``(..., K, K)``; symmetric unless ``directed``.
        sample_shape: The shape of independent draws.
        directed: Whether ``probs[a, b]`` is for edges from block a to block b only.
        max_edges: The largest expected number of edges, over all graphs, to allocate for.
        max_nodes: The largest number of labels, over all graphs, to allocate.
        generator: The source of randomness.
        device: Where the result goes; by default where the arguments are.

    Example:
        >>> graph, labels = stochastic_block_model([2, 3], [[1.0, 0.0], [0.0, 1.0]])
        >>> graph.num_edges, labels
        (4, tensor([0, 0, 1, 1, 1]))
    """
    shape = check_shape(sample_shape)
    device = place(sizes, probs, device=device).device
    counts, chances = as_counts("sizes", sizes, device), as_probabilities("probs", probs, device)
    if counts.dim() != 1 or not len(counts):
        raise ValueError(f"sizes must have shape (K,) with K at least 1, got {tuple(counts.shape)}")
    check_square("probs", chances, len(counts))
    if not check_flag("directed", directed):
        symmetric = torch.isclose(chances, chances.mT, rtol=_SYMMETRY_TOLERANCE, atol=0)
        check_values("probs", chances, symmetric, "symmetric unless directed=True")
    n = check_int("the sum of sizes", sum(counts.tolist()), 0, _MAX_NODES)
    check_cost("nodes", n * (shape + chances.shape[:-2]).numel(), "max_nodes", max_nodes)
    graph = _block_graph(counts, chances, shape, directed, max_edges, generator)
    labels = torch.repeat_interleave(counts).expand(*graph.batch_shape, n)
    return LabelledGraph(graph, labels.contiguous())


def _block_graph(
    sizes: Tensor,
    probs: Tensor,
    sample_shape: torch.Size,
    directed: bool,
    max_edges: float,
    generator: Generator,
) -> Graph:
    n, shape = int(sizes.sum()), sample_shape + probs.shape[:-2]
    pairs = sizes[:, None] * sizes - sizes.diag()
    if not directed:
        pairs.triu_().diagonal().floor_divide_(2)
    with no_autocast(sizes.device):
        expected = float((pairs * probs).sum()) * sample_shape.numel()
        check_cost("edges on average", expected, "max_edges", max_edges)
        check_copies("probabilities", probs.numel(), sample_shape, max_edges)
        all_pairs = (*shape, *pairs.shape)
        lengths, chances = pairs.expand(all_pairs).flatten(), probs.expand(all_pairs).flatten()
        pieces = _block_edges(sizes, lengths, chances, generator)
        return assemble(pieces, n, shape, sizes.device, directed)


def _block_edges(
    sizes: Tensor, lengths: Tensor, chances: Tensor, generator: Generator
) -> Iterator[Edges]:
    """The edges, from a pair count and a probability for each flattened (graph, block, block)."""
    blocks, n, starts = len(sizes), int(sizes.sum()), sizes.cumsum(0) - sizes
    for ranges, positions, inside in successes(lengths, chances, generator):
        ranges = ranges[:, None]
        first, second = ranges // blocks % blocks, ranges % blocks
        offset = ranges // blocks**2 * n
        source, target = _decode_pairs(
            positions, sizes[first], sizes[second], (first == second).long()
        )
        source = source.add_(offset + starts[first]).view(-1)
        target = target.add_(offset + starts[second]).view(-1)
        if not inside[:, -1].all():
            kept = inside.view(-1).nonzero()[:, 0]
            source, target = source.index_select(0, kept), target.index_select(0, kept)
        yield source, target


def _fixed_count_edges(
    n: int, pairs: int, size: int, count: int, device: torch.device, generator: Generator
) -> Iterator[Edges]:
    if size == 0:
        return
    graphs_at_once = MAX_LENGTH // pairs  # all graphs, unless their pairs overflow int64
    nodes, within = torch.tensor([n, 1], device=device)
    for first in range(0, count, graphs_at_once):
        chosen = fixed_size_subsets(
            pairs, size, min(graphs_at_once, count - first), device, generator
        )
        for positions in chosen.split(chunk_limit(device, 1 << 16)):
            graph = positions.div(pairs, rounding_mode="trunc")
            source, target = _decode_pairs(positions.sub_(graph, alpha=pairs), nodes, nodes, within)
            offset = graph.add_(first).mul_(n)
            yield source.add_(offset), target.add_(offset)


def _decode_pairs(positions: Tensor, sources: Tensor, targets: Tensor, within: Tensor) -> Edges:
    """The two ends of numbered pairs between blocks of these sizes. Overwrites ``positions``.

    Within one block of n nodes, pair q n + i joins node i to the node q + 1 further round a ring.
    The first half of those numbers covers each unordered pair once. Numbering the rows of a
    triangle instead would need a square root to decode, which would round.
    """
    lap = positions.div(sources, rounding_mode="trunc")
    source = positions.addcmul_(lap, sources, value=-1)
    return source, wrap_(lap.add_(within).addcmul_(source, within), targets)
