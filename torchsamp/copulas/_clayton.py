"""The Clayton copula."""

import math
from collections.abc import Callable
from functools import partial
from typing import Self

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsamp._core.arguments.checks import check_positive, check_values
from torchsamp._core.arguments.parameters import TensorLike, compact
from torchsamp._core.quirks.eager import can_read
from torchsamp._core.random.chunks import WHOLE_ELEMENTS
from torchsamp._core.random.gamma import log_gamma
from torchsamp._core.random.noise import Generator, exponential, uniform
from torchsamp.copulas import _negative_clayton as negative
from torchsamp.copulas._archimedean import ArchimedeanCopula
from torchsamp.copulas._fitting import as_observations
from torchsamp.copulas._probability import Probability, log_mean_decay, softplus
from torchsamp.stats import kendall

_SMALLEST_SAFE_LOG = -60.0  # an exponential divided by a larger frailty cannot overflow
_FRAILTY_FROM = 0.05  # the variance of a gradient through the frailty grows as 1 / theta


class ClaytonCopula(ArchimedeanCopula):
    r"""The Clayton copula, with dependence in the lower tail.

    .. math:: C(u) = \max\Bigl(\sum_{i = 1}^d u_i^{-\theta} - d + 1, \, 0\Bigr)^{-1 / \theta}

    The coordinates of a draw share one gamma variable, the frailty of
    `Marshall and Olkin (1988) <https://doi.org/10.1080/01621459.1988.10478671>`__, which is kept in
    log space. Near independence, and off the CPU, draws invert each conditional CDF in turn
    instead.

    Args:
        theta: Positive. Near 0 the coordinates are independent, and as it grows they become equal.
            In two dimensions it may also be in [-1, 0); at -1, v = 1 - u.
        dim: d, at least 2.
        validate_args: Whether to check arguments; torch's setting by default.

    Example:
        >>> copula = ClaytonCopula.from_kendall_tau(0.5, dim=3)
        >>> copula.theta, copula.cdf([0.5, 0.5, 0.5])
        (tensor(2.), tensor(0.3162))
    """

    _chunk_elements = WHOLE_ELEMENTS  # each chunk pays for its gamma draws' short operations

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        """theta may be negative only in two dimensions."""
        return {"theta": constraints.greater_than_eq(-1) if self.dim == 2 else constraints.positive}

    @classmethod
    def fit(cls, u: TensorLike) -> Self:
        """Estimate theta by maximum likelihood, or a negative one from Kendall's tau.

        For negative theta the support depends on theta, and the likelihood may be unbounded. Data
        that the family cannot express give the nearer end of its range and a warning.

        Args:
            u: Pseudo-observations of shape (..., n, d); leading axes become the batch.
        """
        data, placement = as_observations(u)
        if data.shape[-1] > 2 or not (is_negative := (tau := kendall(data)[..., 0, 1]) < 0).any():
            return super().fit(u)
        theta = cls._theta_from_tau(tau.where(is_negative, -1), 2)
        if not is_negative.all():
            theta[~is_negative] = super().fit(data[~is_negative]).theta
        return cls(theta.to(placement.dtype))

    @staticmethod
    def _check_theta(theta: Tensor, dim: int) -> None:
        if dim > 2:
            return check_positive("theta", theta)
        valid = (theta >= -1) & (theta != 0) & (theta < math.inf)
        check_values("theta", theta, valid, "positive and finite, or from -1 to below 0")

    @staticmethod
    def _theta_from_tau(tau: Tensor, dim: int) -> Tensor:
        if dim > 2:
            check_values("tau", tau, (tau > 0) & (tau < 1), "above 0 and below 1")
        check_values(
            "tau", tau, (tau >= -1) & (tau != 0) & (tau < 1), "from -1 to below 1, and not 0"
        )
        return 2 * tau / (1 - tau)

    @staticmethod
    def _theta_at(point: Tensor) -> Tensor:
        return point.exp()

    @staticmethod
    def _search_interval(dim: int) -> tuple[float, float]:
        return math.log(1e-6), math.log(1e4)

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        return self._draw_log(shape, generator).exp_()

    def _draw_reflected(self, shape: torch.Size, generator: Generator) -> Tensor:
        return -self._draw_log(shape, generator).expm1_()

    def _by_sign(
        self,
        if_positive: Callable[..., Tensor],
        if_negative: Callable[..., Tensor],
        *points: Tensor,
        event_axes: int = 0,
    ) -> Tensor:
        """``if_positive(theta, *points)`` or ``if_negative(-theta, *points)``, for each theta.

        The results have ``event_axes`` axes after the batch.
        """
        theta = self.theta
        if self.dim > 2 or (can_read(theta) and (compact(theta) > 0).all()):
            return if_positive(theta, *points)
        is_positive = theta > 0
        results = (
            if_positive(theta.where(is_positive, 1), *points),
            if_negative((-theta).where(~is_positive, 0.5), *points),
        )
        return torch.where(is_positive[(..., *[None] * event_axes)], *results)

    def _draw_log(self, shape: torch.Size, generator: Generator) -> Tensor:
        if can_read(self.theta) and (compact(self.theta) >= _FRAILTY_FROM).all():
            return self._draw_log_with_frailty(shape, generator)
        noise = exponential(shape + self.event_shape, self.theta, generator)

        def invert_in_turn(theta: Tensor) -> Tensor:
            theta, orders = theta[..., None], torch.arange(self.dim, device=theta.device)
            steps = noise / (1 + orders * theta)
            # Over the first k coordinates, log(sum u^-theta - k + 1) is theta times the steps' sum.
            log_term = theta * steps.cumsum(-1) + steps.log() + log_mean_decay(theta * steps)
            return -_log1p_over_theta(theta, log_term)

        def for_negative(a: Tensor) -> Tensor:
            log_u, log_p = (-noise).unbind(-1)
            return torch.stack([log_u, negative.log_conditional_icdf(a, log_p, log_u)], -1)

        return self._by_sign(invert_in_turn, for_negative, event_axes=1)

    def _draw_log_with_frailty(self, shape: torch.Size, generator: Generator) -> Tensor:
        """log U = -log(1 + E / V) / theta, for exponential E and V ~ Gamma(1 / theta)."""
        power = self.theta.reciprocal()[..., None]
        log_frailty = log_gamma(power, (*shape, 1), generator)
        minus_noise = uniform(shape + self.event_shape, power, generator).log_()
        if log_frailty.numel() and log_frailty.min() > _SMALLEST_SAFE_LOG:
            return minus_noise.mul_(-(-log_frailty).exp()).log1p_().mul_(-power)
        return softplus(minus_noise.neg_().log_() - log_frailty) * -power

    def _log_density(self, u: Probability) -> Tensor:
        if self._validate_args:
            check_values("theta", self.theta, self.theta > -1, "above -1 for a density to exist")
        for_negative = partial(
            negative.log_density, rounding=4 * torch.finfo(self._placement.dtype).eps
        )
        return self._by_sign(_log_density, for_negative, u.log())

    def _joint_cdf(self, u: Probability) -> Tensor:
        return self._by_sign(_log_cdf, negative.log_cdf, u.log()).exp()

    def _conditional_cdf(self, v: Probability, u: Probability) -> Probability:
        formulas = _log_conditional_cdf, negative.log_conditional_cdf
        return Probability.from_log(self._by_sign(*formulas, v.log(), u.log()))

    def _conditional_icdf(self, p: Probability, u: Probability) -> Probability:
        formulas = _log_conditional_icdf, negative.log_conditional_icdf
        return Probability.from_log(self._by_sign(*formulas, p.log(), u.log()))

    def _kendall_tau(self) -> Tensor:
        return self.theta / (self.theta + 2)

    def _tail_dependence(self) -> tuple[Tensor, Tensor]:
        lower = self._by_sign(lambda theta: (-1 / theta).exp2(), torch.zeros_like)
        return lower, torch.zeros_like(self.theta)


