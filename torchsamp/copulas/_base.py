"""What all copulas share."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsamp._core.arguments.checks import broadcast_batch, check_probability, check_vector
from torchsamp._core.arguments.parameters import TensorLike, place
from torchsamp._core.arguments.precision import clamped, no_autocast
from torchsamp._core.laws.law import Law
from torchsamp._core.quirks.gradients import bounded
from torchsamp._core.random.noise import Generator
from torchsamp.copulas._probability import Probability


class TailDependence(NamedTuple):
    r"""The ``lower`` and ``upper`` tail-dependence coefficients of a pair (U, V).

    .. math::

        \lambda_\text{lower} = \lim_{q \to 0} P(V \le q \mid U \le q), \qquad
        \lambda_\text{upper} = \lim_{q \to 1} P(V > q \mid U > q)
    """

    lower: Tensor
    upper: Tensor


class Copula(Law):
    """A law on the unit cube with uniform margins: the base of every copula here.

    Use it in annotations and ``isinstance``. The methods that a subclass must define are private.
    """

    support = constraints.independent(constraints.unit_interval, 1)
    has_rsample = True

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.event_shape[0]

    @property
    def kendall_tau(self) -> Tensor:
        """Kendall's tau, as a matrix for elliptical copulas and one number for Archimedean ones."""
        law = self._current()
        return law._kendall_tau().to(law._placement.dtype)

    @property
    def tail_dependence(self) -> TailDependence:
        """The ``lower`` and ``upper`` tail-dependence coefficients, shaped like `kendall_tau`."""
        law = self._current()
        return TailDependence(*(side.to(law._placement.dtype) for side in law._tail_dependence()))

    def conditional_cdf(self, value: TensorLike, given: TensorLike) -> Tensor:
        r"""The CDF of one coordinate of a bivariate copula, given the other.

        .. math:: P(V \le v \mid U = u) = \frac{\partial C(u, v)}{\partial u}

        Here v is ``value`` and u is ``given``. Either coordinate may be U.
        """
        law = self._current()
        return law._condition(law._conditional_cdf, value, given)

    def conditional_icdf(self, value: TensorLike, given: TensorLike) -> Tensor:
        """The v at which ``conditional_cdf(v, given)`` equals the probability ``value``."""
        law = self._current()
        return law._condition(law._conditional_icdf, value, given)

    def _log_density(self, u: Probability) -> Tensor:
        raise NotImplementedError

    def _joint_cdf(self, u: Probability) -> Tensor:
        raise NotImplementedError

    def _conditional_cdf(self, v: Probability, u: Probability) -> Probability:
        raise NotImplementedError

    def _conditional_icdf(self, p: Probability, u: Probability) -> Probability:
        raise NotImplementedError

    def _kendall_tau(self) -> Tensor:
        raise NotImplementedError

    def _tail_dependence(self) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _draw_reflected(self, shape: torch.Size, generator: Generator) -> Tensor:
        """Draws of 1 - U. Override this if they can be computed without cancellation near 0."""
        return 1 - self._draw(shape, generator)

    def _cast_draws(self, draws: Tensor) -> Tensor:
        dtype = self._placement.dtype
        info = torch.finfo(dtype)
        return clamped(draws.to(dtype), info.tiny, 1 - info.eps / 2, overwrite=True)

    def _check_value(self, value: Tensor, rounded: bool) -> None:
        check_probability("value", value)

    def _log_prob(self, value: Tensor) -> Tensor:
        shape = self._batch_with(value)
        return self._log_density(Probability.keeping_gradient(value)).expand(shape)

    def _cdf(self, value: Tensor) -> Tensor:
        shape = self._batch_with(value)
        result = self._joint_cdf(Probability.keeping_gradient(bounded(value, 0, 1)))
        on_edge = result - result.detach()  # 0, with the slope from inside
        return on_edge.where((value <= 0).any(-1), result).expand(shape)

    def _mean(self) -> Tensor:
        return self._placement.tensor("mean", 1 / 2)

    def _variance(self) -> Tensor:
        return self._placement.tensor("variance", 1 / 12)

    def _batch_with(self, value: Tensor) -> torch.Size:
        check_vector("value", value, self.dim)
        return broadcast_batch(copula=self.batch_shape, value=value.shape[:-1])

    def _condition(
        self,
        function: Callable[[Probability, Probability], Probability],
        value: TensorLike,
        given: TensorLike,
    ) -> Tensor:
        if self.dim != 2:
            raise ValueError(f"conditioning needs a copula with dim 2, got dim {self.dim}")
        dtype, device = self._placement
        wider = place(value, given, torch.empty(0, dtype=dtype, device=device))
        first, second = wider.tensor("value", value), wider.tensor("given", given)
        shape = broadcast_batch(copula=self.batch_shape, value=first.shape, given=second.shape)
        if self._validate_args:
            check_probability("value", first)
            check_probability("given", second)
        with no_autocast(device):
            arguments = Probability.of(first.expand(shape)), Probability.of(second.expand(shape))
            result = function(*arguments).lower
        is_end = (first == 0) | (first == 1)
        return first.where(is_end, bounded(result, high=1)).to(wider.dtype)


def check_copula(name: str, value: object) -> None:
    if not isinstance(value, Copula):
        raise TypeError(f"{name} must be a copula from torchsamp.copulas, got {value!r:.80}")
