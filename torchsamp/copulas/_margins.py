"""Quantiles and CDFs of margins, also where torch's are missing or lose a tail."""

import math
from typing import Any, get_args

import torch
from torch import Tensor
from torch import distributions as dist

from torchsamp._core.arguments.precision import clamp_inside
from torchsamp._core.laws.law import Law
from torchsamp.copulas._counts import CountLaw, count_quantile
from torchsamp.copulas._gaussian import normal_probability
from torchsamp.copulas._probability import Probability
from torchsamp.copulas._student import t_probability
from torchsamp.distributions import Truncated
from torchsamp.special import betainc, betaincinv, gammainc, gammaincinv, student_t_icdf

_SUPPORTED_WITHOUT_ICDF = dist.Gamma, dist.Beta, dist.StudentT, *get_args(CountLaw)


def has_quantile(margin: Any) -> bool:
    if _is_plain(margin, dist.TransformedDistribution):
        return has_quantile(margin.base_dist) and all(map(_is_monotone, margin.transforms))
    if not callable(getattr(margin, "icdf", None)):
        return False
    return not _lacks_icdf(margin) or isinstance(margin, _SUPPORTED_WITHOUT_ICDF)


def has_atoms(margin: Any) -> bool:
    """Whether some point has positive probability, so that the quantile function has steps."""
    if isinstance(margin, dist.TransformedDistribution):
        return has_atoms(margin.base_dist)
    if any(map(has_atoms, getattr(margin, "components", ()))):
        return True
    return bool(declared_support(margin).is_discrete)


def declared_support(margin: Any) -> dist.constraints.Constraint:
    """The margin's support, or the real line if it declares none."""
    try:
        return margin.support or dist.constraints.real
    except (AttributeError, NotImplementedError):
        return dist.constraints.real


def quantile(margin: Any, u: Tensor) -> Tensor:
    """The margin's quantile at ``u``, which is strictly inside (0, 1)."""
    if isinstance(margin, Law):
        return margin.icdf(u)
    if _is_plain(margin, dist.TransformedDistribution):
        # Recurse into the base, whose own icdf may be missing or inaccurate.
        x = quantile(margin.base_dist, clamp_inside((1 - u).where(_decreases(margin, u), u), 1.0))
        for transform in margin.transforms:
            x = transform(x)
        return x
    if _is_plain(margin, dist.Normal):
        return margin.loc + margin.scale * torch.special.ndtri(u)
    if _is_plain(margin, dist.StudentT):
        return margin.loc + margin.scale * student_t_icdf(margin.df, u)
    if _is_plain(margin, dist.Gamma):
        return clamp_inside(gammaincinv(margin.concentration, u) / margin.rate)
    if _is_plain(margin, dist.Beta):
        return clamp_inside(betaincinv(margin.concentration1, margin.concentration0, u), 1.0)
    if _is_plain(margin, dist.Exponential) or _is_plain(margin, dist.Uniform):
        return margin.icdf(u)
    if _lacks_icdf(margin):
        return count_quantile(margin, u)
    # Other laws compute u - 1/2 or (u + 1) / 2, which for extreme u rounds to an end and gives an
    # infinite quantile.
    eps = torch.finfo(u.dtype).eps
    return margin.icdf(u.clamp(eps, 1 - eps))


def margin_cdf(margin: Any, x: Tensor) -> Probability:
    """The margin's CDF at ``x``, with an accurate complement for the families known here."""
    if _is_plain(margin, dist.TransformedDistribution):
        for transform in reversed(margin.transforms):
            x = transform.inv(x)
        return margin_cdf(margin.base_dist, x).flip(_decreases(margin, x))
    if _is_plain(margin, dist.Normal):
        return normal_probability((x - margin.loc) / margin.scale)
    if _is_plain(margin, dist.StudentT):
        return t_probability(margin.df, (x - margin.loc) / margin.scale)
    if _is_plain(margin, dist.Exponential):
        return Probability.from_log(-margin.rate * x.clamp(min=0)).flip()
    if _is_plain(margin, dist.Beta):
        a, b, x = margin.concentration1, margin.concentration0, x.clamp(0, 1)
        return Probability(betainc(a, b, x), betainc(b, a, 1 - x))
    if _is_plain(margin, dist.Gamma):
        shape, scaled = margin.concentration.to(x.dtype), margin.rate * x.clamp(min=0)
        lower = gammainc(shape, scaled)
        # torch's complement has no gradient in the shape, so take the gradient from `lower`.
        upper = torch.special.gammaincc(shape.detach(), scaled.detach())
        return Probability(lower, upper + (lower.detach() - lower))
    if _is_plain(margin, Truncated):
        tails = margin._current()._interval().tails(x.double())
        # A draw can round onto a bound, where the copula's density may be 0 or infinite.
        tails = tails.masked_fill(tails == 0, torch.finfo(x.dtype).eps / 4).to(x.dtype)
        return Probability(tails[0], tails[1])
    lower = margin.cdf(x)
    # Where the margin's own CDF has rounded to 0 or 1, half a rounding step is the best guess.
    step = torch.finfo(lower.dtype).eps / 4
    return Probability(lower.masked_fill(lower <= 0, step), (1 - lower).clamp(min=step))


def margin_cdf_anywhere(margin: Any, x: Tensor) -> Probability:
    """`margin_cdf`, also outside the support, where a CDF or inverse transform may be undefined."""
    with torch.no_grad():
        low, high = _support_ends(margin, x)
        is_below, is_above = x <= low, x >= high
        median = quantile(margin, x.new_full(getattr(margin, "batch_shape", ()), 0.5))
    is_outside = is_below | is_above
    lower, upper = margin_cdf(margin, median.where(is_outside, x))
    return Probability(
        is_above.to(x.dtype).where(is_outside, lower), is_below.to(x.dtype).where(is_outside, upper)
    )


def _support_ends(margin: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """The bounds of the support, which a transformed law may declare too wide."""
    if _is_plain(margin, dist.TransformedDistribution):
        first, second = _support_ends(margin.base_dist, like)
        for transform in margin.transforms:
            first, second = transform(first), transform(second)
        return first.minimum(second), first.maximum(second)
    support, zero = declared_support(margin), like.new_zeros(())
    low, high = (
        getattr(support, "lower_bound", -math.inf),
        getattr(support, "upper_bound", math.inf),
    )
    return zero + low, zero + high


def _is_monotone(transform: dist.Transform) -> bool:
    try:
        return transform.sign is not None
    except NotImplementedError:
        return False


def _is_plain(margin: Any, family: type[dist.Distribution]) -> bool:
    """Whether ``margin`` is of ``family``, and not a subclass with a quantile of its own."""
    return isinstance(margin, family) and type(margin).icdf in (family.icdf, Law.icdf)


def _lacks_icdf(margin: Any) -> bool:
    return getattr(type(margin), "icdf", None) is dist.Distribution.icdf


def _decreases(margin: dist.TransformedDistribution, like: Tensor) -> Tensor:
    sign = like.new_ones(())
    for transform in margin.transforms:
        sign = sign * transform.sign
    return sign < 0
