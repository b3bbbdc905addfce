"""Watts-Strogatz graphs.

The model rewires one edge after another, each to a partner that is free at that moment. Here all
edges propose partners at once. If two propose the same pair, the earlier edge keeps it and the
later one proposes again. An edge can lose a pair only to a still earlier edge, so a refusal never
has to be undone, and the result has exactly the law of the sequential model.

Edge ``(graph, layer, node)`` starts at ``node`` and ends ``layer + 1`` further round the ring.
Edges take their turns in row-major order.
"""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import Shape, check_cost, check_int, check_shape
from torchsamp._core.arguments.parameters import Device, TensorLike
from torchsamp._core.random.chunks import chunk_limit, draw_in_chunks
from torchsamp._core.random.discrete import uniform_below
from torchsamp._core.random.noise import Generator, uniform
from torchsamp.graphs._edges import as_probabilities, assemble, wrap_
from torchsamp.graphs._graph import MAX_EDGES, Graph
from torchsamp.graphs._independent import erdos_renyi
from torchsamp.graphs._subsets import locate

# Rings larger and sparser than this are rewired by rejection, as no node comes near running out of
# free partners. The others use an adjacency matrix, which is then about the size of the edge list.
_SMALL_RING = 64
_DENSE_FRACTION = 1 / 8
_QUICK_TRIES = 8
_MAX_ROUNDS = 1000


def watts_strogatz(
    num_nodes: int,
    k: int,
    p: TensorLike,
    sample_shape: Shape = (),
    *,
    max_edges: float = MAX_EDGES,
    generator: Generator = None,
    device: Device = None,
) -> Graph:
    """Small-world graphs, with the law of NetworkX's ``watts_strogatz_graph``.

    Each node on a ring is joined to ``k // 2`` nodes on either side. Then each edge in turn, with
    probability p, moves its far end to a uniform node that makes neither a loop nor a repeated
    edge, if there is one. The number of edges does not change. See
    `Watts and Strogatz (1998) <https://doi.org/10.1038/30918>`__, "Collective dynamics of
    'small-world' networks".

    Args:
        num_nodes: n, the nodes in each graph.
        k: The degree on the ring, rounded down to even. ``k = n`` gives the complete graph.
        p: The probability of rewiring an edge. Its shape is the batch shape.
        sample_shape: The shape of independent draws.
        max_edges: The largest number of edges, over all graphs, to allocate for.
        generator: The source of randomness.
        device: Where the graph goes; by default where ``p`` is.

    Example:
        >>> watts_strogatz(1000, 6, 0.1)
        Graph(num_nodes=1000, num_edges=3000, directed=False, batch_shape=())
    """
    n = check_int("num_nodes", num_nodes, 0, 2**63 - 1)
    k = check_int("k", k, 0, n)
    chances = as_probabilities("p", p, device)
    shape, device = check_shape(sample_shape) + chances.shape, chances.device
    count, layers = shape.numel(), k // 2
    check_cost("edges", count * n * min(layers, (n - 1) / 2), "max_edges", max_edges)
    if count * layers == 0:
        return assemble([], n, shape, device)
    if 2 * layers >= n - 1:  # complete, with nowhere to rewire to
        return erdos_renyi(
            n, None, shape, num_edges=n * (n - 1) // 2, max_edges=max_edges, device=device
        )

    size = (count, layers, n)
    levels = chances.expand(shape).reshape(-1, 1)
    rewired = draw_in_chunks(
        lambda some, generator: uniform((*some, count, n), levels, generator) < levels,
        (layers,),
        count * n,
        device,
        generator,
    )
    rewired = rewired.transpose(0, 1).contiguous()
    offsets = torch.arange(count, device=device).view(-1, 1, 1) * n
    nodes, distances = torch.arange(n, device=device), torch.arange(1, layers + 1, device=device)
    targets = nodes.expand(size) + distances[:, None]
    wrap_(targets[..., -layers:], n)  # only these pass the end of the ring
    if n <= _SMALL_RING or k > _DENSE_FRACTION * n:
        _rewire_dense(targets, rewired, generator)
    else:
        _rewire_sparse(targets, rewired, generator)
    sources = (nodes + offsets).expand(size)
    return assemble([(sources.flatten(), targets.add_(offsets).view(-1))], n, shape, device)


