"""Convergence diagnostics for Markov chains.

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding,
and localization: an improved R-hat for assessing convergence of MCMC".
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_finite
from torchsamp._core.arguments.parameters import TensorLike, as_tensor, place
from torchsamp._core.arguments.precision import no_autocast, widened
from torchsamp._core.random.chunks import chunk_limit
from torchsamp.stats._autocorrelation import effective_size
from torchsamp.stats._ranks import average_ranks
from torchsamp.stats._stuck import has_stuck_chain

_FEWEST_DRAWS = 4
_TAILS = (0.05, 0.95)


def rhat(draws: TensorLike) -> Tensor:
    r"""Rank-normalised split R-hat, which is below 1.01 when the chains agree.

    .. math:: \hat R = \sqrt{\frac{n - 1}{n} + \frac{B}{W}}

    Each chain is cut into two halves of length n. B is the variance of the halves' means, and W the
    mean of their variances. As in `Vehtari et al. (2021) <https://doi.org/10.1214/20-BA1221>`__,
    this is computed for the normal scores of the draws and for those of their distances from the
    median, and the larger value is returned.

    Args:
        draws: Finite values of shape (chains, draws, ...), with at least 4 draws.

    Returns:
        One value per trailing index; infinite if a chain is stuck or the quantity constant.

    Example:
        >>> draws = torch.randn(8, 1000, 2)
        >>> draws[0, :, 1] += 2
        >>> ts.stats.rhat(draws) < 1.01
        tensor([ True, False])
    """
    return _diagnose(_rank_rhat, draws, if_stuck=math.inf)


def ess_bulk(draws: TensorLike) -> Tensor:
    r"""The bulk effective sample size: how many independent draws would locate the centre as well.

    .. math:: \mathrm{ESS} = \frac{N}{1 + 2 \sum_{t \ge 1} \rho_t}

    Here :math:`\rho_t` is the autocorrelation at lag t of the N normal scores of the split chains.
    See `Vehtari et al. (2021) <https://doi.org/10.1214/20-BA1221>`__.

    Args:
        draws: Finite values of shape (chains, draws, ...), with at least 4 draws.

    Returns:
        One value per trailing index; 0 if a chain is stuck or the quantity constant.

    Example:
        >>> twice = torch.randn(100, 500).repeat_interleave(2, dim=1)
        >>> (ts.stats.ess_bulk(twice) / twice.numel()).round(decimals=1)
        tensor(0.5000)
    """
    return _diagnose(lambda x: effective_size(_normal_scores(_halves(x))), draws, if_stuck=0.0)


def ess_tail(draws: TensorLike) -> Tensor:
    """The smaller effective sample size of the 5% and 95% quantiles.

    That of a quantile q is the effective sample size of the indicators ``draws <= q``. See
    `Vehtari et al. (2021) <https://doi.org/10.1214/20-BA1221>`__.

    Args:
        draws: Finite values of shape (chains, draws, ...), with at least 4 draws.

    Returns:
        One value per trailing index; 0 if a chain is stuck or the quantity constant.

    Example:
        >>> ts.stats.ess_tail(torch.randn(4, 1000)) > 400
        tensor(True)
    """
    return _diagnose(_tail_ess, draws, if_stuck=0.0)


def mcse_mean(draws: TensorLike) -> Tensor:
    r"""The Monte Carlo standard error of the mean over all chains and draws.

    .. math:: \mathrm{MCSE} = \frac{s}{\sqrt{\mathrm{ESS}}}

    Here s is the standard deviation of the draws. The effective sample size is that of the split
    chains' values, not of their normal scores.

    Args:
        draws: Finite values of shape (chains, draws, ...), with at least 4 draws.

    Returns:
        One value per trailing index; infinite if a chain is stuck or the quantity constant.

    Example:
        >>> ts.stats.mcse_mean(torch.randn(10, 1000)).round(decimals=2)
        tensor(0.0100)
    """
    return _diagnose(_standard_error, draws, if_stuck=math.inf)


def _diagnose(statistic: Callable[[Tensor], Tensor], draws: TensorLike, if_stuck: float) -> Tensor:
    """Apply ``statistic`` to blocks of shape (quantities, chains, draws) that fit the cache."""
    placement = place(draws)
    values = as_tensor("draws", draws, None, placement.device).detach()
    if values.dim() < 2 or values.shape[0] < 1 or values.shape[1] < _FEWEST_DRAWS:
        raise ValueError(
            f"draws must have shape (chains, draws, ...) with at least 1 chain and "
            f"{_FEWEST_DRAWS} draws, got {tuple(values.shape)}"
        )
    # Not the input's dtype: half precision can hold neither an R-hat of 1.003 nor an ESS of a
    # million.
    result = values.new_empty(values.shape[2:].numel(), dtype=placement.working)
    quantities = values.reshape(*values.shape[:2], len(result)).permute(2, 0, 1)
    step = max(1, chunk_limit(values.device) // values.shape[:2].numel())
    with no_autocast(values.device):
        for start in range(0, len(result), step):
            block = quantities[start : start + step].contiguous()
            block = block.to(result.dtype if block.is_floating_point() else widened(result).dtype)
            check_finite("draws", block)
            stuck = has_stuck_chain(_halves(block))
            result[start : start + step] = statistic(block).masked_fill(stuck, if_stuck)
    return result.view(values.shape[2:])


def _halves(chains: Tensor) -> Tensor:
    """Each chain as two, without the middle draw of an odd number."""
    half = chains.shape[-1] // 2
    if chains.shape[-1] % 2:
        chains = torch.cat([chains[..., :half], chains[..., -half:]], -1)
    return chains.view(len(chains), -1, half)


def _normal_scores(chains: Tensor) -> Tensor:
    """Normal quantiles at Blom's positions of the ranks among all chains."""
    ranks = average_ranks(chains.flatten(1))
    count = ranks.shape[-1]
    mirrored = count + 1 - ranks  # levels near 1 would round, so the upper half uses symmetry
    levels = torch.minimum(ranks, mirrored).sub_(3 / 8).div_(count + 1 / 4).to(chains.dtype)
    return torch.special.ndtri(levels).copysign_(ranks.sub_(mirrored)).view(chains.shape)


