"""What Student's t laws share in any dimension, accurate from tiny to infinite df."""

import math

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_values
from torchsamp._core.arguments.parameters import compact
from torchsamp._core.quirks.eager import can_read
from torchsamp._core.random.gamma import gamma_factors
from torchsamp._core.random.noise import Generator, uniform

# From this df on the law is normal to within rounding, and df squared still fits in float32.
_NORMAL_DF = 1e18
_SERIES_FROM = 20.0  # where the asymptotic series below reach float64's precision
_RESCALE_FROM = 1e9
_POLAR_FROM = 4096  # draws


def check_df(df: Tensor) -> None:
    check_values("df", df, df > 0, "positive")


def finite_df(df: Tensor) -> Tensor:
    return compact(df).clamp(max=_NORMAL_DF)


def suits_polar(df: Tensor, shape: torch.Size) -> bool:
    """Whether `draw_polar` is the faster way, and its squared radius cannot overflow.

    This must not depend on grad mode, or reentrant checkpointing would recompute other draws.
    """
    return can_read(df) and shape.numel() >= _POLAR_FROM and bool((compact(df) >= 1).all())


def draw_polar(df: Tensor, shape: torch.Size, generator: Generator) -> Tensor:
    """t draws for zero location and unit scale, with no gamma draw and no rejection.

    Each is one coordinate of a bivariate t point, whose angle is uniform and whose squared radius
    is ``df (U^(-2 / df) - 1)``.
    """
    df = finite_df(df)
    logs = uniform(shape, df, generator).log_()
    cosine = uniform(shape, df, generator).mul_(math.pi).cos_()
    return cosine * ((logs * (-2 / df)).expm1() * df).sqrt()


def draw_multiplier(df: Tensor, shape: torch.Size, generator: Generator) -> Tensor:
    """Finite draws of ``sqrt(df / chi2(df))``, which turn normal draws into t draws."""
    half = finite_df(df) / 2
    draws, log_boost = gamma_factors(half, shape, generator)
    if log_boost is None:
        return (half / draws).sqrt()
    log_multiplier = ((half / draws).log() - log_boost) / 2
    return log_multiplier.clamp(max=math.log(torch.finfo(draws.dtype).max) - 1e-3).exp()


def standard_log_prob(df: Tensor, points: Tensor) -> Tensor:
    """The log density at (..., d) points, for zero location and the identity as scale."""
    df, size = finite_df(df), points.shape[-1]
    return _log_peak(df, size) - (df + size) / 2 * _log_kernel(df, points)


def standard_entropy(df: Tensor, size: int) -> Tensor:
    df = finite_df(df)
    a, h = df / 2, size / 2
    large = a.where(a >= _SERIES_FROM, _SERIES_FROM)
    series = (h / large).log1p() + _digamma_remainder(large + h) - _digamma_remainder(large)
    digamma_gap = torch.where(a < _SERIES_FROM, (a + h).digamma() - a.digamma(), series)
    return (a + h) * digamma_gap - _log_peak(df, size)


def standard_variance(df: Tensor) -> Tensor:
    """``df / (df - 2)``; infinite for df in (1, 2], and NaN where there is no mean either."""
    variance = 1 + 2 / (df.where(df > 2, 3) - 2)
    return variance.where(df > 2, math.inf).where(df > 1, math.nan)


def _log_kernel(df: Tensor, points: Tensor) -> Tensor:
    """``log(1 + |x|^2 / df)``, rescaled for far points, whose squares would overflow."""
    largest = points.detach().abs().amax(-1)
    is_far = largest > _RESCALE_FROM
    if can_read(is_far) and not is_far.any():
        return (points.square().sum(-1) / df).log1p()
    unit = largest.clamp(max=torch.finfo(points.dtype).max).where(is_far, 1)
    ratio = (points / unit[..., None]).square().sum(-1) / df
    return torch.where(is_far, (ratio + unit**-2).log() + 2 * unit.log(), ratio.log1p())


def _log_peak(df: Tensor, size: int) -> Tensor:
    """The log density at 0. Its log-gamma terms cancel for large df, where a series takes over."""
    a, h = df / 2, size / 2
    is_small = a < _SERIES_FROM
    log_ratio = (a + h).lgamma() - a.lgamma() - h * a.log()
    if not (can_read(is_small) and is_small.all()):
        large = a.where(~is_small, _SERIES_FROM)
        series = (large + (h - 0.5)) * (h / large).log1p() - h
        series = series + _lgamma_remainder(large + h) - _lgamma_remainder(large)
        log_ratio = log_ratio.where(is_small, series)
    return log_ratio - h * math.log(2 * math.pi)


def _lgamma_remainder(x: Tensor) -> Tensor:
    """``lgamma(x)`` less Stirling's formula."""
    t = x**-2
    return (1 / 12 - t * (1 / 360 - t * (1 / 1260 - t / 1680))) / x


def _digamma_remainder(x: Tensor) -> Tensor:
    """``digamma(x) - log(x)``."""
    t = x**-2
    return -0.5 / x - t * (1 / 12 - t * (1 / 120 - t * (1 / 252 - t / 240)))
