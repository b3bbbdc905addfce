"""Run the device tests and the headline benchmarks on one device, and write one Markdown file."""

import argparse
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch

from benchmarks import topics
from benchmarks.harness import report, timing
from benchmarks.harness.rows import OURS, Speed
from benchmarks.topics import _heads as heads
from examples.command_line import run
from examples.files import atomic_write, check_writable

ROOT = Path(__file__).parents[1]
LLAMA = heads.Size(rows=8_192, features=4_096, classes=128_256, samples=8_192)
# The first row of each is its headline. Laws always compute in float32.
TOPICS = {
    "steps": (torch.float32, torch.bfloat16),
    "exact": (torch.float32, torch.bfloat16),
    **dict.fromkeys(["haar", "wishart", "copulas", "gaussian_processes"], (torch.float32,)),
}
COLUMNS = ("Topic", "Case", "dtype", "torchsamp", "Fastest peer", "Its time", "Ratio")


def cases(device: torch.device) -> Iterator[tuple[str, Speed, torch.dtype]]:
    for name, dtypes in TOPICS.items():
        row = next(each for each in topics.load(name).ROWS if isinstance(each, Speed))
        yield from ((name, row, dtype) for dtype in dtypes)
    if device.type != "cpu":  # where one step would take minutes
        name = "Forward and backward, {:,} rows, d = {:,}, V = {:,}, k = {:,}".format(*LLAMA)
        row = Speed(name, heads.sampled(LLAMA, sparse=False), heads.full_softmax(LLAMA))
        yield "losses", row, torch.bfloat16


def benchmark_line(topic: str, row: Speed, dtype: torch.dtype, device: torch.device) -> str:
    cells = [topic, row.name, str(dtype).removeprefix("torch.")]
    calls, failures = {}, []
    # One contender that runs out of memory, or lacks a kernel, must not cost the whole report.
    for name, setup in {OURS: row.ours, **row.peers}.items():
        try:
            (call := setup(dtype, device))()
            calls[name] = call
        except (RuntimeError, AttributeError, TypeError, ValueError) as error:
            failures.append(f"{name} failed: {type(error).__name__}")
    if OURS not in calls or len(calls) < 2:
        return report.line([*cells, "; ".join(failures), *[report.BLANK] * 3])
    times = timing.time_in_turns(calls, row.work, row.budget)  # torch's Timer waits for the device
    peer = min(times.keys() - {OURS}, key=times.__getitem__)
    ours, theirs = (report.duration(times[each]) for each in (OURS, peer))
    ratio = f"{times[peer] / times[OURS]:.2f}x as fast"
    return report.line([*cells, ours, "; ".join([peer, *failures]), theirs, ratio])


def run_tests(device: torch.device, paths: Sequence[str]) -> tuple[bool, str]:
    """Whether the tests that take a device pass on it, and the end of pytest's output."""
    options = ["--device", str(device), "--quiet", "--tb=line", "-p", "no:cacheprovider"]
    command = [sys.executable, "-m", "pytest", *options, *paths]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    lines = [each for each in (done.stdout + done.stderr).splitlines() if not each.endswith("%]")]
    return done.returncode == 0, "\n".join(lines[-200:])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_report", description=__doc__)
    parser.add_argument("--device", default="cuda", help="default: cuda")
    parser.add_argument("--output", type=Path, default=Path("gpu-report.md"))
    parser.add_argument("--tests", nargs="+", default=["tests"], help="default: all that apply")
    options = parser.parse_args(arguments)
    try:
        device = torch.empty(0, device=options.device).device
    except (RuntimeError, AssertionError, ImportError):  # Each backend has its own.
        raise ValueError(f"torch {torch.__version__} finds no {options.device} device") from None
    check_writable(options.output)

    print(f"Running the tests on {device}", flush=True)
    passed, output = run_tests(device, options.tests)
    lines = [f"# torchsamp on {device}", "", report.environment(device), ""]
    lines += [f"## Tests: {'passed' if passed else 'FAILED'}", "", "```text", output, "```", ""]
    lines += ["## Benchmarks", "", report.header(COLUMNS)]
    try:
        for case in cases(device):
            lines.append(benchmark_line(*case, device))
            print(lines[-1], flush=True)
    finally:  # what was measured is kept, even after Ctrl-C
        with atomic_write(options.output) as file:
            file.write("\n".join([*lines, ""]).encode())
        print(f"Wrote {options.output}")
    if not passed:
        raise ValueError(f"some tests failed on {device}; {options.output} names them")


if __name__ == "__main__":
    run(main)