def _rank_rhat(chains: Tensor) -> Tensor:
    halves = _halves(chains)
    pooled = halves.flatten(1)
    middle = pooled.shape[-1] // 2  # of an even number, since the chains were halved
    median = pooled.kthvalue(middle).values / 2 + pooled.kthvalue(middle + 1).values / 2
    distances = (halves - median[:, None, None]).abs_()
    # fmax skips NaN: with two equally frequent values, all distances are equal and have no R-hat.
    return torch.fmax(_plain_rhat(_normal_scores(halves)), _plain_rhat(_normal_scores(distances)))


def _plain_rhat(chains: Tensor) -> Tensor:
    length = chains.shape[-1]
    return (chains.mean(-1).var(-1) / chains.var(-1).mean(-1) + (length - 1) / length).sqrt()


def _tail_ess(chains: Tensor) -> Tensor:
    pooled, halves = chains.flatten(1), _halves(chains)
    largest, sizes = halves.amax((1, 2), keepdim=True), []
    for level in _TAILS:
        # No need to interpolate: the same draws lie at or below either quantile.
        quantile = pooled.kthvalue(int((pooled.shape[-1] - 1) * level) + 1).values[:, None, None]
        below = halves <= quantile
        if level < 0.5:  # if nearly all draws are the largest value, the others are the tail
            below &= halves < largest
        size = effective_size(below.to(chains.dtype))
        sizes.append(size.nan_to_num(halves[0].numel()))  # an empty tail sets no limit
    return torch.minimum(*sizes)


def _standard_error(chains: Tensor) -> Tensor:
    # Shifted and scaled first, so that neither a large mean nor the squares lose the spread.
    offsets = (chains / 2).sub_(chains[:, :1, :1] / 2)
    scale = offsets.abs().amax((1, 2))
    offsets /= scale[:, None, None]
    return offsets.std((1, 2)) * effective_size(_halves(offsets)).rsqrt() * 2 * scale
