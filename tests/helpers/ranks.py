"""Runs a function in real processes that talk over gloo on loopback."""

import multiprocessing
import tempfile
import time
import warnings
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from tests.helpers.cpu import bfloat16_instructions

TIMEOUT = timedelta(seconds=180)  # on a busy machine a rank may take a minute to import a trainer
# Ranks fork from a server that has done the slow imports once.
multiprocessing.set_forkserver_preload(
    ["torchsamp", "torch._dynamo", "torch.distributed.fsdp", "torch.distributed.checkpoint"]
)


def run_ranks(function, *arguments, world_size=2):
    """Each rank's result of the module-level ``function(rank, *arguments)``.

    Every rank starts from seed 0. An error on any rank, or a hang, fails the caller.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        context = torch.multiprocessing.start_processes(
            _rank_main,
            (world_size, folder, function, arguments),
            world_size,
            join=False,
            start_method="forkserver",
        )
        deadline = time.monotonic() + 2 * TIMEOUT.total_seconds()
        while not context.join(timeout=1):
            if time.monotonic() > deadline:
                for process in context.processes:
                    process.kill()
                raise TimeoutError(f"{function.__name__} hung")
        return [torch.load(folder / str(rank), weights_only=False) for rank in range(world_size)]


def _rank_main(rank, world_size, folder, function, arguments):
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.filterwarnings("error", module="torchsamp")
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", store, TIMEOUT, world_size, rank)
    with bfloat16_instructions(False):
        torch.save(function(rank, *arguments), folder / str(rank))
    dist.barrier()
    dist.destroy_process_group()
