import pytest
import torch

from benchmarks.harness import report
from benchmarks.harness.memory import Usage
from benchmarks.harness.rows import OURS, Memory, Speed, scaling

PEERS = {"a": None, "b": None}


def cells(line):
    return line.strip("| ").split(" | ")


def test_each_precision_is_compared_with_its_own_fastest_peer():
    times = {
        torch.float32: {OURS: 0.002, "a": 3.0, "b": 0.01},
        torch.float64: {OURS: 0.004, "a": 0.001, "b": 0.01},
    }
    assert report.speed_line(Speed("row", None, PEERS, at_least=4), times) == (
        "| row | 2.00 ms | b | 10.0 ms | 5.00x faster | at least 4x faster | yes "
        "| 4.00 ms, 4.00x the time |"
    )


@pytest.mark.parametrize(
    ("target", "ours", "ratio", "met"),
    [
        ({"at_least": 2}, 0.5, "2.00x faster", "yes"),
        ({"at_least": 2}, 0.8, "1.25x faster", "**no**"),
        ({"at_least": 2}, 4.0, "4.00x the time", "**no**"),
        ({"at_most": 1.25}, 0.5, "0.50x the time", "yes"),
        ({"at_most": 1.25}, 1.3, "1.30x the time", "**no**"),
        ({}, 0.0005, "2,000x faster", "-"),
    ],
)
def test_speed_verdicts(target, ours, ratio, met):
    times = {torch.float32: {OURS: ours, "a": 1.0, "b": 2.0}}
    line = report.speed_line(Speed("row", None, PEERS, **target), times)
    row = dict(zip(report.SPEED_COLUMNS, cells(line), strict=True))
    assert (row["Ratio"], row["Met"]) == (ratio, met)


@pytest.mark.parametrize(
    ("target", "met"),
    [
        ({"at_most_outputs": 3}, "yes"),
        ({"at_most_outputs": 2}, "**no**"),
        ({"at_most_bytes": 2e9}, "yes"),
        ({"at_most_bytes": 2e7}, "**no**"),
        ({"at_most_outputs": 1, "at_most_bytes": 2e7}, "yes"),
        ({}, "-"),
    ],
)
def test_memory_verdicts(target, met):
    usages = {OURS: Usage(30_000_000, 10_000_000), "a": Usage(2_500_000_000, 0)}
    line = report.memory_line(Memory("row", None, {"a": None}, **target), usages)
    row = dict(zip(report.MEMORY_COLUMNS, cells(line), strict=True))
    assert row["Peak memory"].startswith("30.0 MB")
    assert (row["Peers"], row["Met"]) == ("a: 2.50 GB", met)


def test_scaling_compares_the_large_size_with_the_small():
    row = scaling("row", str, small=1_000, large=10_000, at_most=12)
    assert row == Speed("row", "10000", {"torchsamp at 1,000": "1000"}, at_most=12)


def test_malformed_rows_are_refused():
    with pytest.raises(ValueError, match="at least one"):
        Speed("row", None, {})
    with pytest.raises(ValueError, match="one target"):
        Speed("row", None, PEERS, at_least=1, at_most=2)
    with pytest.raises(ValueError, match="returns no tensor"):
        report.memory_line(Memory("row", None, at_most_outputs=4), {OURS: Usage(1, 0)})
