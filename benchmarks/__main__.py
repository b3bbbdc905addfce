"""Measure torchsamp against its peers and print the tables of docs/performance.md."""

import argparse
from collections.abc import Sequence
from functools import partial
from types import ModuleType

import torch

from benchmarks import topics
from benchmarks.harness import memory, report, timing
from benchmarks.harness.rows import Memory, Row, Speed

show = partial(print, flush=True)  # A row can take a minute, so each appears as it ends.


def run_topic(
    topic: ModuleType, rows: Sequence[Row], dtypes: Sequence[torch.dtype], device: torch.device
) -> None:
    """Measure some of a topic's rows and print its section."""
    show(f"## {topic.TITLE}\n\n{report.environment(device, getattr(topic, 'PACKAGES', ()))}\n")
    if speed_rows := [row for row in rows if isinstance(row, Speed)]:
        show(report.header(report.SPEED_COLUMNS))
        for speed_row in speed_rows:
            show(report.speed_line(speed_row, timing.time_row(speed_row, dtypes, device)))
        show()
    if memory_rows := [row for row in rows if isinstance(row, Memory)]:
        if not memory.can_measure():
            show("Peak memory is measured only on Linux.\n")
            return
        show(report.header(report.MEMORY_COLUMNS))
        for row in memory_rows:
            show(report.memory_line(row, memory.measure_row(topic.__name__, row, device)))
        show()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("topic", nargs="?", choices=topics.names(), help="default: all of them")
    parser.add_argument("--device", default="cpu", help="default: cpu")
    parser.add_argument("--only", default="", metavar="SUBSTRING", help="select rows by name")
    parser.add_argument("--no-float64", action="store_true", help="skip the float64 column")
    args = parser.parse_args(argv)

    try:
        device = torch.empty(0, device=args.device).device
    except (RuntimeError, AssertionError, ImportError) as error:  # Each backend has its own.
        parser.error(f"--device {args.device!r} is not available: {str(error).splitlines()[0]}")
    dtypes = [torch.float32]
    if not args.no_float64 and device.type != "mps":
        dtypes.append(torch.float64)

    loaded = [topics.load(name) for name in ([args.topic] if args.topic else topics.names())]
    selected = {
        topic: [row for row in topic.ROWS if args.only.lower() in row.name.lower()]
        for topic in loaded
    }
    if not any(selected.values()):
        names = "".join(f"\n  {row.name}" for topic in loaded for row in topic.ROWS)
        parser.error(f"--only {args.only!r} matches none of these rows:{names}")
    for topic, rows in selected.items():
        if rows:
            run_topic(topic, rows, dtypes, device)


if __name__ == "__main__":
    main()
