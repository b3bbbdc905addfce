import mmap
import time

import pytest
import torch

from benchmarks.harness import counts, report
from benchmarks.harness.counts import Counts
from benchmarks.harness.rows import Counted
from benchmarks.topics import threads

CPU = torch.device("cpu")


@pytest.mark.skipif(not counts.can_count(), reason="the system keeps no counts")
def test_sleeps_and_fresh_pages_are_counted_at_both_thread_counts():
    seen, before = [], torch.get_num_threads()

    def call():
        seen.append(torch.get_num_threads())
        for _ in range(20):
            time.sleep(0.002)
            with mmap.mmap(-1, mmap.PAGESIZE) as page:
                page[0] = 1

    for found in counts.count_row(Counted("row", lambda *_: call), CPU, budget=0.1):
        assert found.switches >= 5
        assert found.faults >= 20
    assert (seen[0], seen[-1], torch.get_num_threads()) == (before, 8, before)


@pytest.mark.parametrize(("switches", "met"), [(299, "yes"), (300, "**no**")])
def test_the_target_applies_to_the_usual_threads(switches, met):
    line = report.count_line(Counted("row", None, 300), Counts(switches, 1000), Counts(900, 2))
    assert line == f"| row | {switches} | 1,000 | 900 | 2 | under 300 switches | {met} |"


@pytest.mark.parametrize("name", threads.SAMPLERS)
def test_a_row_draws_as_many_numbers_as_it_says(name):
    draws = threads.ours(name, 50_000)(torch.float64, CPU)()
    assert draws.dtype == torch.float64
    assert 49_000 <= draws.numel() <= 50_000
