"""What the edge-list models share: their inputs, their limits and the assembly of a result."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import (
    check_cost,
    check_int,
    check_non_negative,
    check_probability,
    check_values,
)
from torchsamp._core.arguments.parameters import Device, TensorLike, as_parameters, as_tensor, place
from torchsamp.graphs._graph import Graph

Edges = tuple[Tensor, Tensor]


def as_probabilities(name: str, value: TensorLike, device: Device) -> Tensor:
    """Checked probabilities, in float64 because float32 would round 1 - 1e-9 to 1."""
    (chances,), _ = as_parameters(dtype=torch.float64, device=device, **{name: value})
    check_probability(name, chances)
    return chances.detach()


def as_counts(name: str, value: TensorLike, device: Device) -> Tensor:
    """Whole, non-negative numbers as int64."""
    counts = as_tensor(name, value, None, place(value, device=device).device).detach()
    if counts.is_floating_point():
        check_non_negative(name, counts)
        whole = (counts == counts.floor()) & (counts.float() < 2.0**63)
        check_values(name, counts, whole, "whole numbers below 2^63")
    counts = counts.long()
    check_non_negative(name, counts)
    return counts


def check_copies(what: str, entries: int, sample_shape: torch.Size, max_edges: float) -> None:
    """Limit the size of a parameter copied once per draw, which can exceed that of the edges."""
    if sample_shape.numel() > 1:
        check_cost(f"{what} over all draws", entries * sample_shape.numel(), "max_edges", max_edges)


def wrap_(nodes: Tensor, size: Tensor | int) -> Tensor:
    """``nodes %= size`` for values below ``2 * size``, without the slow integer division."""
    nodes -= size
    return nodes.add_((nodes >> 63).bitwise_and_(size))


def assemble(
    pieces: Iterable[Edges],
    nodes_per_graph: int,
    batch_shape: torch.Size,
    device: torch.device,
    directed: bool = False,
) -> Graph:
    """The graph made of these (sources, targets) pieces, which list each edge only once."""
    check_int("num_nodes over all graphs", nodes_per_graph * batch_shape.numel(), 0, 2**63 - 1)
    nothing = torch.empty(0, dtype=torch.int64, device=device)
    sources, targets = zip((nothing, nothing), *pieces, strict=True)
    parts = sources + targets if directed else sources + targets + targets + sources
    lengths = [len(part) for part in parts]
    edge_index = nothing.new_empty(sum(lengths))
    # torch.cat would first widen int32 parts into copies of their own.
    for destination, part in zip(edge_index.split(lengths), parts, strict=True):
        destination.copy_(part)
    return Graph._trusted(
        edge_index.view(2, len(edge_index) // 2), nodes_per_graph, directed, batch_shape
    )
