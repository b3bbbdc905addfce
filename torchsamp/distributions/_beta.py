"""The beta distribution."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import broadcast_batch, check_positive
from torchsamp._core.arguments.parameters import TensorLike, as_parameters, compact
from torchsamp._core.arguments.precision import cast_positive, widened
from torchsamp._core.laws.following import argument
from torchsamp._core.laws.law import Law
from torchsamp._core.quirks.gradients import is_tracked
from torchsamp._core.random.gamma import gamma_factors
from torchsamp._core.random.noise import Generator
from torchsamp.distributions._dirichlet import Dirichlet, differentiable_shares
from torchsamp.distributions._edges import log_complement_power, log_power, with_edge_slope
from torchsamp.special import betainc, betaincinv


class Beta(Law, torch.distributions.Beta):
    r"""The beta law on (0, 1).

    .. math:: p(x) = \frac{x^{a - 1} (1 - x)^{b - 1}}{B(a, b)}

    Adds ``cdf`` and ``icdf`` to torch's class. A draw is :math:`G_a / (G_a + G_b)` for gamma draws
    G. For concentrations below 1 that ratio is taken in log space, because torch's gamma draws
    underflow there and give 1/2.

    Args:
        concentration1: The positive a.
        concentration0: The positive b.
        validate_args: Whether to check parameters and values; torch's default if ``None``.

    Example:
        >>> ts.distributions.Beta(2.0, 3.0).cdf(0.5)
        tensor(0.6875)
    """

    _batched = {"concentration1": 0, "concentration0": 0}  # noqa: RUF012
    _splits_batch = True
    _read_at_each_call = ("concentration1", "concentration0")

    concentration1: Tensor = argument()
    concentration0: Tensor = argument()

    def __init__(
        self,
        concentration1: TensorLike,
        concentration0: TensorLike,
        validate_args: bool | None = None,
    ) -> None:
        self._follow(validate_args, concentration1=concentration1, concentration0=concentration0)

    def _build(self, concentration1: TensorLike, concentration0: TensorLike) -> None:
        (a, b), placement = as_parameters(
            concentration1=concentration1, concentration0=concentration0
        )
        batch = broadcast_batch(concentration1=a.shape, concentration0=b.shape)
        if self._validate_args:
            check_positive("concentration1", a)
            check_positive("concentration0", b)
        self.concentration1, self.concentration0 = a, b
        self._declare(batch, (), placement)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(batch_shape: {self.batch_shape})"

    @property
    def _dirichlet(self) -> Dirichlet:  # type: ignore[override]
        """What torch's class takes its mode and entropy from."""
        return Dirichlet(torch.stack([self.concentration1, self.concentration0], -1), False)

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        a, b = self.concentration1, self.concentration0
        first, first_boost = gamma_factors(a, shape, generator)
        second, second_boost = gamma_factors(b, shape, generator)
        if is_tracked(a) or is_tracked(b):
            pair = torch.stack([a, b], -1)
            boosts = [
                torch.zeros_like(first) if x is None else x for x in (first_boost, second_boost)
            ]
            logs = torch.stack(boosts, -1)
            logs = logs - logs.detach().amax(-1, keepdim=True)
            return differentiable_shares(pair, torch.stack([first, second], -1), logs)[..., 0]
        if first_boost is None and second_boost is None:
            return first / (first + second)
        logit = (first / second).log()
        if first_boost is not None:
            logit = logit + first_boost
        if second_boost is not None:
            logit = logit - second_boost
        return logit.sigmoid()

    def _cast_draws(self, draws: Tensor) -> Tensor:
        return cast_positive(draws, self._placement.dtype, upper=1, overwrite=True)

    def _log_prob(self, value: Tensor) -> Tensor:
        a, b, value = widened(self.concentration1), widened(self.concentration0), widened(value)
        log_beta = a.lgamma() + b.lgamma() - (a + b).lgamma()
        return log_power(a - 1, value) + log_complement_power(b - 1, value) - log_beta

    def _cdf(self, value: Tensor) -> Tensor:
        result, is_edge = self._apply(betainc, value.clamp(0, 1)), (value == 0) | (value == 1)
        return with_edge_slope(result, value, is_edge, lambda: self._log_prob(value))

    def _icdf(self, value: Tensor) -> Tensor:
        result, is_edge = self._apply(betaincinv, value), (value == 0) | (value == 1)
        return with_edge_slope(result, value, is_edge, lambda: -self._log_prob(result))

    def _variance(self) -> Tensor:
        return self._dirichlet.variance[..., 0]

    def _apply(self, function: Callable[[Tensor, Tensor, Tensor], Tensor], value: Tensor) -> Tensor:
        value = value.expand(broadcast_batch(value=value.shape, parameters=self.batch_shape))
        return function(compact(self.concentration1), compact(self.concentration0), value)
