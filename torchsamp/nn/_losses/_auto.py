"""``num_samples="auto"``: finds a k at which the sampling error is small, as training goes on."""

import math
import warnings
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from torchsamp._core.quirks.capture import refuse_capture
from torchsamp.nn._all_classes._sampling_error import Likeliest, likeliest
from torchsamp.nn._samplers._base import CandidateSampler
from torchsamp.nn._stages._batch import Batch
from torchsamp.nn._stages._vectors import Table
from torchsamp.nn._workarounds._counts import HasCounts, Mirror

AUTO = "auto"
MAX_SAMPLES = 8192
TOLERANCE = 0.05

_MIN_SAMPLES = 256  # below this, a step gets hardly cheaper
_MULTIPLE = 64
_ROWS = 64
_STEPS_BEFORE_WARNING = 100  # until then the sampler may still be learning


class Need(NamedTuple):
    """What one measurement found. It is the same on every rank."""

    num_samples: int  # 0 if there was nothing to measure
    error: float  # the sampling error at that k
    rows: int  # in the average rank's batch

    def has_large_error(self) -> bool:
        return self.error > 2 * TOLERANCE


def measure_need(
    batch: Batch, top: Likeliest, sampler: CandidateSampler, most: int, groups: Sequence[Any]
) -> Need:
    """The least k, up to ``most``, at which the mean error of the rows of ``top`` is tolerable."""
    most = min(most, sampler._num_drawable(top.ids.device))
    ladder = [min(_MIN_SAMPLES, most)]
    while ladder[-1] < most:
        ladder.append(min(4 * ladder[-1], most))
    errors = torch.stack([top.error(sampler._log_counts(top.ids, k)).mean() for k in ladder])
    # A rank that has no target, or has diverged, gets no weight in the average.
    weight = batch.num_counted() * errors.isfinite().all()
    sizes = [weight, torch.full_like(weight, len(batch.hidden)), torch.ones_like(weight)]
    sums = torch.cat([errors.nan_to_num() * weight, torch.stack(sizes)]).float()
    for group in groups:
        dist.all_reduce(sums, group=group)
    *weighted, total, rows, ranks = map(float, sums.cpu())
    if total == 0:
        return Need(0, 0.0, round(rows / ranks))
    k, error = _least_tolerable(ladder, [each / total for each in weighted])
    return Need(k, error, round(rows / ranks))


def _least_tolerable(ladder: list[int], errors: list[float]) -> tuple[int, float]:
    if errors[0] <= TOLERANCE:
        return ladder[0], errors[0]
    for (low, above), (high, below) in pairwise(zip(ladder, errors, strict=True)):
        if below <= TOLERANCE:  # interpolate: the error is nearly linear in 1 / k
            fraction = (above - TOLERANCE) / (above - below)
            return min(_rounded_up(1 / ((1 - fraction) / low + fraction / high)), high), TOLERANCE
    return ladder[-1], errors[-1]


def _rounded_up(k: float) -> int:
    return _MULTIPLE * math.ceil(k / _MULTIPLE)


def initial_num_samples(most: int) -> int:
    """The k to use before anything has been measured."""
    return min(_MIN_SAMPLES, most)


def warn_of_cap(num_samples: int) -> None:
    # The text omits the measured error, so that it never changes and Python shows it only once.
    warnings.warn(
        f'num_samples="auto" has reached its cap of {num_samples}, and the sampling error is still '
        f"over {2 * TOLERANCE}, so the model may rank worse than with full softmax. Raise "
        f"max_samples, or finish training with exact=True.",
        stacklevel=2,
    )


class AutoSamples(HasCounts):
    """The k in use, and when to measure again. All zeros mean that nothing has been measured."""

    _COUNTS = ("num_samples", "steps", "next_check")

    def __init__(self) -> None:
        super().__init__()
        self._register_counts((), (), ())

    def current(self, most: int) -> int:
        return min(self._read("num_samples") or initial_num_samples(most), most)

    def advance(
        self,
        batch: Batch,
        table: Callable[[], Table],
        sampler: CandidateSampler,
        most: int,
        groups: Sequence[Any],
    ) -> int:
        """Count a step, measure if it is time to, and return the k for that step."""
        device = batch.hidden.device
        refuse_capture(device, 'num_samples="auto"', "assign the k that it has found")
        for name in self._COUNTS:
            if self._buffers[name].device != device:
                self._place(name, self._buffers[name], device)
        steps, most = self._read("steps"), min(most, sampler._num_drawable(device))
        if steps >= self._read("next_check") and device.type != "meta":
            top = likeliest(batch.spread_rows(_ROWS), table())
            need = measure_need(batch, top, sampler, most, groups)
            if need.has_large_error() and steps >= _STEPS_BEFORE_WARNING:
                warn_of_cap(most)
            if need.num_samples:
                self._write("num_samples", self._smoothed(need.num_samples, most))
            wait = _interval(steps, sampler.num_classes, need.rows + self.current(most))
            self._write("next_check", steps + wait)
        self._write("steps", steps + 1)
        return self.current(most)

    def _smoothed(self, needed: int, most: int) -> int:
        """Raise k at once but lower it only halfway, since too few are worse than too many."""
        before = min(self._read("num_samples"), most)
        if needed >= before:
            return needed
        return max(needed, _MULTIPLE * (math.isqrt(needed * before) // _MULTIPLE))

    def _read(self, name: str) -> int:
        return self._mirrors[name].read(self._buffers[name])

    def _write(self, name: str, value: int) -> None:
        self._mirrors[name].write(self._buffers[name], value)

    def _start_watching(self) -> None:
        super()._start_watching()
        self._mirrors = {name: Mirror() for name in self._COUNTS}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        for name in self._COUNTS:  # a run with a fixed k stored none
            own = self._buffers[name]
            absent = torch.zeros_like(own, device="cpu") if own.is_meta else own
            state_dict.setdefault(prefix + name, absent)
        super()._load_from_state_dict(state_dict, prefix, *args)


def _interval(steps: int, num_classes: int, classes_per_step: int) -> int:
    """Steps until the next measurement, which reads the vectors of all classes.

    The steps in between read eight times as many vectors, which keeps measuring cheap. Early in
    training the interval is shorter, because the k that is needed changes fast.
    """
    affordable = max(32, 8 * num_classes // classes_per_step)
    return min(affordable, max(4, steps // 4))
