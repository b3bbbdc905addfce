"""Adds classes to a layer's parameters and to its sampler."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchsamp._core.arguments.precision import working_dtype
from torchsamp.nn._samplers._adaptive import AdaptiveUnigramSampler
from torchsamp.nn._samplers._base import CandidateSampler
from torchsamp.nn._samplers._fixed import LogUniformSampler, UniformSampler, UnigramSampler

_BUILT_IN = AdaptiveUnigramSampler, UniformSampler, LogUniformSampler, UnigramSampler
_MASKED = -1e3  # a bias below this masks its class, and would distort the mean


def extended(values: Tensor, size: int, fill: Tensor | float) -> Tensor:
    """``values``, padded to ``size`` rows with ``fill``."""
    with torch.inference_mode(False), torch.no_grad():
        result = values.new_empty(size, *values.shape[1:])
        result[: len(values)], result[len(values) :] = values, fill
    return result


def mean_row(rows: Tensor, add_up: Callable[[Tensor], Tensor] = lambda sums: sums) -> Tensor:
    """The starting value of new classes. ``add_up`` sums a tensor over all ranks' slices."""
    values = rows.detach().to(working_dtype(rows.dtype))
    counted = values > _MASKED
    total, count = add_up(torch.stack([values.where(counted, 0).sum(0), counted.sum(0)]))
    return total / count.clamp(min=1)


def perturb_new_rows_(weight: Tensor, classes: range, first_new: int) -> None:
    """Add a little noise to the rows of new classes, since equal rows could stay equal for ever.

    The noise depends only on the ids, so it is the same on every replica and under any sharding.
    """
    skipped, width = max(0, classes.start - first_new), weight.shape[1]
    count = classes.stop - first_new
    if count > skipped:
        noise = torch.rand(
            count, width, generator=torch.Generator().manual_seed(first_new), device="cpu"
        )
        noise = (noise[skipped:] - 0.5) * (0.2 / math.sqrt(width))  # a tenth of a new layer's range
        weight.detach()[skipped - count :] += noise.to(weight)


def replace_data(parameter: nn.Parameter, data: Tensor) -> None:
    """Change a parameter's shape in place, so that whatever is tied to it follows."""
    parameter.grad = None
    # A live autograd graph caches the old shape, and only a change of dtype clears that cache.
    parameter.data = data.new_empty(
        0, dtype=torch.float16 if data.dtype == torch.float32 else torch.float32
    )
    parameter.data = data


def check_can_grow(sampler: CandidateSampler) -> None:
    if type(sampler) not in _BUILT_IN:
        raise ValueError(
            f"a {type(sampler).__name__} cannot be resized, so pass the sampler to use from now on"
        )


def grown_sampler(sampler: CandidateSampler, num_classes: int) -> CandidateSampler:
    """A copy of a built-in sampler, whose new classes are as likely as its rarest."""
    grown: Any = copy.copy(sampler)  # another loss may share the original
    grown._buffers = dict(sampler._buffers)
    grown.num_classes = num_classes
    grown.refresh()
    if isinstance(sampler, AdaptiveUnigramSampler):
        grown.process_group, grown._buffers["steps"] = sampler.process_group, sampler.steps
        grown.counts = extended(sampler.counts, num_classes, 0)
        grown.table_counts = extended(sampler.table_counts, num_classes, 0)
    elif isinstance(sampler, UnigramSampler):
        counts = sampler._counts
        grown._counts = extended(counts, num_classes, counts[counts > 0].min())
    return grown
