"""The result of every Poisson sampler: a batch of point sets of unequal size."""

import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_cost, check_int, check_non_negative, check_tensor
from torchsamp._core.arguments.parameters import TensorLike, as_tensor, place


class PackedPoints:
    """A batch of paths with unequal numbers of points, stored end to end.

    Indexing selects paths as it would select entries of ``counts``. One path comes back as the
    tensor of its points, and several as `PackedPoints`.

    Args:
        points: Shape ``(total,) + event_shape``: path after path, in the row-major order of
            ``counts``.
        counts: The number of points in each path, int64 of shape ``sample_shape + batch_shape``.

    Example:
        >>> paths = PackedPoints(torch.tensor([0.5, 2.0, 1.0]), torch.tensor([2, 0, 1]))
        >>> paths[2]
        tensor([1.])
        >>> times, mask = paths.padded()
        >>> mask.tolist()
        [[True, True], [False, False], [True, False]]
    """

    def __init__(self, points: TensorLike, counts: TensorLike) -> None:
        if not isinstance(points, Tensor):
            points = as_tensor("points", points, place(points).dtype, None)
        counts = as_tensor("counts", counts, None, points.device)
        check_tensor("counts", counts, floating=False)
        check_non_negative("counts", counts)
        total = int(counts.sum())
        if points.shape[:1] != (total,):
            raise ValueError(
                f"points must have shape ({total}, ...) to match counts, got {tuple(points.shape)}"
            )
        self.points = points
        self.counts = counts.to(points.device, torch.int64)

    @functools.cached_property
    def offsets(self) -> Tensor:
        """Where each path starts in ``points``, and then where the last ends."""
        return torch.cat([self.counts.new_zeros(1), self.counts.flatten().cumsum(0)])

    @functools.cached_property
    def path_index(self) -> Tensor:
        """For each point, the position of its path in ``counts.flatten()``."""
        return torch.repeat_interleave(self.counts.flatten(), output_size=len(self.points))

    def padded(
        self, value: float = 0, *, length: int | None = None, max_elements: float = 1e9
    ) -> tuple[Tensor, Tensor]:
        """The points as one tensor, and a mask that is true at the real ones.

        Args:
            value: Fills each path after its last point.
            length: The padded length, at least that of the longest path, which is the default.
            max_elements: The largest result to allocate.

        Returns:
            Shapes ``counts.shape + (length,) + event_shape`` and ``counts.shape + (length,)``.
        """
        if not (self.points.is_floating_point() or float(value).is_integer()):
            raise ValueError(f"value must be whole to pad {self.points.dtype} points, got {value}")
        longest = int(self.counts.max()) if self.counts.numel() else 0
        length = longest if length is None else check_int("length", length, longest)
        event_shape = self.points.shape[1:]
        elements = self.counts.numel() * length * event_shape.numel()
        check_cost("padded elements", elements, "max_elements", max_elements)
        mask = torch.arange(length, device=self.points.device) < self.counts[..., None]
        padded = self.points.new_full(mask.shape + event_shape, value)
        padded[mask] = self.points
        return padded, mask

    def filter(self, keep: Tensor) -> "PackedPoints":
        """The same paths with only the points where ``keep``, of shape ``(total,)``, is true."""
        if not isinstance(keep, Tensor) or keep.dtype != torch.bool:
            raise TypeError(f"keep must be a boolean tensor, got {keep!r:.80}")
        if keep.shape != self.points.shape[:1]:
            raise ValueError(f"keep must have shape ({len(self.points)},), got {tuple(keep.shape)}")
        counts = torch.bincount(self.path_index[keep], minlength=self.counts.numel())
        return PackedPoints(self.points[keep], counts.view(self.counts.shape))

    def __len__(self) -> int:
        if not self.counts.dim():
            raise TypeError("a single path has no axis of paths to go along; use its .points")
        return len(self.counts)

    def __iter__(self) -> Iterator["Tensor | PackedPoints"]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> "Tensor | PackedPoints":
        counts, starts = self.counts[index], self.offsets[:-1].view(self.counts.shape)[index]
        if not counts.dim():
            return self.points.narrow(0, int(starts), int(counts))
        return PackedPoints(self.points[concat_ranges(starts.flatten(), counts.flatten())], counts)

    def __repr__(self) -> str:
        return f"PackedPoints(points={self.points}, counts={self.counts})"


def concat_ranges(starts: Tensor, sizes: Tensor) -> Tensor:
    """``cat([arange(start, start + size) ...])``, without the loop."""
    shifts = (starts - (sizes.cumsum(0) - sizes)).repeat_interleave(sizes)
    return shifts.add_(torch.arange(len(shifts), device=shifts.device))


def sort_paths(paths: PackedPoints) -> PackedPoints:
    """Sort the scalar points of each path."""
    values, order = paths.points.sort()
    if paths.counts.numel() > 1:
        values = values[paths.path_index[order].argsort(stable=True)]
    return PackedPoints(values, paths.counts)
