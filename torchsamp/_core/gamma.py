"""Gamma draws with pathwise gradients, also in log space.

Below concentration 1 a draw is G(a + 1) U^(1/a). That underflows for small a, which is why torch's
Beta and Dirichlet pile up in the centre there; its logarithm does not.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsamp._core.noise import Generator, normal, uniform
from torchsamp._core.parameters import compact

_VECTORISE_FROM = 4096
# From here up torch's own boost serves: a draw is below float32's range less than once in 1e18.
_IN_RANGE_FROM = 0.5


def gamma(concentration: Tensor, shape: Sequence[int], generator: Generator) -> Tensor:
    """Gamma(concentration, 1) draws of ``shape``, to which the concentration broadcasts.

    They may underflow to 0 for concentrations below about 0.2; see `log_gamma`.
    """
    draws, log_boost = gamma_factors(concentration, shape, generator)
    return draws if log_boost is None else draws * log_boost.exp()


def log_gamma(concentration: Tensor, shape: Sequence[int], generator: Generator) -> Tensor:
    """Logarithms of `gamma` draws, finite for any positive concentration."""
    draws, log_boost = gamma_factors(concentration, shape, generator)
    return draws.log() if log_boost is None else draws.log() + log_boost


def gamma_factors(
    concentration: Tensor, shape: Sequence[int], generator: Generator
) -> tuple[Tensor, Tensor | None]:
    """A draw as ``factor * exp(log_boost)``; no boost means that the draw cannot underflow."""
    concentration = compact(concentration)
    vectorised = concentration.is_cpu and math.prod(shape) >= _VECTORISE_FROM
    boost_below = 1 if vectorised else _IN_RANGE_FROM
    # Only on the CPU is it free to look.
    boosted = not concentration.is_cpu or _smallest(concentration) < boost_below
    raised = concentration
    if boosted:
        is_small = concentration < 1
        raised = concentration + is_small
    if vectorised:
        draws, log_uniform = _marsaglia_tsang(raised.detach(), shape, generator)
        if raised.requires_grad and torch.is_grad_enabled():
            slope = torch._standard_gamma_grad(raised.detach().expand(draws.shape), draws)
            draws = draws + slope * (raised - raised.detach())
    else:
        # ``torch._standard_gamma`` is what torch's Gamma calls.
        raised = raised if raised.shape == shape else raised.expand(tuple(shape))
        draws = torch._standard_gamma(raised, generator=generator)
        if boosted:
            log_uniform = _log_uniform(draws, generator)
    if not boosted:
        return draws, None
    log_boost = log_uniform / concentration.where(is_small, math.inf)
    return draws, log_boost.clamp_(min=torch.finfo(draws.dtype).min)


def _smallest(values: Tensor) -> float:
    count = values.numel()
    return (values if count == 1 else values.min()).item() if count else math.inf


def _log_uniform(like: Tensor, generator: Generator) -> Tensor:
    if like.numel() >= _VECTORISE_FROM:
        return uniform(like.shape, like, generator).log_()
    return torch.empty_like(like).exponential_(generator=generator).neg_()


def _marsaglia_tsang(
    concentration: Tensor, shape: Sequence[int], generator: Generator
) -> tuple[Tensor, Tensor]:
    """Draws for concentrations of at least 1, and logs of uniforms independent of them.

    One vectorised round of Marsaglia and Tsang (2000) accepts over 95%, and torch's serial sampler,
    several times slower, fills in the rest. The uniforms come free: one that was accepted, divided
    by its chance of that, is uniform again.
    """
    d = concentration - 1 / 3
    y = normal(shape, concentration, generator).mul_(d.rsqrt() / 3)
    margin = uniform(shape, y, generator).log_()
    # log acceptance = d (3 log(1 + y) - 3 y + 1.5 y^2 - y^3), for the proposal d (1 + y)^3
    scratch = y.clamp(min=-1).log1p_().sub_(y)
    margin.addcmul_(scratch, d, value=-3)
    margin.addcmul_(torch.sub(y, 1.5, out=scratch).mul_(y).mul_(y), d)
    index = (margin >= 0).view(-1).nonzero()[:, 0]
    draws = y.add_(1).pow_(3).mul_(d)
    retry = torch._standard_gamma(
        concentration.expand(draws.shape).take(index), generator=generator
    )
    # Not `put_`, which torch's deterministic mode refuses.
    draws.view(-1).index_copy_(0, index, retry)
    margin.view(-1).index_copy_(0, index, _log_uniform(retry, generator))
    return draws, margin
