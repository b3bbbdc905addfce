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
    """A draw as ``factor * exp(log_boost)``; no boost means that no concentration is below 1."""
    concentration = compact(concentration)
    is_small = concentration < 1
    # Only on the CPU is it free to look.
    if concentration.is_cpu and not is_small.any():
        return _draw(concentration, shape, generator), None
    draws = _draw(concentration + is_small, shape, generator)
    log_boost = uniform(shape, draws, generator).log_() / concentration.where(is_small, math.inf)
    return draws, log_boost.clamp(min=torch.finfo(draws.dtype).min)


def _draw(concentration: Tensor, shape: Sequence[int], generator: Generator) -> Tensor:
    """For concentrations of at least 1. ``torch._standard_gamma`` is what torch's Gamma calls."""
    expanded = concentration.expand(tuple(shape))
    if not concentration.is_cpu or expanded.numel() < _VECTORISE_FROM:
        return torch._standard_gamma(expanded, generator=generator)
    draws = _marsaglia_tsang(concentration.detach(), shape, generator)
    if not (concentration.requires_grad and torch.is_grad_enabled()):
        return draws
    slope = torch._standard_gamma_grad(expanded.detach(), draws)
    return draws + slope * (concentration - concentration.detach())


def _marsaglia_tsang(concentration: Tensor, shape: Sequence[int], generator: Generator) -> Tensor:
    """One vectorised round of Marsaglia and Tsang (2000), which accepts over 95%.

    torch's serial sampler, several times slower, fills in the rest.
    """
    d = concentration - 1 / 3
    y = normal(shape, concentration, generator).mul_(d.rsqrt() / 3)
    # log acceptance = d (3 log(1 + y) - 3 y + 1.5 y^2 - y^3), for the proposal d (1 + y)^3
    cubic = (1.5 - y).mul_(y).sub_(3).mul_(y)
    log_acceptance = cubic.add_(y.clamp(min=-1).log1p_(), alpha=3).mul_(d)
    rejected = uniform(shape, y, generator).log_() >= log_acceptance
    draws = y.add_(1).pow_(3).mul_(d)
    index = rejected.view(-1).nonzero()[:, 0]
    retry = concentration.expand(draws.shape).take(index)
    return draws.put_(index, torch._standard_gamma(retry, generator=generator))
