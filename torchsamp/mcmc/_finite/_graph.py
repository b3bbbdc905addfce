"""Properties of the graph of possible transitions. ``edges`` is boolean, of shape (..., k, k)."""

import torch
from torch import Tensor


def closed_classes(edges: Tensor) -> Tensor:
    """For each state, the lowest state of its closed class, or -1 if it is transient."""
    size = edges.shape[-1]
    reach = edges | torch.eye(size, dtype=torch.bool, device=edges.device)
    for _ in range((size - 1).bit_length()):
        if reach.all():
            break
        reach = reach.float() @ reach.float() > 0
    transient = (reach & ~reach.mT).any(-1)
    return reach.byte().argmax(-1).masked_fill(transient, -1)


def period(edges: Tensor) -> Tensor:
    """The greatest common divisor of the cycle lengths of strongly connected graphs."""
    size = edges.shape[-1]
    depth = edges.new_full(edges.shape[:-1], -1, dtype=torch.int64)
    depth[..., 0] = 0
    adjacency = edges.float()
    for level in range(size - 1):
        if (depth >= 0).all():
            break
        reached = ((depth == level).float()[..., None, :] @ adjacency)[..., 0, :] > 0
        depth.masked_fill_(reached & (depth < 0), level + 1)
    # An edge i -> j has slack depth[i] + 1 - depth[j], and a cycle's slacks sum to its length.
    slacks = ((depth[..., None] + 1 - depth[..., None, :]) * edges).flatten(-2)
    while (count := slacks.shape[-1]) > 1:
        half = (count + 1) // 2
        slacks = torch.gcd(slacks[..., :half], slacks[..., -half:])
    return slacks[..., 0]