def _least_and_gap(theta: Tensor, log_u: Tensor) -> tuple[Tensor, Tensor]:
    """The least log u, and the gap by which log C lies below it."""
    column = theta[..., None]
    least, index = log_u.min(-1, keepdim=True)
    is_least = index == torch.arange(log_u.shape[-1], device=index.device)
    terms = -log_u * (column * (least - log_u) + log_mean_decay(-column * log_u)).exp()
    total = terms.masked_fill(is_least, 0).sum(-1)
    return least[..., 0], total * _log_of_log1p_ratio((theta * total).log1p()).exp()


def _log_cdf(theta: Tensor, log_u: Tensor) -> Tensor:
    least, gap = _least_and_gap(theta, log_u)
    return least - gap


def _log_density(theta: Tensor, log_u: Tensor) -> Tensor:
    least, gap = _least_and_gap(theta, log_u)
    theta, dim = theta.to(log_u.dtype), log_u.shape[-1]
    constant = (torch.arange(dim, device=theta.device) * theta[..., None]).log1p().sum(-1)
    spread = (log_u - least[..., None]).sum(-1)
    return constant + least - log_u.sum(-1) - theta * spread - (1 + theta * dim) * gap


def _log_conditional_cdf(theta: Tensor, log_v: Tensor, log_u: Tensor) -> Tensor:
    theta = theta.to(log_v.dtype)
    log_term = theta * (log_u - log_v) + (-log_v).log() + log_mean_decay(-theta * log_v)
    return -(1 + theta) * _log1p_over_theta(theta, log_term)


def _log_conditional_icdf(theta: Tensor, log_p: Tensor, log_u: Tensor) -> Tensor:
    theta = theta.to(log_p.dtype)
    step, log_step = -log_p / (1 + theta), (-log_p).log() - theta.log1p()
    log_term = theta * (step - log_u) + log_step + log_mean_decay(theta * step)
    return -_log1p_over_theta(theta, log_term)


def _log_of_log1p_ratio(y: Tensor) -> Tensor:
    """log(y / x) for y = log(1 + x), smooth at 0."""
    return -y - log_mean_decay(y)


def _log1p_over_theta(theta: Tensor, x: Tensor) -> Tensor:
    """log(1 + theta e^x) / theta.

    Small values are computed without the division, which would ruin the gradient in theta.
    """
    y = softplus(x + theta.log())
    is_small = y < 1
    small = (x + _log_of_log1p_ratio(y)).where(is_small, 0).exp()
    return small.where(is_small, y / theta.where(~is_small, 1))
