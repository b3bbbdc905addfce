"""What two threads gain on a large draw, beside what this machine's two cores can give.

Two processes that each draw half share no GIL and no memory, so their gain is the most to expect.
On a shared machine it changes by the second, so all three contenders take turns call by call.
"""

import argparse
import multiprocessing
import time
from collections.abc import Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack
from functools import lru_cache
from statistics import median

import torch

from benchmarks.harness.report import environment, header, line
from benchmarks.harness.rows import Call
from benchmarks.harness.timing import wait_for_idle_threads
from benchmarks.topics.threads import GAIN_FROM, SAMPLERS
from examples.command_line import positive_int


@lru_cache(maxsize=1)
def sampler(name: str, size: int) -> Call:
    return SAMPLERS[name](size, torch.ones(()))


def draw(name: str, size: int, threads: int) -> None:
    torch.set_num_threads(threads)
    sampler(name, size)()


def gains(name: str, size: int, turns: int, processes: Sequence[Executor]) -> tuple[float, float]:
    """The median gain over one thread of two threads, and of two processes."""

    def halves() -> None:
        for future in [each.submit(draw, name, size // 2, 1) for each in processes]:
            future.result()

    def seconds(call: Call) -> float:
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    calls = lambda: draw(name, size, 1), lambda: draw(name, size, 2), halves
    for call in calls:
        call()
    wait_for_idle_threads()
    times = [[seconds(call) for call in calls] for _ in range(turns)]
    return median(one / two for one, two, _ in times), median(one / two for one, _, two in times)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.studies.two_processes", description=__doc__
    )
    parser.add_argument("--size", type=positive_int, default=GAIN_FROM, help="default: %(default)s")
    parser.add_argument("--turns", type=positive_int, default=15, help="default: 15")
    options = parser.parse_args(arguments)
    print(f"{environment(torch.device('cpu'))}\n")
    print(header((f"{options.size:,} numbers", "Two threads", "Two processes")))
    context = multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        processes = [stack.enter_context(ProcessPoolExecutor(1, context)) for _ in range(2)]
        for name in SAMPLERS:
            found = gains(name, options.size, options.turns, processes)
            print(line([name, *(f"{gain:.2f}x" for gain in found)]), flush=True)


if __name__ == "__main__":
    main()
