import itertools
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch.utils.benchmark import Timer

from benchmarks.harness import timing
from benchmarks.harness.rows import OURS, HostPeer, OnThreads, Speed


@pytest.fixture
def lasting(monkeypatch):
    """Makes calls that advance a fake clock and record their names in `lasting.log`."""
    now = [0.0]
    monkeypatch.setattr(timing, "Timer", partial(Timer, timer=lambda: now[0]))

    def make(seconds, name=None):
        def call():
            now[0] += seconds
            make.log.append(name)
            return seconds

        return call

    make.log = []
    return make


def test_contenders_take_turns(lasting):
    times = timing.time_in_turns({"a": lasting(0.01, "a"), "b": lasting(0.04, "b")})
    assert times == pytest.approx({"a": 0.01, "b": 0.04})
    assert [name for name, _ in itertools.groupby(lasting.log)] == ["a", "b"] * timing.TURNS


def test_a_slow_contender_runs_twice(lasting):
    assert timing.time_in_turns({"slow": lasting(30, "slow")}) == {"slow": 30}
    assert lasting.log == ["slow", "slow"]


def test_a_larger_budget_buys_more_turns(lasting):
    timing.time_in_turns({"slow": lasting(timing.BUDGET_SECONDS, "slow")}, budget=3)
    assert lasting.log == ["slow"] * 6  # each turn warms up first


def test_a_small_budget_cuts_the_turns_short(lasting):
    timing.time_in_turns({"a": lasting(0.01, "a"), "b": lasting(0.01, "b")}, budget=0.2)
    assert [name for name, _ in itertools.groupby(lasting.log)] == ["a", "b"] * 3


def test_times_are_per_unit_of_work(lasting):
    assert timing.time_in_turns({"a": lasting(6)}, work=lambda result: result / 2) == {"a": 2}


def test_calls_keep_the_thread_count(lasting):
    original, seen, call = torch.get_num_threads(), set(), lasting(30)
    torch.set_num_threads(2)
    try:
        timing.time_in_turns({"a": lambda: (seen.add(torch.get_num_threads()), call())})
    finally:
        torch.set_num_threads(original)
    assert seen == {2}


def test_a_contender_may_choose_its_thread_count(lasting):
    original, seen, call = torch.get_num_threads(), set(), lasting(30)
    timing.time_in_turns({"a": OnThreads(lambda: (seen.add(torch.get_num_threads()), call()), 3)})
    assert (seen, torch.get_num_threads()) == ({3}, original)


def test_torch_peers_follow_the_dtype_and_host_peers_are_timed_once(lasting):
    row = Speed(
        "row",
        lambda dtype, device: lasting(dtype.itemsize),
        {
            "torch": lambda dtype, device: lasting(2 * dtype.itemsize),
            "NumPy": HostPeer(lambda: lasting(10, "NumPy")),
        },
    )
    assert timing.time_row(row, [torch.float32, torch.float64], torch.device("cpu")) == {
        torch.float32: {OURS: 4, "torch": 8, "NumPy": 10},
        torch.float64: {OURS: 8, "torch": 16, "NumPy": 10},
    }
    assert lasting.log.count("NumPy") == 2


@pytest.mark.parametrize(("busy", "expected"), [(0, 1), (7, 8), (10**6, 100)])
def test_a_turn_waits_for_spinning_threads_but_not_for_ever(busy, expected, monkeypatch):
    naps = []
    clock = SimpleNamespace(sleep=naps.append, process_time=lambda: sum(naps[:busy]))
    monkeypatch.setattr(timing, "time", clock)
    timing.wait_for_idle_threads()
    assert len(naps) == expected
