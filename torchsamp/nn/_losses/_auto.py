"""``num_samples="auto"``: finds a k at which the sampling error is small, as training goes on."""

import math
import warnings
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from torchsamp._core.capture import refuse_capture
from torchsamp.nn._samplers._base import CandidateSampler
from torchsamp.nn._stages._batch import Batch
from torchsamp.nn._stages._sampling_error import Likeliest, likeliest
from torchsamp.nn._stages._vectors import Table
from torchsamp.nn._workarounds._counts import HasCounts, Mirror

AUTO = "auto"
MAX_SAMPLES = 8192
TOLERANCE = 0.05

_FEWEST = 256  # below this, a step gets hardly cheaper
_MULTIPLE = 64
_ROWS = 64
_SETTLED_AFTER = 100  # steps; before them the sampler may still be learning


class Need(NamedTuple):
    """What one measurement found. It is the same on every rank."""

    num_samples: int  # 0 if there was nothing to measure
    error: float  # at that many
    rows: int  # in the average rank's batch

    def falls_short(self) -> bool:
        return self.error > 2 * TOLERANCE


def measure_need(
    batch: Batch, top: Likeliest, sampler: CandidateSampler, most: int, groups: Sequence[Any]
) -> Need:
    """The least k, up to ``most``, at which the mean error of the rows of ``top`` is tolerable."""
    most = min(most, sampler._num_drawable(top.ids.device))
    ladder = [min(_FEWEST, most)]
    while ladder[-1] < most:
        ladder.append(min(4 * ladder[-1], most))
    errors = torch.stack([top.error(sampler._log_counts(top.ids, k)).mean() for k in ladder])
    # A rank that has no target, or has diverged, has no say.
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
        if below <= TOLERANCE:  # between two rungs the error is nearly linear in 1 / k
            way = (above - TOLERANCE) / (above - below)
            return min(_rounded_up(1 / ((1 - way) / low + way / high)), high), TOLERANCE
    return ladder[-1], errors[-1]


def _rounded_up(k: float) -> int:
    return _MULTIPLE * math.ceil(k / _MULTIPLE)


def fewest(most: int) -> int:
    """The k to use before anything has been measured."""
    return min(_FEWEST, most)


def warn_of_cap(num_samples: int) -> None:
    # Without the error in the text, so that Python shows it once.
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
        return min(self._read("num_samples") or fewest(most), most)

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
            if need.falls_short() and steps >= _SETTLED_AFTER:
                warn_of_cap(most)
            if need.num_samples:
                self._write("num_samples", self._smoothed(need.num_samples, most))
            wait = _interval(steps, sampler.num_classes, need.rows + self.current(most))
            self._write("next_check", steps + wait)
        self._write("steps", steps + 1)
        return self.current(most)

    def _smoothed(self, needed: int, most: int) -> int:
        """A rise is followed at once and a fall halfway, since too few cost more than too many."""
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

    The steps between read eight times as many. Early on, when the need changes fast, it is sooner.
    """
    affordable = max(32, 8 * num_classes // classes_per_step)
    return min(affordable, max(4, steps // 4))
