"""The gamma distribution."""

import math

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import broadcast_batch, check_positive
from torchsamp._core.arguments.parameters import TensorLike, as_parameters, compact
from torchsamp._core.arguments.precision import cast_positive, widened
from torchsamp._core.laws.following import argument
from torchsamp._core.laws.law import Law
from torchsamp._core.random.gamma import gamma_factors
from torchsamp._core.random.noise import Generator
from torchsamp.distributions._edges import log_power, with_edge_slope
from torchsamp.distributions._scaling import map_finite
from torchsamp.special import gammainc, gammaincinv


class Gamma(Law, torch.distributions.Gamma):
    r"""The gamma law on x > 0.

    .. math:: p(x) = \frac{b^a}{\Gamma(a)} x^{a - 1} e^{-b x}

    Adds to torch's class an ``icdf``, a ``cdf`` that is differentiable in a, and faster large
    draws. They follow `Marsaglia and Tsang (2000) <https://doi.org/10.1145/358407.358414>`__, "A
    simple method for generating gamma variables".

    Args:
        concentration: The shape a, positive.
        rate: The inverse scale b, positive.
        validate_args: Whether to check parameters and values; torch's default if ``None``.

    Example:
        >>> ts.distributions.Gamma(4.0, 4.0).icdf([0.05, 0.5, 0.95])
        tensor([0.3416, 0.9180, 1.9384])
    """

    _batched = {"concentration": 0, "rate": 0}  # noqa: RUF012
    _splits_batch = True
    _read_at_each_call = ("concentration", "rate")

    concentration: Tensor = argument()
    rate: Tensor = argument()

    def __init__(
        self, concentration: TensorLike, rate: TensorLike = 1.0, validate_args: bool | None = None
    ) -> None:
        self._follow(validate_args, concentration=concentration, rate=rate)

    def _build(self, concentration: TensorLike, rate: TensorLike) -> None:
        (self.concentration, self.rate), placement = as_parameters(
            concentration=concentration, rate=rate
        )
        batch = broadcast_batch(concentration=self.concentration.shape, rate=self.rate.shape)
        if self._validate_args:
            check_positive("concentration", self.concentration)
            check_positive("rate", self.rate)
        self._declare(batch, (), placement)

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        draws, log_boost = gamma_factors(self.concentration, shape, generator)
        if log_boost is None:
            return draws / self.rate
        # The rate is applied in log space: the boost may underflow where boost / rate does not.
        return draws * (log_boost - compact(self.rate).log()).exp()

    def _cast_draws(self, draws: Tensor) -> Tensor:
        return cast_positive(draws, self._placement.dtype, overwrite=True)

    def _log_prob(self, value: Tensor) -> Tensor:
        a, rate, value = widened(compact(self.concentration)), widened(self.rate), widened(value)
        is_end = value == math.inf
        value = value.masked_fill(is_end, 1)
        result = log_power(a - 1, value) - rate * value + (a * rate.log() - a.lgamma())
        return result.masked_fill(is_end, -math.inf)

    def _cdf(self, value: Tensor) -> Tensor:
        # Scaling 0 or infinity would change nothing, and would make the rate's gradient NaN.
        is_end = (value <= 0) | value.isinf()
        inner = value.where(~is_end, 1)
        scaled = inner * self.rate
        if _underflows(scaled):
            scaled = widened(inner) * widened(self.rate)
        scaled = value.detach().clamp(min=0).where(is_end, scaled)
        result = gammainc(compact(self.concentration), scaled)
        return with_edge_slope(result, value, value == 0, lambda: self._log_prob(value))

    def _icdf(self, value: Tensor) -> Tensor:
        a = compact(self.concentration)
        standard = gammaincinv(a, value)
        # The standard quantile may underflow where quantile / rate does not.
        if (compact(self.rate) < 1).any() and _underflows(standard):
            standard = gammaincinv(widened(a), value)
            result = map_finite(lambda x: x / widened(self.rate), standard)
        else:
            result = map_finite(lambda x: x / self.rate, standard)
        return with_edge_slope(result, value, value == 0, lambda: -self._log_prob(result))

    def _entropy(self) -> Tensor:
        a = widened(self.concentration)
        return a + a.lgamma() + (1 - a) * a.digamma() - self.rate.log()


def _underflows(points: Tensor) -> bool:
    """Whether float64 would help: some of the non-negative points are subnormal or 0."""
    return points.dtype != torch.float64 and bool((points < torch.finfo(points.dtype).tiny).any())
