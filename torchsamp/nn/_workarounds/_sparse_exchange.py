"""Averages sparse gradients under DistributedDataParallel by dense collectives, as NCCL needs."""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from torchsamp._core.numerics.sparse_rows import RowSums
from torchsamp._core.quirks.eager import eager
from torchsamp._core.ranks.collectives import all_gather_stacked
from torchsamp.nn._workarounds._data_parallel import active_wrapper


def exchange_sparse_gradients(
    wrapper: DistributedDataParallel,
    dense_hook: Callable[..., "torch.futures.Future[Tensor]"] | None = None,
    state: Any = None,
) -> None:
    """Make ``wrapper`` send sparse gradients as ids and rows, which any backend can.

    A rank sends the rows that it touched, so traffic does not grow with the table. A loss with
    ``sparse=True`` calls this itself on any backend but gloo. Call it before the first step if the
    only sparse gradients are an embedding's, or to keep a communication hook of your own.

    Args:
        wrapper: A ``DistributedDataParallel`` that has no communication hook yet.
        dense_hook: A communication hook for the other gradients. By default they are averaged.
        state: The first argument of ``dense_hook``.

    Example:
        >>> torch.distributed.init_process_group(
        ...     "gloo", store=torch.distributed.HashStore(), rank=0, world_size=1
        ... )
        >>> model = torch.nn.parallel.DistributedDataParallel(torch.nn.Embedding(9, 2, sparse=True))
        >>> ts.distributed.exchange_sparse_gradients(model)
        >>> model(torch.tensor([4, 4])).sum().backward()
        >>> model.module.weight.grad.to_dense()[4]
        tensor([2., 2.])
        >>> torch.distributed.destroy_process_group()
    """
    if not isinstance(wrapper, DistributedDataParallel):
        raise TypeError(f"wrapper must be a DistributedDataParallel, got {type(wrapper).__name__}")
    if wrapper._comm_hooks:
        raise ValueError(
            "wrapper has a communication hook already, and torch allows one; pass a hook of your "
            "own as dense_hook, before the first step, in place of registering it"
        )
    group = wrapper.process_group

    def exchange(state: Any, bucket: dist.GradBucket) -> torch.futures.Future[Tensor]:
        gradient = bucket.buffer()
        if gradient.is_sparse:
            return _completed(_sparse_mean(gradient, group))
        if dense_hook is not None:
            return dense_hook(state, bucket)
        # Dividing first keeps half precision from overflowing.
        work = dist.all_reduce(gradient.div_(group.size()), group=group, async_op=True)
        return work.get_future().then(lambda done: done.value()[0])

    wrapper.register_comm_hook(state, exchange)


@eager
def exchange_if_needed(device: torch.device) -> None:
    """Add the hook to a running wrapper that has none, unless gloo serves ``device``."""
    wrapper = active_wrapper()
    if wrapper is None or wrapper._comm_hooks:
        return
    if f"{device.type}:gloo" not in dist.get_backend_config(wrapper.process_group):
        exchange_sparse_gradients(wrapper)


def _sparse_mean(gradient: Tensor, group: "dist.ProcessGroup") -> Tensor:
    """All ranks' rows in rank order, so that every rank's optimiser adds them up alike."""
    ids, rows = RowSums().distinct(gradient)
    rows = rows.div_(group.size()).to(gradient.dtype)
    counts = all_gather_stacked(ids.new_full((), len(ids)), group).tolist()

    def gathered(own: Tensor) -> Tensor:
        spare = max(1, *counts) - len(own)  # a gather takes equal shapes
        parts = all_gather_stacked(F.pad(own, (0, 0) * (own.dim() - 1) + (0, spare)), group)
        return torch.cat([part[:count] for part, count in zip(parts, counts, strict=True)])

    if min(counts) == len(gradient):  # all rows, as in exact training: gathering costs far more
        dist.all_reduce(rows, group=group)
    else:
        ids, rows = gathered(ids), gathered(rows)
    return torch.sparse_coo_tensor(ids[None], rows, gradient.shape, check_invariants=False)


def _completed(result: Tensor) -> "torch.futures.Future[Tensor]":
    """A future with no device. One chained to NCCL's would refuse a tensor whose ids repeat."""
    future: torch.futures.Future[Tensor] = torch.futures.Future()
    future.set_result(result)
    return future
