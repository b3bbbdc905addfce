"""Average shortest path length, by breadth-first search from many sources at once."""

import math

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchsamp._core.arguments.checks import check_choice, check_cost, check_int
from torchsamp._core.random.discrete import look_up
from torchsamp._core.random.noise import Generator, integers
from torchsamp.graphs._graph import Graph
from torchsamp.graphs._statistical._structure import check_graph, ratio, simple_edges, walk_ranges

_SEARCH_STATES = 1 << 22  # (search, node) pairs held at once


def average_shortest_path_length(
    graph: Graph,
    *,
    num_sources: int | None = None,
    disconnected: str = "raise",
    progress: bool = False,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    max_visits: float = 1e11,
) -> Tensor:
    r"""The mean number of edges on a shortest path, over ordered pairs of distinct nodes.

    .. math:: \frac{1}{n (n - 1)} \sum_{i \ne j} d(i, j)

    Paths follow the direction of directed edges. Without any pair to average over, the result is 0.
    For n nodes and m edges it takes O(n + m) time per source, and O(n + m) memory.

    Args:
        graph: A graph or a batch of them.
        num_sources: Estimate the mean from this many sources per graph, drawn without replacement,
            which is unbiased for a connected graph. By default it is exact.
        disconnected: What to do if some node cannot reach another: ``"raise"`` a ``ValueError``,
            average over the ``"reachable"`` pairs, or return ``"infinite"`` for that graph.
        progress: Whether to show a progress bar.
        generator: Draws the sources; by default the global stream.
        dtype: Of the result, whose shape is ``batch_shape``.
        max_visits: Refuse searches that could visit more nodes and edges in all.

    Example:
        >>> ts.graphs.average_shortest_path_length(ts.graphs.watts_strogatz(5, 2, 0.0))
        tensor(1.5000)
    """
    check_graph(graph)
    check_choice("disconnected", disconnected, ("raise", "reachable", "infinite"))
    count, size, device = graph.num_graphs, graph.nodes_per_graph, graph.device
    searches = size if num_sources is None else check_int("num_sources", num_sources, 1, size)
    visits = searches * (graph.num_nodes + graph.edge_index.shape[1])
    check_cost("visits (num_sources= gives a cheaper estimate)", visits, "max_visits", max_visits)

    edges = simple_edges(graph)
    search = _Search(edges, count, size)
    roots = torch.arange(count, device=device)[None] * size
    broken = torch.zeros(count, dtype=torch.bool, device=device)
    if disconnected != "reachable" and size > 1:
        # A graph is connected if one node reaches all others and they all reach it. Testing that
        # separately makes the answer independent of which sources are drawn.
        broken = search.run(roots)[1] < size - 1
        if graph.directed:
            backwards = edges.flip(0)[:, edges[1].argsort()]
            broken |= _Search(backwards, count, size).run(roots)[1] < size - 1
    if disconnected == "raise" and broken.any():
        raise ValueError(
            f"graph must be {'strongly ' * graph.directed}connected, got {int(broken.sum())} of "
            f'{count} that are not; pass disconnected="reachable" or "infinite"'
        )

    if searches == size:
        sources = torch.arange(size, device=device)[:, None]
    else:
        random_keys = integers(62, (size, count), device, generator)
        sources = random_keys.topk(searches, dim=0).indices
    totals = edges.new_zeros(2, count)
    with tqdm(total=searches, desc="Sources", disable=not progress) as bar:
        for group in sources.split(max(1, _SEARCH_STATES // max(1, graph.num_nodes))):
            totals += search.run(roots + group)
            bar.update(len(group))
    return ratio(totals[0], totals[1], dtype).masked_fill(broken, math.inf).view(graph.batch_shape)


class _Search:
    """Breadth-first searches of ``count`` graphs of ``size`` nodes, from edges sorted by source.

    The state ``search * num_nodes + node`` stands for a node in one search. All searches thus share
    one frontier, and the work is proportional to the edges even when paths are long.
    """

    def __init__(self, edges: Tensor, count: int, size: int) -> None:
        self._count, self._size = count, size
        self._degrees = torch.bincount(edges[0], minlength=count * size)
        self._starts = self._degrees.cumsum(0) - self._degrees
        self._jumps = edges[1] - edges[0]

    def run(self, sources: Tensor) -> Tensor:
        """Per graph, the sum of distances from ``sources`` (searches, count), and their number."""
        num_nodes, device = len(self._degrees), sources.device
        offsets = torch.arange(len(sources), device=device)[:, None] * num_nodes
        frontier, nodes = (sources + offsets).flatten(), sources.flatten()
        marks = sources.new_zeros(len(sources) * num_nodes, dtype=torch.int32)  # 0 until visited
        marks[frontier] = 1
        totals, distance = sources.new_zeros(2, self._count), 0
        while len(frontier):
            frontier = self._advance(frontier, nodes, marks)
            nodes, distance = frontier % num_nodes, distance + 1
            reached = torch.bincount(nodes // self._size, minlength=self._count)
            totals[0].add_(reached, alpha=distance)
            totals[1].add_(reached)
        return totals

    def _advance(self, frontier: Tensor, nodes: Tensor, marks: Tensor) -> Tensor:
        """Mark and return the unvisited neighbours of ``frontier``, each once."""
        found = [frontier[:0]]
        for owners, edges in walk_ranges(
            look_up(self._starts, nodes), look_up(self._degrees, nodes)
        ):
            states = look_up(frontier, owners).add_(look_up(self._jumps, edges))
            states = states[look_up(marks, states) == 0]
            # Remove duplicates without a sort: of the ids written to one state, only one survives.
            ids = torch.arange(1, len(states) + 1, dtype=marks.dtype, device=marks.device)
            marks.scatter_(0, states, ids)
            found.append(states[look_up(marks, states) == ids])
        return torch.cat(found)
