"""Times a row on several versions of torchsamp in turns, each version in a process of its own."""

import importlib
import multiprocessing
import statistics
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import torch

from benchmarks.harness import earlier, timing
from benchmarks.harness.rows import Speed

ALLOWED_RATIO = 1.05
_EXIT_SECONDS = 10


class CannotRun(Exception):
    """A version failed on a row. The message says how."""


class Version:
    """A process that has imported the package in `folder`, or else that of the working tree."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._start()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        arguments = far_end, self._folder, torch.get_num_threads()
        self._process = context.Process(target=_serve, args=arguments)
        self._process.start()
        far_end.close()

    def prepare(self, module: str, row: Speed, device: torch.device) -> None:
        """Set up our contender of a row that the topic `module` declares, and warm it up."""
        self._ask("prepare", module, row.name, str(device))

    def take_turn(self, seconds: float) -> float:
        """Call it for that long. Returns the seconds of a call, or of a unit of its work."""
        return self._ask("take_turn", seconds)

    def close(self) -> None:
        self._pipe.close()
        self._process.join(_EXIT_SECONDS)
        self._process.kill()
        self._process.join()

    def _ask(self, *request: Any) -> Any:
        try:
            self._pipe.send(request)
            answer = self._pipe.recv()
        except (EOFError, ConnectionError):  # out of memory, say; the next row may still run
            self.close()
            answer = CannotRun(f"its process ended with code {self._process.exitcode}")
            self._start()
        if isinstance(answer, CannotRun):
            raise answer
        return answer


class Comparison(NamedTuple):
    """A commit's median seconds, and the median of the working tree's time over its own."""

    seconds: float
    ratio: float

    @property
    def has_slipped(self) -> bool:
        return self.ratio > ALLOWED_RATIO


def compare(
    module: str,
    row: Speed,
    device: torch.device,
    tree: Version,
    commits: Mapping[str, Version],
    budget: float = 1,
) -> tuple[float, dict[str, Comparison | CannotRun]]:
    """The working tree's seconds, and how each commit compares or why it cannot run the row."""
    tree.prepare(module, row, device)
    ours: list[float] = []
    theirs: dict[str, list[float]] = {}
    failures: dict[str, CannotRun] = {}
    for name, version in commits.items():
        try:
            version.prepare(module, row, device)
            theirs[name] = []
        except CannotRun as error:
            failures[name] = error

    def take_turns() -> None:
        allowed = budget * row.budget * timing.BUDGET_SECONDS * (1 + len(theirs))
        start = time.perf_counter()
        for _ in range(timing.count_turns(budget)):
            ours.append(tree.take_turn(timing.TURN_SECONDS))
            for name in list(theirs):
                try:
                    theirs[name].append(commits[name].take_turn(timing.TURN_SECONDS))
                except CannotRun as error:
                    failures[name] = error
                    del theirs[name]
            if not theirs or time.perf_counter() - start > allowed:
                break

    take_turns()
    if any(_comparison(ours, each).has_slipped for each in theirs.values()):
        take_turns()  # noise is the likeliest cause, so look again
    found = {name: _comparison(ours, each) for name, each in theirs.items()}
    return statistics.median(ours), {name: found.get(name) or failures[name] for name in commits}


def _comparison(ours: Sequence[float], theirs: Sequence[float]) -> Comparison:
    ratios = (our / their for our, their in zip(ours, theirs, strict=True))
    return Comparison(statistics.median(theirs), statistics.median(ratios))


class _Contender:
    """A version's side of the pipe."""

    def prepare(self, module: str, name: str, device_name: str) -> None:
        vars(self).clear()  # so that two rows' inputs are never held at once
        rows = importlib.import_module(module).ROWS
        self.row = next(row for row in rows if isinstance(row, Speed) and row.name == name)
        self.device = torch.device(device_name)
        torch.manual_seed(0)
        self.call = self.row.ours(torch.float32, self.device)
        self.take_turn(0)

    def take_turn(self, seconds: float) -> float:
        start, calls, work, elapsed = time.perf_counter(), 0, 0.0, 0.0
        while not calls or elapsed < seconds:
            result = self.call()
            if self.device.type != "cpu":
                torch.accelerator.synchronize(self.device)
            calls += 1
            paused = time.perf_counter()
            work += 1 if self.row.work is None else self.row.work(result)
            start += time.perf_counter() - paused
            del result
            elapsed = time.perf_counter() - start
        timing.wait_for_idle_threads()
        return elapsed / work


def _serve(pipe: Connection, folder: Path | None, threads: int) -> None:
    torch.set_num_threads(threads)
    if folder is not None:
        earlier.import_from(folder)
    contender = _Contender()
    with suppress(EOFError, ConnectionError, KeyboardInterrupt):  # the main process has ended
        while True:
            method, *arguments = pipe.recv()
            try:
                answer = getattr(contender, method)(*arguments)
            except Exception as error:
                first_line = str(error).partition("\n")[0]
                answer = CannotRun(f"{type(error).__name__}: {first_line}")
            pipe.send(answer)