def _rewire_sparse(targets: Tensor, rewired: Tensor, generator: Generator) -> None:
    """Rewire all layers at once, in place, keeping the claimed pairs in sorted tables."""
    _, layers, n = targets.shape
    targets, rewired = targets.view(-1), rewired.view(-1)
    num_others = targets.new_tensor(n - 1)
    claims: list[tuple[Tensor, Tensor]] = []
    pending = rewired.nonzero()[:, 0]
    for _ in range(_MAX_ROUNDS):
        if not len(pending):
            return
        row = pending.div(n, rounding_mode="trunc")
        node = pending.sub(row, alpha=n)
        first_row = row.div_(layers, rounding_mode="trunc").mul_(layers)
        ahead = draw_in_chunks(
            partial(uniform_below, num_others), pending.shape, 4, targets.device, generator
        ).add_(1)
        partner = wrap_(node + ahead, n)
        targets[pending] = partner

        # A pair joined on the original ring is free only if its edge is earlier and was rewired.
        near = ((ahead <= layers) | (ahead >= n - layers)).nonzero()[:, 0]
        forward = ahead[near] <= layers
        layer = torch.where(forward, ahead[near], n - ahead[near]) - 1
        owner = (first_row[near] + layer) * n + torch.where(forward, node[near], partner[near])
        blocked = near[(owner >= pending[near]) | ~rewired[owner]]

        keys = first_row.div_(layers, rounding_mode="trunc").mul_(n)
        keys.add_(node.minimum(partner)).mul_(n).add_(node.maximum(partner))
        keys[blocked] = -1
        keys, order = keys.sort(stable=True)
        edges = pending.index_select(0, order)
        refused = _resolve_claims(claims, keys[len(blocked) :], edges[len(blocked) :])
        pending = torch.cat([edges[: len(blocked)], refused]).sort().values
    raise ValueError(f"{len(pending)} edges had found no free partner after {_MAX_ROUNDS} rounds")


def _resolve_claims(claims: list[tuple[Tensor, Tensor]], keys: Tensor, edges: Tensor) -> Tensor:
    """Give each pair to its earliest edge, and return the edges that lose.

    ``keys`` names the pairs and is sorted, with ``edges`` ascending among equal keys.
    """
    first = torch.ones_like(keys, dtype=torch.bool)
    first[1:] = keys[1:] != keys[:-1]
    losers = [edges[~first]]
    # `locate` finds the first of equal keys, which is the winner, so losers can stay in the table.
    for table, holders in claims:
        places, found = locate(table, keys)
        contested = found & first
        places, rivals = places[contested], edges[contested]
        losers.append(holders[places].maximum(rivals))
        holders[places] = holders[places].minimum(rivals)
        keys, edges, first = keys[~found], edges[~found], first[~found]
    claims.append((keys, edges))
    return torch.cat(losers)


def _rewire_dense(targets: Tensor, rewired: Tensor, generator: Generator) -> None:
    """Rewire layer by layer, in place, against an adjacency matrix."""
    count, layers, n = targets.shape
    nodes = torch.arange(n, device=targets.device)
    graphs = torch.arange(count, device=targets.device)[:, None]
    ring = (nodes <= layers) | (nodes >= n - layers)
    taken = ring.repeat(2).unfold(0, n, 1)[1:].flip(0).repeat(count, 1, 1)
    step = max(1, chunk_limit(targets.device) // _QUICK_TRIES)
    for layer in range(layers):
        ends = targets[:, layer]
        old_ends, pending = ends.clone(), rewired[:, layer]
        while pending.any():  # each round settles at least the first pending node of a graph
            ends.masked_fill_(pending, -1)
            for chunk in pending.nonzero().split(step):
                graph, node = chunk.unbind(1)
                ends[graph, node] = _free_partners(taken, ends, layer + 1, graph, node, generator)
            # If two nodes chose each other, the later one draws again.
            pending = (ends < nodes) & (ends.gather(1, ends) == nodes)
        for partners, present in ((old_ends, False), (ends, True)):
            taken[graphs, nodes, partners] = taken[graphs, partners, nodes] = present


def _free_partners(
    taken: Tensor, ends: Tensor, distance: int, graph: Tensor, node: Tensor, generator: Generator
) -> Tensor:
    """A uniform free partner for each node, or its partner on the ring if none is free."""
    n = taken.shape[-1]

    def is_free(rows: Tensor | slice, partners: Tensor) -> Tensor:
        g, u = graph[rows, None], node[rows, None]
        vacant = ~taken[g, u, partners] | (partners == u - distance)
        return vacant & ((partners > u) | (ends[g, partners] != u))

    tries = uniform_below(node.new_tensor(n), (len(node), _QUICK_TRIES), generator)
    found, first = is_free(slice(None), tries).max(1)
    chosen = tries.gather(1, first[:, None])[:, 0]
    unlucky = (~found).nonzero()[:, 0]
    if len(unlucky):
        everyone = torch.arange(n, device=node.device)
        for rows in unlucky.split(max(1, chunk_limit(node.device) // n)):
            ranks = is_free(rows, everyone).cumsum(1)
            rank = uniform_below(ranks[:, -1:], (len(rows), 1), generator)
            partner = torch.searchsorted(ranks, rank, right=True)[:, 0]
            chosen[rows] = torch.where(partner < n, partner, (node[rows] + distance) % n)
    return chosen
