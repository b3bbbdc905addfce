"""The effective sample size of a mean, from autocorrelations pooled over chains."""

import math

import torch
from torch import Tensor

from torchsamp._core.random.chunks import chunk_limit


def effective_size(series: Tensor) -> Tensor:
    """From ``(quantities, chains, draws)`` to ``(quantities,)``; NaN for a constant quantity.

    Autocorrelations are summed in pairs up to the first pair that is not positive, each capped by
    the one before: the initial monotone sequence of Geyer (1992), with Stan's finishing terms.
    """
    count = series.shape[-2] * series.shape[-1]
    last = max(0, (series.shape[-1] - 3) // 2)
    even, odd = _autocorrelation(series)[:, : 2 * last + 2].unflatten(-1, (-1, 2)).unbind(-1)
    pairs = even + odd
    kept = (pairs[:, :last] > 0).cumprod(-1)
    stop = kept.sum(-1, keepdim=True)
    # Half of the next pair steadies the estimate for antithetic chains.
    extra = even.where(pairs >= 0, even.clamp(min=0)).gather(-1, stop)[:, 0]
    correlation_time = 2 * (pairs.cummin(-1).values[:, :last] * kept).sum(-1) - 1 + extra
    return (count / correlation_time.clamp(min=1 / math.log10(count))).where(
        ~odd[:, 0].isnan(), math.nan
    )


def _autocorrelation(series: Tensor) -> Tensor:
    """At every lag, relative to a variance that includes the spread between the chains."""
    quantities, chains, length = series.shape
    means = series.mean(-1, keepdim=True)
    padded = _fast_length(2 * length - 1)
    step = max(1, chunk_limit(series.device) // (quantities * padded))
    # The inverse FFT is linear, so sum the chains' power spectra and invert once.
    power = series.new_zeros(quantities, padded // 2 + 1, 2)
    for part, centre in zip(series.split(step, 1), means.split(step, 1), strict=True):
        power += torch.view_as_real(torch.fft.rfft(part - centre, padded)).square_().sum(1)
    covariance = torch.fft.irfft(power.sum(-1), padded)[:, :length] / (chains * length)
    within = covariance[:, :1] * (length / (length - 1))
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(1))
    correlation[:, 0] = 1
    return correlation


def _fast_length(minimum: int) -> int:
    """A little above ``minimum``, with small prime factors only."""
    return min(odd << (-(-minimum // odd) - 1).bit_length() for odd in (1, 3, 5))
