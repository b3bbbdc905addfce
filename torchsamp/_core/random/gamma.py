"""Gamma draws with pathwise gradients, also in log space.

Below concentration 1 a draw is G(a + 1) U^(1/a). That underflows for small a, which is why torch's
Beta and Dirichlet pile up in the centre there; its logarithm does not.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.arguments.parameters import compact
from torchsamp._core.arguments.precision import cast, widened
from torchsamp._core.quirks import private
from torchsamp._core.quirks.eager import can_read, is_traced
from torchsamp._core.quirks.gradients import is_tracked
from torchsamp._core.random.noise import Generator, normal, plain_gamma, random_bytes, uniform
from torchsamp._core.random.streams import Stream

_VECTORISE_FROM = 8192
# In a chunk, fewer draws than this come from one call of NumPy. The vectorised sampler's dozens of
# short operations would keep the workers waking each other.
_ONE_CALL_BELOW = 1 << 17
_LOG_SMALL = -20.0
# From this concentration up, torch's sampler is safe: under one draw in 1e18 underflows float32.
_IN_RANGE_FROM = 0.5
# The chance of rejection is below _SQUEEZE * x^4 / d. At the smallest d, 2/3, this is Marsaglia and
# Tsang's squeeze, 0.0331 x^4. It holds for larger d because, at a fixed y = x / sqrt(9 d), the
# bound is proportional to d and the chance grows more slowly.
_SQUEEZE = 0.0331 * 2 / 3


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
    is_readable = can_read(concentration)
    vectorised = is_readable and math.prod(shape) >= _VECTORISE_FROM
    boost_below = 1 if vectorised else _IN_RANGE_FROM
    boosted = not is_readable or _smallest(concentration) < boost_below
    fixed = concentration.detach()
    raised = fixed + (fixed < 1) if boosted else fixed
    if vectorised and isinstance(generator, Stream) and math.prod(shape) < _ONE_CALL_BELOW:
        a = raised.item() if raised.numel() == 1 else raised.numpy()
        draws = cast(torch.from_numpy(generator.bits.standard_gamma(a, tuple(shape))), raised.dtype)
    elif vectorised:
        draws = _marsaglia_tsang(raised, shape, generator)
    else:
        raised = raised if raised.shape == shape else raised.expand(tuple(shape))
        draws = plain_gamma(raised, generator)
    log_boost = _log_boost(fixed, draws, generator) if boosted else None
    if is_tracked(concentration):
        draws = _Pathwise.apply(concentration, draws, log_boost)
    return draws, log_boost


class _Pathwise(torch.autograd.Function):
    """A draw's gradient in its concentration at a fixed quantile, which has the least variance.

    The whole draw's gradient goes through the factor, and none through the boost. As in torch, any
    other derivative is refused.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(concentration: Tensor, draws: Tensor, log_boost: Tensor | None) -> Tensor:
        return draws.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        concentration, draws, log_boost = ctx.saved_tensors
        a = concentration.expand(draws.shape)
        if log_boost is None:
            slope = private.standard_gamma_grad(a, draws)
        else:  # float64, partly because a fourth power in CUDA's formula overflows from 1e8
            a, logs = widened(a), widened(draws).log() + log_boost
            whole = logs.clamp(min=_LOG_SMALL).exp()
            # Near 0 the CDF is x^a / Gamma(a + 1).
            small = ((a + 1).digamma() - logs) / a
            slope = draws * small.where(
                logs < _LOG_SMALL, private.standard_gamma_grad(a, whole) / whole
            )
        return (grad * slope).sum_to_size(concentration.shape).to(concentration.dtype), None, None


def _smallest(values: Tensor) -> float:
    count = values.numel()
    return (values if count == 1 else values.min()).item() if count else math.inf


def _log_boost(concentration: Tensor, like: Tensor, generator: Generator) -> Tensor:
    """log(U) / a where the concentration a is below 1, and 0 elsewhere."""
    is_small, lowest = concentration < 1, torch.finfo(like.dtype).min
    if is_traced():
        logs = uniform(like.shape, like, generator).log()
    elif like.numel() < _VECTORISE_FROM or not like.is_cpu:
        logs = torch.empty_like(like).exponential_(generator=generator).neg_()
    elif is_small.numel() > 1 and 2 * int(is_small.count_nonzero()) < is_small.numel():
        # Uniforms are the main cost, so only the entries that need one get one.
        batch = like.shape[like.dim() - concentration.dim() :]
        columns = is_small.expand(batch).flatten().nonzero()[:, 0]
        logs = like.new_zeros(like.numel() // batch.numel(), batch.numel())
        some = uniform((len(logs), len(columns)), like, generator).log_()
        logs = logs.index_copy_(1, columns, some).view(like.shape)
    else:
        logs = uniform(like.shape, like, generator).log_()
    divisor = concentration.where(is_small, math.inf)
    return (
        (logs / divisor).clamp(min=lowest) if is_traced() else logs.div_(divisor).clamp_min_(lowest)
    )


def _marsaglia_tsang(concentration: Tensor, shape: Sequence[int], generator: Generator) -> Tensor:
    """Draws for concentrations of at least 1, on the CPU.

    One vectorised round of Marsaglia and Tsang (2000) accepts over 95%, and torch's serial sampler,
    several times slower, fills in the rest. A proposal d (1 + y)^3 is rejected if a uniform falls
    below its chance of rejection. Most are accepted by comparing the uniform's first byte with a
    bound on that chance, so only a few need the other bits and the exact chance.
    """
    d = concentration - 1 / 3
    x = normal(shape, concentration, generator)
    first_byte = random_bytes(shape, x.device, generator)
    fourth_power = cast(x, torch.float32).square().square_()
    room = first_byte.float().addcdiv_(fourth_power, cast(d, torch.float32), value=-256 * _SQUEEZE)
    (index,) = room.le_(0).bool().view(-1).nonzero(as_tuple=True)
    del fourth_power, room
    y = x.mul_(d.rsqrt().div_(3))

    doubtful = concentration.expand(y.shape).take(index)
    chance = _rejection_chance(y.take(index).double(), doubtful.double() - 1 / 3)
    level = torch.empty_like(chance).uniform_(generator=generator).add_(first_byte.take(index))
    (rejected,) = (level < chance.mul_(256)).nonzero(as_tuple=True)
    retry = plain_gamma(doubtful.take(rejected), generator)

    draws = y.add_(1).pow_(3).mul_(d)
    # Not `put_`, which torch's deterministic mode refuses.
    draws.view(-1).index_copy_(0, index.take(rejected), retry)
    return draws


def _rejection_chance(y: Tensor, d: Tensor) -> Tensor:
    """1 - exp(d (3 log(1 + y) - 3 y + 1.5 y^2 - y^3)), which is 1 for y <= -1."""
    exponent = y.clamp(min=-1).log1p_().sub_(y).mul_(3).addcmul_(y.square(), y - 1.5, value=-1)
    return exponent.mul_(d).expm1_().neg_()
