"""Measure torchsamp against its peers or earlier commits, and print Markdown tables."""

import argparse
import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType

import torch

from benchmarks import topics
from benchmarks.harness import counts, earlier, kernels, memory, report, timing, versions
from benchmarks.harness.rows import Counted, Kernels, Memory, Row, Speed

show = partial(print, flush=True)  # A row can take a minute, so each appears as it ends.


def show_heading(topic: ModuleType, device: torch.device, packages: Sequence[str] = ()) -> None:
    show(f"## {topic.TITLE}\n\n{report.environment(device, packages)}\n")


def run_topic(
    topic: ModuleType,
    rows: Sequence[Row],
    dtypes: Sequence[torch.dtype],
    device: torch.device,
    budget: float = 1,
) -> None:
    """Measure some of a topic's rows and print its section."""
    show_heading(topic, device, getattr(topic, "PACKAGES", ()))
    if speed_rows := [row for row in rows if isinstance(row, Speed)]:
        show(report.header(report.SPEED_COLUMNS))
        for speed_row in speed_rows:
            show(report.speed_line(speed_row, timing.time_row(speed_row, dtypes, device, budget)))
        show()
    if counted_rows := [row for row in rows if isinstance(row, Counted)]:
        if counts.can_count():
            show(report.header(report.COUNT_COLUMNS))
            for counted_row in counted_rows:
                show(report.count_line(counted_row, *counts.count_row(counted_row, device, budget)))
            show()
        else:
            show("Windows does not count context switches and page faults.\n")
    if kernel_rows := [row for row in rows if isinstance(row, Kernels)]:
        show(report.header(report.KERNEL_COLUMNS))
        for kernel_row in kernel_rows:
            show(report.kernel_line(kernel_row, kernels.count_row(kernel_row)))
        show()
    if memory_rows := [row for row in rows if isinstance(row, Memory)]:
        if not memory.can_measure():
            show("Peak memory is measured only on Linux.\n")
            return
        show(report.header(report.MEMORY_COLUMNS))
        for row in memory_rows:
            show(report.memory_line(row, memory.measure_row(topic.__name__, row, device)))
        show()


def compare_topic(
    topic: ModuleType,
    rows: Sequence[Row],
    tree: versions.Version,
    commits: Mapping[str, versions.Version],
    device: torch.device,
    budget: float,
) -> None:
    """Time some of a topic's rows against earlier commits and print its section."""
    show_heading(topic, device)
    show(report.header(report.comparison_columns(commits)))
    for row in rows:
        assert isinstance(row, Speed)
        try:
            found = versions.compare(topic.__name__, row, device, tree, commits, budget)
            show(report.comparison_line(row, *found))
        except versions.CannotRun as error:
            blanks = [report.BLANK] * (len(commits) + 1)
            show(report.line([row.name, report.cannot_run(error), *blanks]))
    show()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("topic", nargs="?", choices=topics.names(), help="default: all of them")
    parser.add_argument("--device", default="cpu", help="default: cpu")
    parser.add_argument("--only", default="", metavar="SUBSTRING", help="select rows by name")
    parser.add_argument("--no-float64", action="store_true", help="skip the float64 column")
    parser.add_argument(
        "--against",
        action="append",
        default=[],
        metavar="COMMIT",
        help="time the working tree against this commit instead of the peers; may be repeated",
    )
    parser.add_argument(
        "--budget",
        type=float,
        default=1.0,
        metavar="FACTOR",
        help="multiply the time that each row is given; 0.2 is a quick look (default: 1)",
    )
    args = parser.parse_args(argv)
    if not 0 < args.budget < math.inf:
        parser.error(f"--budget must be a positive number, got {args.budget}")

    try:
        device = torch.empty(0, device=args.device).device
    except (RuntimeError, AssertionError, ImportError) as error:  # Each backend has its own.
        parser.error(f"--device {args.device!r} is not available: {str(error).splitlines()[0]}")
    dtypes = [torch.float32]
    if not args.no_float64 and device.type != "mps":
        dtypes.append(torch.float64)

    loaded = [topics.load(name) for name in ([args.topic] if args.topic else topics.names())]
    offered = {
        topic: [row for row in topic.ROWS if isinstance(row, Speed) or not args.against]
        for topic in loaded
    }
    selected = {
        topic: matches
        for topic, rows in offered.items()
        if (matches := [row for row in rows if args.only.lower() in row.name.lower()])
    }
    if not selected:
        names = "".join(f"\n  {row.name}" for rows in offered.values() for row in rows)
        parser.error(f"--only {args.only!r} matches none of these rows:{names}")
    if not args.against:
        for topic, rows in selected.items():
            run_topic(topic, rows, dtypes, device, args.budget)
        return

    with ExitStack() as stack:
        folders = {name: Path(stack.enter_context(TemporaryDirectory())) for name in args.against}
        for name, folder in folders.items():
            try:
                earlier.export(name, folder)
            except ValueError as error:
                parser.error(f"--against {name!r} cannot be read: {error}")
        tree, *others = (
            stack.enter_context(closing(versions.Version(folder)))
            for folder in (None, *folders.values())
        )
        commits = dict(zip(folders, others, strict=True))
        for topic, rows in selected.items():
            compare_topic(topic, rows, tree, commits, device, args.budget)


if __name__ == "__main__":
    main()
