"""Format measurements as Markdown tables."""

import platform
import re
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path

import torch

import torchsamp
from benchmarks.harness.counts import MANY_THREADS, Counts
from benchmarks.harness.memory import Usage
from benchmarks.harness.rows import OURS, Counted, Kernels, Memory, Speed
from benchmarks.harness.timing import Times
from benchmarks.harness.versions import ALLOWED_RATIO, CannotRun, Comparison

SPEED_COLUMNS = ("Case", "float32", "Fastest peer", "Its time", "Ratio", "Target", "Met", "float64")
MEMORY_COLUMNS = ("Case", "Peak memory", "Peers", "Target", "Met")
COUNT_COLUMNS = (
    *("Case", "Context switches", "Page faults"),
    *(f"Switches, {MANY_THREADS} threads", f"Faults, {MANY_THREADS} threads", "Target", "Met"),
)
KERNEL_COLUMNS = ("Case", "Kernels", "Target", "Met")
BLANK = "-"


def environment(device: torch.device, packages: Iterable[str] = ()) -> str:
    """One line naming the hardware and the versions, those of the peers' `packages` included."""
    hardware = [_processor(), f"{torch.get_num_threads()} thread(s)"]
    if device.type != "cpu":
        hardware.insert(
            0, torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
        )
    versions = [f"Python {platform.python_version()}", f"torchsamp {torchsamp.__version__}"]
    versions += [f"{name} {version(name)}" for name in ("torch", "numpy", *packages)]
    return f"Measured on {', '.join(hardware)}, {platform.system()}, with {', '.join(versions)}."


def header(columns: tuple[str, ...]) -> str:
    """The first two lines of a table."""
    return line(columns) + "\n" + line("---" for _ in columns)


def speed_line(row: Speed, times: Mapping[torch.dtype, Times]) -> str:
    """A line under `SPEED_COLUMNS`."""
    single = times[torch.float32]
    peer = min(row.peers, key=single.__getitem__)
    target = met = double_cell = BLANK
    if row.at_least is not None:
        target = f"at least {row.at_least:g}x faster"
        met = _verdict(single[peer] >= row.at_least * single[OURS])
    if row.at_most is not None:
        target = f"at most {row.at_most:g}x the time"
        met = _verdict(single[OURS] <= row.at_most * single[peer])
    if double := times.get(torch.float64):
        double_cell = f"{duration(double[OURS])}, {_ratio(row, double)}"
    cells = [duration(single[OURS]), peer, duration(single[peer]), _ratio(row, single)]
    return line([row.name, *cells, target, met, double_cell])


def memory_line(row: Memory, usages: Mapping[str, Usage]) -> str:
    """A line under `MEMORY_COLUMNS`."""
    peak, output = usages[OURS]
    ours, limits = _size(peak), []
    if row.at_most_outputs:
        if not output:
            raise ValueError(f"{row.name!r} has at_most_outputs, but its call returns no tensor")
        ours += f", {_digits(peak / output)}x the output"
        limits.append(f"{row.at_most_outputs:g}x the output")
    if row.at_most_bytes:
        limits.append(_size(row.at_most_bytes))
    target = met = BLANK
    if limits:
        target = "at most " + " + ".join(limits)
        met = _verdict(peak <= row.at_most_outputs * output + row.at_most_bytes)
    peers = "; ".join(f"{name}: {_size(usages[name].peak)}" for name in row.peers)
    return line([row.name, ours, peers or BLANK, target, met])


def count_line(row: Counted, usual: Counts, crowded: Counts) -> str:
    """A line under `COUNT_COLUMNS`."""
    target = met = BLANK
    if row.fewer_switches_than is not None:
        target = f"under {row.fewer_switches_than:,} switches"
        met = _verdict(usual.switches < row.fewer_switches_than)
    return line([row.name, *(f"{count:,.0f}" for count in (*usual, *crowded)), target, met])


def comparison_columns(commits: Iterable[str]) -> tuple[str, ...]:
    """The columns of a table against earlier commits."""
    return "Case", "Working tree", *commits, f"At most {ALLOWED_RATIO:g}x"


def comparison_line(
    row: Speed, seconds: float, commits: Mapping[str, Comparison | CannotRun]
) -> str:
    """A line under `comparison_columns`."""
    cells = [
        f"{duration(each.seconds)}; ours takes {_digits(each.ratio)}x"
        if isinstance(each, Comparison)
        else cannot_run(each)
        for each in commits.values()
    ]
    slips = [each.has_slipped for each in commits.values() if isinstance(each, Comparison)]
    return line([row.name, duration(seconds), *cells, _verdict(not any(slips)) if slips else BLANK])


def cannot_run(error: CannotRun) -> str:
    """A cell that says why a version has no time."""
    return f"cannot run ({str(error).replace('|', '/')})"


def kernel_line(row: Kernels, count: int) -> str:
    """A line under `KERNEL_COLUMNS`."""
    return line([row.name, str(count), f"at most {row.at_most}", _verdict(count <= row.at_most)])


def _ratio(row: Speed, times: Times) -> str:
    speedup = min(times[name] for name in row.peers) / times[OURS]
    if row.at_most is None and speedup >= 1:
        return f"{_digits(speedup)}x faster"
    return f"{_digits(1 / speedup)}x the time"


def _verdict(met: bool) -> str:
    return "yes" if met else "**no**"


def _digits(value: float) -> str:
    """Three significant digits, or the whole part, and never an exponent."""
    return f"{value:,.{2 if value < 10 else 1 if value < 100 else 0}f}"


def duration(seconds: float) -> str:
    for unit, scale in (("s", 1), ("ms", 1e-3)):
        if seconds >= scale:
            return f"{_digits(seconds / scale)} {unit}"
    return f"{_digits(seconds / 1e-6)} us"


def _size(num_bytes: float) -> str:
    unit, scale = ("GB", 1e9) if num_bytes >= 1e9 else ("MB", 1e6)
    return f"{_digits(num_bytes / scale)} {unit}"


def line(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    match = cpuinfo.exists() and re.search(r"model name\s*: (.+)", cpuinfo.read_text())
    return match[1] if match else platform.processor() or platform.machine()
