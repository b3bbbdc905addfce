"""Moves classes between ranks when their number grows, and with it the size of a slice."""

import torch
import torch.distributed as dist
from torch import Tensor

from torchsamp._core.ranks.collectives import all_gather_stacked, all_to_all
from torchsamp.distributed._slices import class_slice
from torchsamp.nn._losses._growth import extended, mean_row
from torchsamp.nn._samplers._adaptive import AdaptiveUnigramSampler
from torchsamp.nn._samplers._base import CandidateSampler
from torchsamp.nn._samplers._fixed import UniformSampler, UnigramSampler


class Growth:
    """From ``before`` classes to ``after``. Every method is a collective."""

    def __init__(
        self, before: int, after: int, device: torch.device, group: "dist.ProcessGroup | None"
    ) -> None:
        rank, ranks = dist.get_rank(group), range(dist.get_world_size(group))
        old, new = ([class_slice(n, each, len(ranks)) for each in ranks] for n in (before, after))
        self._held, self._device, self._group = len(old[rank]), device, group
        self._sent = [_overlap(old[rank], each) for each in new]
        self._received = [_overlap(each, new[rank]) for each in old]
        self.classes = new[rank]

    def moved(self, rows: Tensor, fill: Tensor | float) -> Tensor:
        """This rank's new slice of a per-class tensor, with ``fill`` for the added classes."""
        own = rows[: self._held].to(self._device)
        return extended(
            all_to_all(own, self._sent, self._received, self._group), len(self.classes), fill
        )

    def mean(self, rows: Tensor) -> Tensor:
        return mean_row(rows, lambda sums: all_gather_stacked(sums, self._group).sum(0))

    def sampler(self, sampler: CandidateSampler, can_draw: bool) -> tuple[CandidateSampler, bool]:
        """Like `sampler_for`, from the ranks' slices of a built-in sampler."""
        size = max(len(self.classes), 1)
        allowed = torch.full((sampler.num_classes,), int(can_draw), device="cpu")
        allowed[sampler._exclude] = 0
        if isinstance(sampler, AdaptiveUnigramSampler):
            exclude = (self.moved(allowed, 1) == 0).nonzero()[:, 0].tolist()
            can_draw = len(exclude) < len(self.classes)
            grown = AdaptiveUnigramSampler(
                size, sampler._power, exclude=exclude if can_draw else ()
            )
            grown.to(self._device)._buffers["steps"] = sampler.steps
            for name in "counts", "table_counts":
                setattr(grown, name, extended(self.moved(getattr(sampler, name), 0), size, 0))
            return grown, can_draw
        own = sampler._counts if isinstance(sampler, UnigramSampler) else sampler.class_weights()
        # From the raw counts, because `class_weights` scales each slice by its own largest weight.
        weights = (own.double() ** getattr(sampler, "_power", 1)).where(own * allowed > 0, 0)
        least = weights.where(weights > 0, torch.inf).min().to(self._device)
        weights = self.moved(weights, all_gather_stacked(least, self._group).min())
        if not weights.any():
            return UniformSampler(size), False
        return UnigramSampler(weights, power=1.0), True


def _overlap(first: range, second: range) -> int:
    return max(0, min(first.stop, second.stop) - max(first.start, second.start))
