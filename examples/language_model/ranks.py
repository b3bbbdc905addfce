"""The processes that torchrun starts. Without it there is one, of index 0."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout

import torch
import torch.distributed as dist
from torch import Tensor


@contextmanager
def joined(backend: str, device: torch.device) -> Iterator[None]:
    """Join the other processes, if any, and let only the first one print."""
    if not (dist.is_available() and dist.is_torchelastic_launched()):
        yield
        return
    if device.type != "cpu" and device.index is None:
        torch.accelerator.set_device_index(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group(backend)
    with redirect_stdout(io.StringIO()) if index() else nullcontext():
        yield
    dist.barrier()  # The first may still be saving.
    dist.destroy_process_group()


def count() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def index() -> int:
    return dist.get_rank() if count() > 1 else 0


def mean(value: Tensor) -> float:
    total = value.detach().clone()
    if count() > 1:
        dist.all_reduce(total)
    return total.item() / count()
