"""Binomial draws that stay exact where ``torch.binomial`` does not."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsamp._core.random.gamma import gamma
from torchsamp._core.random.noise import Generator

# torch's acceptance test is off by about count * 1e-16, even in float64.
_LARGEST_DIRECT_COUNT = 2.0**32
# torch's CUDA kernel uses 24-bit uniforms, too coarse to tell apart the outcomes of a larger count.
_LARGEST_ON_ACCELERATOR = 2.0**16
_SPARE_WORDS = 1024


def binomial_for(counts: Tensor) -> Callable[[Tensor, Tensor, Generator], Tensor]:
    """A function like ``torch.binomial`` for float64 counts up to the largest of ``counts``."""
    return _by_halving if (counts > _largest_direct_count(counts)).any() else _direct


def _largest_direct_count(like: Tensor) -> float:
    return _LARGEST_DIRECT_COUNT if like.is_cpu else _LARGEST_ON_ACCELERATOR


def _direct(count: Tensor, share: Tensor, generator: Generator) -> Tensor:
    draws = torch.binomial(count, share, generator)
    if draws.is_cuda:
        # The kernel reserves 42 words of each thread's random stream but can use over 100. Skip
        # ahead, so that the next draw does not reuse them.
        stream = generator or torch.cuda.default_generators[draws.device.index]
        stream.set_offset(stream.get_offset() + _SPARE_WORDS)
    return draws


def _by_halving(count: Tensor, share: Tensor, generator: Generator) -> Tensor:
    """A binomial draw that first halves large counts, at most 37 times.

    A success is a uniform below ``share``. The median of all the uniforms is a beta draw. If it is
    below ``share``, the lower half all succeed; otherwise the upper half all fail.
    """
    successes = torch.zeros_like(count)
    while (is_huge := count > _largest_direct_count(count)).any():
        below = (count / 2).floor()
        above = (count - below - 1).clamp(min=0)
        lower, upper = (gamma(side + 1, count.shape, generator) for side in (below, above))
        median = lower / (lower + upper)
        succeeds = median < share
        successes += (below + 1) * (is_huge & succeeds)
        count = above.where(succeeds, below).where(is_huge, count)
        rescaled = torch.where(succeeds, (share - median) / (1 - median), share / median)
        share = rescaled.where(is_huge, share)
    return successes + _direct(count, share, generator)
