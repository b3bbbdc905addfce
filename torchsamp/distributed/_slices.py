"""How classes, negatives, samplers and random streams are divided among ranks."""

import torch
import torch.distributed as dist

from torchsamp.nn._samplers._adaptive import AdaptiveUnigramSampler
from torchsamp.nn._samplers._base import CandidateSampler
from torchsamp.nn._samplers._fixed import LogUniformSampler, UniformSampler, UnigramSampler


def class_slice(num_classes: int, rank: int, world_size: int) -> range:
    """The layout of DTensor's ``Shard(0)``, in which the last slices are short or empty."""
    size = -(-num_classes // world_size)
    return range(num_classes)[rank * size : (rank + 1) * size]


def share_samples(num_samples: int, drawable: list[int]) -> list[int]:
    """Each rank's number of negatives: as even as possible, but at most its ``drawable``."""
    fewest, most = sum(count > 0 for count in drawable), sum(drawable)
    if not fewest <= num_samples <= most:
        raise ValueError(
            f"num_samples must be from {fewest}, one for each rank that draws, to {most}, the "
            f"number of classes that can be drawn; got {num_samples}"
        )
    shares = [0] * len(drawable)
    for served, rank in enumerate(sorted(range(len(drawable)), key=drawable.__getitem__)):
        shares[rank] = min(drawable[rank], num_samples // (len(drawable) - served))
        num_samples -= shares[rank]
    return shares


def rank_generator(
    source: torch.Generator | None, device: torch.device, group: "dist.ProcessGroup | None"
) -> torch.Generator:
    """A stream seeded from ``source`` that differs between ranks even where ``source`` does not."""
    first = torch.randint(2**62, (), generator=source, device=source.device if source else "cpu")
    return torch.Generator(device).manual_seed(int(first) + 0x9E3779B9 * dist.get_rank(group))


def sampler_for(
    sampler: CandidateSampler, classes: range, num_classes: int
) -> tuple[CandidateSampler, bool]:
    """A sampler over ``classes``, sliced from ``sampler`` if need be, and whether it can draw."""
    if getattr(sampler, "process_group", None) is not None:
        raise ValueError("sampler must have no process_group: it sees every rank's targets")
    size = max(len(classes), 1)
    if sampler.num_classes == size:
        return sampler, bool(classes)
    if sampler.num_classes != num_classes:
        raise ValueError(
            f"sampler must have all {num_classes} classes or this rank's {size}, "
            f"got {sampler.num_classes}"
        )
    own, can_draw = _slice_sampler(sampler, classes)
    return own.train(sampler.training), can_draw


def _slice_sampler(sampler: CandidateSampler, classes: range) -> tuple[CandidateSampler, bool]:
    """A built-in sampler restricted to ``classes``, and whether any of them can be drawn.

    If none can, the result is a stand-in with the same kind of state.
    """
    own = slice(classes.start, classes.stop)
    size = max(len(classes), 1)
    exclude = [id_ - classes.start for id_ in sampler._exclude if id_ in classes]
    can_draw = len(exclude) < len(classes)
    if not can_draw:
        exclude = []
    if type(sampler) is AdaptiveUnigramSampler:
        with sampler._device:
            adaptive = AdaptiveUnigramSampler(size, sampler._power, exclude=exclude)
        adaptive._buffers["steps"] = sampler.steps
        if classes:
            adaptive.counts = sampler.counts[own].clone()
            adaptive.table_counts = sampler.table_counts[own].clone()
        return adaptive, can_draw
    if type(sampler) not in (UniformSampler, LogUniformSampler, UnigramSampler):
        raise ValueError(
            f"a {type(sampler).__name__} cannot be sliced, so sampler must have this rank's "
            f"{size} classes, got {sampler.num_classes}"
        )
    if type(sampler) is UniformSampler or not can_draw:
        return UniformSampler(size, exclude=exclude), can_draw
    weights = sampler.class_weights()[own]
    if not weights.any():
        return UniformSampler(size), False
    return UnigramSampler(weights, power=1.0, exclude=exclude), True
