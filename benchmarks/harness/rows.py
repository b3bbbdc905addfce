"""The rows that a topic declares.

A contender is a `Setup`: given a dtype and a device it builds its inputs, unmeasured, and returns
the call to measure.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch

Call = Callable[[], Any]
Setup = Callable[[torch.dtype, torch.device], Call]

OURS = "torchsamp"


@dataclass(frozen=True)
class HostPeer:
    """A peer that has no dtype or device to choose, such as NumPy or SciPy (float64, on the CPU).

    It is timed once, and that time stands against ours in both precisions.
    """

    setup: Callable[[], Call]

    def __call__(self, dtype: torch.dtype, device: torch.device) -> Call:
        return self.setup()


@dataclass(frozen=True)
class OnThreads:
    """A call to be timed with torch set to `threads`, whatever the other contenders have."""

    call: Call
    threads: int

    def __call__(self) -> Any:
        return self.call()


def on_one_thread(setup: Setup) -> Setup:
    """The same contender, with torch set to one thread."""
    return lambda dtype, device: OnThreads(setup(dtype, device), 1)


@dataclass(frozen=True)
class Speed:
    """Our time against the fastest peer's. Targets apply to float32.

    Args:
        name: What is computed, with its sizes.
        ours: The torchsamp contender.
        peers: The other contenders, by name.
        at_least: The target, as the peer's time over ours.
        at_most: The target, as our time over the peer's.
        work: Maps a call's result to the work it did, such as an effective sample size, where
            contenders do different amounts. Times are then per unit of work.
        budget: Multiplies the time that each contender is given, for a close race of slow calls.
    """

    name: str
    ours: Setup
    peers: Mapping[str, Setup]
    at_least: float | None = None
    at_most: float | None = None
    work: Callable[[Any], float] | None = None
    budget: float = 1

    def __post_init__(self) -> None:
        if not self.peers:
            raise ValueError(f"peers of {self.name!r} is empty; give at least one")
        if self.at_least is not None and self.at_most is not None:
            raise ValueError(f"{self.name!r} has both at_least and at_most; give one target")


def scaling(
    name: str, ours_at: Callable[[int], Setup], *, small: int, large: int, at_most: float
) -> Speed:
    """Our time at size `large`, which should be `at_most` times our time at size `small`."""
    return Speed(name, ours_at(large), {f"{OURS} at {small:,}": ours_at(small)}, at_most=at_most)


@dataclass(frozen=True)
class Memory:
    """The peak memory that one float32 call adds to what its setup holds, result included.

    Args:
        name: What is computed, with its sizes.
        ours: The torchsamp contender.
        peers: Other contenders to report, by name.
        at_most_outputs: The target, in multiples of the size of the call's result.
        at_most_bytes: The target, in bytes. If both targets are given, their sum is allowed.
    """

    name: str
    ours: Setup
    peers: Mapping[str, Setup] = field(default_factory=dict)
    at_most_outputs: float = 0
    at_most_bytes: float = 0


@dataclass(frozen=True)
class Counted:
    """The context switches and page faults of one float32 call, also with too many threads set.

    Args:
        name: What is computed, with its sizes.
        ours: The torchsamp contender.
        fewer_switches_than: The target, at the number of threads that torch has.
    """

    name: str
    ours: Setup
    fewer_switches_than: int | None = None


@dataclass(frozen=True)
class Kernels:
    """How many operations one call would launch on an accelerator, and the most that it should."""

    name: str
    ours: Setup
    at_most: int


Row = Speed | Memory | Counted | Kernels


def contenders(row: Speed | Memory) -> dict[str, Setup]:
    """Ours and the peers, by name."""
    return {OURS: row.ours, **row.peers}
