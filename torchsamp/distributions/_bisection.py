"""Inverts any CDF, with gaps and jumps too, to the last bit."""

import math
from collections.abc import Callable

import torch
from torch import Tensor


@torch.no_grad()
def smallest_reaching(cdf: Callable[[Tensor], Tensor], levels: Tensor) -> Tensor:
    """The smallest float x with ``cdf(x) >= level``, for each of the positive ``levels``.

    Bisects the floats by their rank, which their bits spell out. That needs no bracket and takes
    one step for each bit, whatever the scale of the answer.
    """
    bits = torch.finfo(levels.dtype).bits
    integer = torch.int64 if bits == 64 else torch.int32

    def point(rank: Tensor) -> Tensor:
        return rank.abs().view(levels.dtype) * rank.sign()

    high = torch.full_like(levels, math.inf).view(integer)
    low = -high
    for _ in range(bits):
        middle = (low & high) + ((low ^ high) >> 1)  # the mean, without overflow
        reached = cdf(point(middle)) >= levels
        low, high = low.where(reached, middle), middle.where(reached, high)
    return point(high)
