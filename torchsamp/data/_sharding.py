"""Which of the ranks this process is, and whether a framework shards a sampler once more."""

import sys
import traceback

import torch.distributed as dist

# The classes that give each rank a part of what a sampler yields, and what to do about each.
_ACCELERATE = "Accelerate, which Trainer uses, shards it again; build it with world_size=1"
_LIGHTNING = "Lightning shards it again; pass use_distributed_sampler=False to Lightning"
_SHARDERS = {
    "BatchSamplerShard": _ACCELERATE,
    "DataLoaderDispatcher": _ACCELERATE,
    "_DatasetSamplerWrapper": _LIGHTNING,
}


def find_share(rank: int | None, world_size: int | None) -> tuple[int, int]:
    """The rank and the world size, with the default process group's for those not given."""
    has_group = dist.is_available() and dist.is_initialized()
    own_rank, own_size = (dist.get_rank(), dist.get_world_size()) if has_group else (0, 1)
    size = own_size if world_size is None else world_size
    if rank is None:
        if size not in (1, own_size):
            raise ValueError(f"rank must be given, as no process group has world_size={size}")
        rank = own_rank % size
    if rank >= size:
        raise ValueError(f"rank must be less than world_size={size}, got {rank}")
    return rank, size


def refuse_second_sharding(world_size: int) -> None:
    """Raise if the caller is being iterated by a framework that would keep only a part of it.

    The frameworks tell a sampler nothing, so the call stack is the only evidence.
    """
    if world_size == 1:
        return
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if problem := _SHARDERS.get(frame.f_code.co_qualname.partition(".")[0]):
            raise RuntimeError(
                f"most of the data would be skipped: this IndexSampler yields the share of one of "
                f"{world_size} ranks, and {problem}"
            )
