"""Measure the peak memory of one call, in a process of its own."""

import dataclasses
import gc
import importlib
import os
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.harness.rows import Call, HostPeer, Memory, contenders

PROCESS = Path("/proc/self")
# Left alone, glibc keeps freed blocks of up to 32 MB, and a call that reused them would look free.
RETURN_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": "65536", "MALLOC_TRIM_THRESHOLD_": "65536"}


class Usage(NamedTuple):
    """Bytes that a call needed at its peak, and bytes in its result."""

    peak: int
    output: int


def can_measure() -> bool:
    """Whether the system can reset a process's peak resident size, as Linux does."""
    return (PROCESS / "clear_refs").exists()


def measure_row(module: str, row: Memory, device: torch.device) -> dict[str, Usage]:
    """The usage of each contender of a row that the topic `module` declares."""
    usages = {}
    for name in contenders(row):
        child = subprocess.run(
            [sys.executable, "-m", __name__, module, row.name, name, str(device)],
            cwd=Path(__file__).parents[2],
            env=os.environ | RETURN_FREED_MEMORY,
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        )
        usages[name] = Usage(*map(int, child.stdout.split()[-2:]))
    return usages


def output_bytes(result: Any) -> int:
    """The size of the tensors and arrays in a result, however they are nested."""
    if isinstance(result, torch.Tensor | np.ndarray):
        return result.nbytes
    if dataclasses.is_dataclass(result):
        result = [getattr(result, field.name) for field in dataclasses.fields(result)]
    if isinstance(result, Mapping):
        result = list(result.values())
    return sum(map(output_bytes, result)) if isinstance(result, list | tuple) else 0


def _status_bytes(key: str) -> int:
    status = dict(line.split(":", 1) for line in (PROCESS / "status").read_text().splitlines())
    return 1024 * int(status[key].split()[0])


def _measure(call: Call, device: torch.device) -> Usage:
    call()  # Loads code and starts thread pools, which only a first call pays for.
    gc.collect()
    if device.type == "cpu":
        (PROCESS / "clear_refs").write_text("5")  # Resets VmHWM, the peak resident size.
        before = _status_bytes("VmRSS")
        result = call()
        peak = _status_bytes("VmHWM")
    else:
        torch.accelerator.reset_peak_memory_stats(device)
        before = torch.accelerator.memory_allocated(device)
        result = call()
        peak = torch.accelerator.max_memory_allocated(device)
    return Usage(max(peak - before, 0), output_bytes(result))


def _main(module: str, row_name: str, contender: str, device_name: str) -> None:
    rows = importlib.import_module(module).ROWS
    (row,) = (row for row in rows if isinstance(row, Memory) and row.name == row_name)
    setup = contenders(row)[contender]
    device = torch.device("cpu" if isinstance(setup, HostPeer) else device_name)
    torch.manual_seed(0)
    print(*_measure(setup(torch.float32, device), device))


if __name__ == "__main__":
    _main(*sys.argv[1:])
