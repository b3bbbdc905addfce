"""Time contenders in turns, so that a drift in the machine's speed reaches them all."""

import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch.utils.benchmark import Timer

from benchmarks.harness.rows import Call, HostPeer, OnThreads, Speed, contenders

# Many short turns, because a shared machine changes speed within seconds.
TURNS = 15
FEWEST_TURNS = 3
TURN_SECONDS = 0.07
# A contender sits out once it has been timed this long, so a slow one has a single turn.
BUDGET_SECONDS = 3.0
IDLE_SECONDS = 0.005
LONGEST_WAIT_SECONDS = 0.5

Times = dict[str, float]
Work = Callable[[Any], float] | None


def time_row(
    row: Speed, dtypes: Sequence[torch.dtype], device: torch.device, budget: float = 1
) -> dict[torch.dtype, Times]:
    """Seconds per call of each of a row's contenders, in each dtype."""
    times = {}
    host_times: Times = {}
    for dtype in dtypes:
        torch.manual_seed(0)
        setups = {name: setup for name, setup in contenders(row).items() if name not in host_times}
        calls = {name: setup(dtype, device) for name, setup in setups.items()}
        times[dtype] = host_times | time_in_turns(calls, row.work, row.budget * budget)
        del calls  # so that two dtypes' inputs are never held at once
        host_times = {
            name: times[dtype][name]
            for name, setup in row.peers.items()
            if isinstance(setup, HostPeer)
        }
    return times


def time_in_turns(calls: Mapping[str, Call], work: Work = None, budget: float = 1) -> Times:
    """Each call's median over its turns, in seconds per call or per unit of `work`."""
    turns: dict[str, list[float]] = {name: [] for name in calls}
    spent = dict.fromkeys(calls, 0.0)
    for _ in range(count_turns(budget)):
        for name, call in calls.items():
            if spent[name] < budget * BUDGET_SECONDS:
                seconds, elapsed = _take_turn(call, work)
                turns[name].append(seconds)
                spent[name] += elapsed
    return {name: statistics.median(seconds) for name, seconds in turns.items()}


def count_turns(budget: float) -> int:
    """The most turns that a contender takes. A budget below 1 cuts them short."""
    return max(FEWEST_TURNS, round(TURNS * min(budget, 1)))


def wait_for_idle_threads() -> None:
    """Thread pools spin after a call, OpenBLAS's for 0.1 s, and would slow the next contender."""
    for _ in range(round(LONGEST_WAIT_SECONDS / IDLE_SECONDS)):
        before = time.process_time()
        time.sleep(IDLE_SECONDS)
        if time.process_time() - before < IDLE_SECONDS / 10:
            return


def _take_turn(call: Call, work: Work) -> tuple[float, float]:
    """Warm up, then time for a turn. Returns the cost of a call and the total time measured."""
    wait_for_idle_threads()
    last = [None]
    timer = Timer(
        "call()" if work is None else "last[0] = call()",
        globals={"call": call, "last": last},
        num_threads=call.threads if isinstance(call, OnThreads) else torch.get_num_threads(),
    )
    measurement = timer.blocked_autorange(min_run_time=TURN_SECONDS)
    # The mean, so that occasional work such as rebuilding a table is paid for.
    return measurement.mean / (1 if work is None else work(last[0])), sum(measurement.raw_times)
