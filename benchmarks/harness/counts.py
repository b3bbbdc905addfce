"""Count a call's context switches and page faults, whose price differs between machines."""

import statistics
import sys
from typing import NamedTuple

import torch

from benchmarks.harness import timing
from benchmarks.harness.rows import Call, Counted

MANY_THREADS = 8


class Counts(NamedTuple):
    """Voluntary context switches and page faults, summed over a process's threads."""

    switches: float
    faults: float


def can_count() -> bool:
    """Whether the system reports both counts."""
    return sys.platform != "win32"


def count_row(row: Counted, device: torch.device, budget: float = 1) -> tuple[Counts, Counts]:
    """A call's counts with the threads that torch has, and with `MANY_THREADS`."""
    torch.manual_seed(0)
    call, threads = row.ours(torch.float32, device), torch.get_num_threads()
    usual = count(call, timing.count_turns(budget / 2))
    torch.set_num_threads(MANY_THREADS)
    try:
        return usual, count(call, timing.count_turns(budget / 2))
    finally:
        torch.set_num_threads(threads)


def count(call: Call, repeats: int) -> Counts:
    """The median counts of `repeats` calls, after one that starts threads and fills caches."""
    import resource  # Windows has none.

    call()
    switches, faults = [], []
    for _ in range(repeats):
        before = resource.getrusage(resource.RUSAGE_SELF)
        call()
        after = resource.getrusage(resource.RUSAGE_SELF)
        switches.append(after.ru_nvcsw - before.ru_nvcsw)
        faults.append(after.ru_minflt - before.ru_minflt)
    return Counts(statistics.median(switches), statistics.median(faults))
