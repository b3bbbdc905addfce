"""The unit-rate process on [0, mass], which every process in time is a transform of."""

import torch
from torch import Tensor

from torchsamp._core.random.noise import Generator, exponential, uniform
from torchsamp.processes._poisson._packed import PackedPoints, concat_ranges, sort_paths


def draw_counts(masses: Tensor, generator: Generator) -> Tensor:
    """Poisson counts. The masses are float64, as torch's float32 counts above 2^24 are all even."""
    if masses.is_cpu:
        return torch.poisson(masses.contiguous(), generator).long()
    # CUDA's kernel uses a rounded normal for masses above 4,000, and cannot count past 2^32.
    return _add_gaps(masses, generator).counts


def by_spacings(masses: Tensor, generator: Generator) -> PackedPoints:
    """Running sums of exponential gaps."""
    paths = _add_gaps(masses, generator)
    # A parallel cumulative sum rounds each entry differently, so close ones can change places.
    return paths if masses.is_cpu else sort_paths(paths)


def _add_gaps(masses: Tensor, generator: Generator) -> PackedPoints:
    """Add up exponential gaps, a block for each path, until every path has passed its mass."""
    limits = masses.flatten()
    clock, counts = torch.zeros_like(limits), torch.zeros_like(limits, dtype=torch.int64)
    pending, blocks = limits.nonzero()[:, 0], []
    while len(pending):  # each round finishes about 19 paths in 20, or more
        remaining = limits[pending] - clock[pending]
        sizes = (remaining + 2 * remaining.sqrt()).long() + 1 + (remaining > 0.05)
        ends, owner = sizes.cumsum(0), torch.repeat_interleave(sizes)
        gaps = exponential(owner.shape, limits, generator)
        times = _running_sums(gaps, ends - sizes, owner, clock[pending])
        inside = times <= limits[pending][owner]
        found = torch.bincount(owner[inside], minlength=len(pending))
        blocks.append((times[inside], pending, counts[pending], found))
        counts[pending] += found
        clock[pending] = times[ends - 1]
        pending = pending[found == sizes]
    points, starts = limits.new_empty(int(counts.sum())), counts.cumsum(0) - counts
    for times, paths, earlier, found in blocks:
        points[concat_ranges(starts[paths] + earlier, found)] = times
    return PackedPoints(points, counts.view(masses.shape))


def by_order_statistics(masses: Tensor, generator: Generator) -> PackedPoints:
    """Sort a Poisson number of uniform points."""
    counts = draw_counts(masses, generator)
    points = masses.flatten().repeat_interleave(counts.flatten())
    return sort_paths(PackedPoints(points.mul_(uniform(points.shape, points, generator)), counts))


def _running_sums(gaps: Tensor, starts: Tensor, owner: Tensor, origins: Tensor) -> Tensor:
    """Cumulative sums that restart from ``origins`` at ``starts``. Overwrites ``gaps``."""
    firsts = origins + gaps[starts]
    # All blocks share one cumsum. Subtracting each block's total where the next begins keeps that
    # sum small, so the last path is as precise as the first.
    before = gaps.cumsum(0)[starts] - gaps[starts]
    gaps[starts[1:]] -= before.diff()
    sums = gaps.cumsum_(0)
    return sums.sub_(sums[starts][owner]).add_(firsts[owner])
