"""Differentiable collectives over unequal row counts, from what both gloo and NCCL offer."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def all_gather_stacked(value: Tensor, group: "dist.ProcessGroup | None") -> Tensor:
    """Every rank's ``value``, all of one shape, along a new first axis. Not differentiable."""
    stacked = value.new_empty(dist.get_world_size(group), *value.shape)
    dist.all_gather(list(stacked.unbind()), value.detach().contiguous(), group)
    return stacked


def all_gather_rows(rows: Tensor, sizes: list[int], group: "dist.ProcessGroup | None") -> Tensor:
    """Every rank's rows joined in rank order; rank r gives ``sizes[r]`` of them.

    The backward pass sums each row's gradient over all ranks. It is a collective too,
    so if one rank runs it, all must.
    """
    return _Adjoint.apply(rows, sizes, group, _gather, _sum_and_scatter)


def exchange_rows(rows: Tensor, sizes: list[int], group: "dist.ProcessGroup | None") -> Tensor:
    """Sends each rank its part of ``sum(sizes)`` rows, and stacks the parts that this one gets.

    The result has shape ``(world size, sizes[rank], ...)``. Gradients go back the same way.
    """
    return _Adjoint.apply(rows, sizes, group, _send_parts, _return_parts)


def replicated(value: Tensor, group: "dist.ProcessGroup | None") -> Tensor:
    """``value``, of which every rank has a copy. The backward pass sums all their gradients."""
    return _Adjoint.apply(value, [], group, _copy, _sum)


def _copy(value: Tensor, *_: Any) -> Tensor:
    return value.clone()


def _sum(value: Tensor, _: list[int], group: "dist.ProcessGroup | None") -> Tensor:
    return all_gather_stacked(value, group).sum(0)


def _send_parts(rows: Tensor, sizes: list[int], group: "dist.ProcessGroup | None") -> Tensor:
    own = [sizes[dist.get_rank(group)]] * len(sizes)
    return all_to_all(rows, sizes, own, group).unflatten(0, (len(sizes), own[0]))


def _return_parts(parts: Tensor, sizes: list[int], group: "dist.ProcessGroup | None") -> Tensor:
    return all_to_all(parts.flatten(0, 1), [parts.shape[1]] * len(sizes), sizes, group)


def all_to_all(
    rows: Tensor, sent: list[int], received: list[int], group: "dist.ProcessGroup | None"
) -> Tensor:
    """Sends ``sent[r]`` rows to rank r, and joins the rows received. Not differentiable."""
    result = rows.new_empty(sum(received), *rows.shape[1:])
    dist.all_to_all_single(result, rows.detach().contiguous(), received, sent, group)
    return result


def _gather(rows: Tensor, sizes: list[int], group: "dist.ProcessGroup | None") -> Tensor:
    # gloo gathers equal shapes only.
    padding = rows.new_zeros(max(sizes) - len(rows), *rows.shape[1:])
    stacked = all_gather_stacked(torch.cat([rows, padding]), group)
    return torch.cat([part[:size] for part, size in zip(stacked, sizes, strict=True)])


def _sum_and_scatter(rows: Tensor, sizes: list[int], group: "dist.ProcessGroup | None") -> Tensor:
    # Sends half of what an all-reduce would, and needs no padding.
    return _send_parts(rows, sizes, group).sum(0, dtype=rows.dtype)


class _Adjoint(torch.autograd.Function):
    """A linear collective whose backward pass is its transpose, to any order."""

    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, sizes: list[int], group: Any, collective: Any, transpose: Any
    ) -> Tensor:
        ctx.transposed = sizes, group, transpose, collective
        return collective(rows, sizes, group)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return _Adjoint.apply(gradient, *ctx.transposed), None, None, None, None
