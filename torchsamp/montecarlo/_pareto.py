"""The Pareto-k diagnostic of importance weights."""

import math

import torch
from torch import Tensor

_MIN_TAIL_LENGTH = 5  # a shorter tail cannot be fitted


class ParetoWarning(RuntimeWarning):
    """A few draws dominate an importance-sampling result: distrust it and its standard error."""


def pareto_limit(size: int) -> float:
    """The largest k at which ``size`` draws can be trusted (Vehtari et al., 2024)."""
    return min(0.7, 1 - 1 / math.log10(size))


@torch.no_grad()
def pareto_k(weights: Tensor) -> Tensor:
    """The shape of a generalised Pareto law fitted to the largest weights in each column.

    This is the posterior mean of Zhang and Stephens (2009), with the tail length and the shrinkage
    towards 1/2 of Vehtari et al. (2024). A tail too short to fit gives inf. If it is short only
    because the largest weights are tied, the weights are bounded and the result is -inf.
    """
    size = len(weights)
    length = math.ceil(min(size / 5, 3 * math.sqrt(size)))
    top = weights.topk(length + 1, dim=0).values
    excess = top[:-1] - top[-1]
    # Equal weights differ slightly after rounding, and next to those tiny excesses a larger weight
    # would look like a heavy tail. So if many lie just above the cutoff, treat them as tied.
    is_near_cutoff = excess <= 1e-4 * top[-1]
    excess.masked_fill_(
        is_near_cutoff & (4 * is_near_cutoff.sum(0) > length) & (excess[0] > 1e-2 * top[-1]), 0
    )
    has_flat_top = (excess.sum(0) < weights.sum(0) / 100) & (length >= _MIN_TAIL_LENGTH)
    count = (excess > 0).sum(0)
    excess = excess / excess[0]
    quartile = excess.gather(0, (count - (count + 2) // 4).clamp(0, length - 1)[None])[0]

    def shape_at(theta: Tensor) -> Tensor:
        return (-theta * excess).log1p_().sum(0) / count

    nodes = 30 + count.to(weights.dtype).sqrt().floor()
    index = torch.arange(30 + math.isqrt(length), dtype=weights.dtype, device=weights.device)
    theta = 1 + (1 - (nodes / (index[:, None] + 0.5)).sqrt()) / (3 * quartile)
    shapes = torch.stack([shape_at(row) for row in theta])
    likelihood = count * ((-theta / shapes).log() - shapes - 1)
    likelihood.masked_fill_((index[:, None] >= nodes) | likelihood.isnan(), -math.inf)
    fitted = shape_at((likelihood.softmax(0) * theta).sum(0))
    k = (count * fitted + 5) / (count + 10)
    k.masked_fill_((count < _MIN_TAIL_LENGTH) | k.isnan(), math.inf)
    return k.masked_fill_((count < _MIN_TAIL_LENGTH) & has_flat_top, -math.inf)
