"""Quantiles of torch's discrete distributions, none of which has an ``icdf``."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, distributions

from torchsamp._core.arguments.checks import check_finite
from torchsamp._core.arguments.precision import as_float64
from torchsamp.special import betainc

_BisectedLaw = distributions.Poisson | distributions.Binomial | distributions.NegativeBinomial
CountLaw = (
    distributions.Bernoulli | distributions.Categorical | distributions.Geometric | _BisectedLaw
)


@torch.no_grad()
def count_quantile(law: CountLaw, u: Tensor) -> Tensor:
    """The smallest count whose CDF reaches ``u``, which already has the law's batch axes."""
    if isinstance(law, distributions.Bernoulli):
        return (u > 1 - law.probs.to(u.dtype)).to(u.dtype)
    if isinstance(law, distributions.Geometric):
        return (((-u).log1p() / (-law.probs.to(u.dtype)).log1p()).ceil() - 1).clamp(min=0)
    if isinstance(law, distributions.Categorical):
        return _category(law.probs.to(u.dtype), u)
    return _search(law, as_float64(u)).to(u.dtype) if u.numel() else u


def _category(probs: Tensor, u: Tensor) -> Tensor:
    table = probs.cumsum(-1)
    table = table / table[..., -1:]  # ends at exactly 1, so trailing zeros are never reached
    if table.dim() == 1:
        return torch.searchsorted(table, u.contiguous()).to(u.dtype)
    batch = u.shape[u.dim() - table.dim() + 1 :]
    columns = u.reshape(u.shape[: -len(batch)].numel(), *batch).movedim(0, -1).contiguous()
    found = torch.searchsorted(table.expand(*batch, -1).contiguous(), columns)
    return found.movedim(-1, 0).reshape(u.shape).to(u.dtype)


def _search(law: _BisectedLaw, u: Tensor) -> Tensor:
    cdf, mean, variance = _cdf_and_moments(law)
    check_finite(f"the variance of a {type(law).__name__} margin", variance)

    def bisect(levels: Tensor) -> Tensor:
        # Cantelli's inequality gives cdf(low) < level <= cdf(high).
        odds = levels / (1 - levels)
        low = ((mean - (variance / odds).sqrt()).floor() - 1).clamp(min=-1)
        high = (mean + (variance * odds).sqrt()).ceil()
        for _ in range(math.ceil(math.log2((high - low).max().item()))):
            middle = ((low + high) / 2).ceil()
            reached = cdf(middle) >= levels
            low, high = low.where(reached, middle), middle.where(reached, high)
        return high

    if not law.batch_shape:
        first, last = bisect(torch.stack(u.aminmax())).tolist()
        if last - first < u.numel():  # then a table is cheaper than one step of bisection
            counts = torch.arange(int(last - first), dtype=u.dtype, device=u.device) + first
            return torch.searchsorted(cdf(counts), u.contiguous()).double() + first
    return bisect(u)


def _cdf_and_moments(law: _BisectedLaw) -> tuple[Callable[[Tensor], Tensor], Tensor, Tensor]:
    """The CDF, mean and variance, in float64."""
    if isinstance(law, distributions.Poisson):
        rate = as_float64(law.rate)
        return lambda k: torch.special.gammaincc(k + 1, rate), rate, rate
    count = as_float64(law.total_count)
    if law._param is vars(law).get("logits"):  # the one given, not the one derived from it
        p, q = law.logits.double().sigmoid(), (-law.logits.double()).sigmoid()
    else:
        p, q = law.probs.double(), 1 - law.probs.double()
    if isinstance(law, distributions.NegativeBinomial):
        size, mean = count.where(count > 0, 1), count * p / q
        return lambda k: betainc(size, k + 1, q).where(count > 0, 1), mean, mean / q

    def cdf(k: Tensor) -> Tensor:
        return betainc((count - k).clamp(min=1), k + 1, q).where(k < count, 1)

    return cdf, count * p, count * p * q
