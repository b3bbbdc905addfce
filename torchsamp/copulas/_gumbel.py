"""The Gumbel copula."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsamp._core.arguments.checks import check_values
from torchsamp._core.arguments.parameters import compact
from torchsamp._core.random.noise import Generator, exponential, uniform
from torchsamp.copulas._archimedean import ArchimedeanCopula
from torchsamp.copulas._probability import Probability, log_one_minus_exp, softplus

_NEWTON_STEPS = 10


class GumbelCopula(ArchimedeanCopula):
    r"""The Gumbel copula, with dependence in the upper tail.

    .. math:: C(u) = \exp\left(-\Bigl(\sum_{i = 1}^d (-\log u_i)^\theta\Bigr)^{1 / \theta}\right)

    The coordinates of a draw share one positive stable variable, the frailty of
    `Marshall and Olkin (1988) <https://doi.org/10.1080/01621459.1988.10478671>`__. It is drawn as
    in `Kanter (1975) <https://doi.org/10.1214/aop/1176996309>`__.

    Args:
        theta: At least 1; 1 gives independence.
        dim: d, at least 2.
        validate_args: Whether to check arguments; torch's setting by default.

    Example:
        >>> GumbelCopula(2.0).tail_dependence
        TailDependence(lower=tensor(0.), upper=tensor(0.5858))
    """

    arg_constraints = {"theta": constraints.greater_than_eq(1)}  # noqa: RUF012

    @staticmethod
    def _check_theta(theta: Tensor, dim: int) -> None:
        check_values("theta", theta, (theta >= 1) & theta.isfinite(), "finite and at least 1")

    @staticmethod
    def _theta_from_tau(tau: Tensor, dim: int) -> Tensor:
        check_values("tau", tau, (tau >= 0) & (tau < 1), "at least 0 and below 1")
        return 1 / (1 - tau)

    @staticmethod
    def _theta_at(point: Tensor) -> Tensor:
        return point.exp()

    @staticmethod
    def _search_interval(dim: int) -> tuple[float, float]:
        return 0.0, math.log(1e4)

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        return self._draw_log(shape, generator).exp_()

    def _draw_reflected(self, shape: torch.Size, generator: Generator) -> Tensor:
        return -self._draw_log(shape, generator).expm1_()

    def _draw_log(self, shape: torch.Size, generator: Generator) -> Tensor:
        """log U = -(E / V)^alpha, for exponential E and stable V of index alpha = 1 / theta."""
        alpha, beta = _stable_index(self.theta[..., None])
        angle = uniform((*shape, 1), alpha, generator)
        log_exponential = exponential((*shape, 1), alpha, generator).log_()

        def log_sine(part: Tensor | float, complement: Tensor | float) -> Tensor:
            """log sin(pi part angle), from the sine's nearer zero. ``complement`` is 1 - part."""
            distance = torch.minimum(part * angle, 1 - angle + complement * angle)
            return (math.pi * distance).sin().log()

        log_power = alpha * log_sine(alpha, beta) + beta * (log_sine(beta, alpha) - log_exponential)
        log_noise = exponential(shape + self.event_shape, alpha, generator).log_()
        return -torch.addcmul(log_sine(1, 0) - log_power, log_noise, alpha).exp_()

    def _log_density(self, u: Probability) -> Tensor:
        theta, dim = compact(self.theta).to(u.lower.dtype), self.dim
        log_u = u.log()
        log_depth = (-log_u).log()  # a coordinate's depth is -log u
        deepest = log_depth.amax(-1)
        gaps = theta[..., None] * (log_depth - deepest[..., None])
        log_sum = gaps.logsumexp(-1)
        log_norm = deepest + log_sum / theta
        powers = torch.arange(1, dim + 1, device=theta.device)
        series = (_log_coefficients(theta, dim) + powers * log_norm[..., None]).logsumexp(-1)
        result = (gaps - log_depth - log_u).sum(-1) - log_norm.exp() - dim * log_sum + series
        # At theta = 1 return exactly 0, but keep the gradient that `_stable_index` provides.
        return (result - result.detach()).where(theta == 1, result)

    def _joint_cdf(self, u: Probability) -> Tensor:
        log_sum = (self.theta[..., None] * (-u.log()).log()).logsumexp(-1)
        return (-(log_sum / self.theta).exp()).exp()

    def _conditional_cdf(self, v: Probability, u: Probability) -> Probability:
        theta, log_depth = self.theta, (-u.log()).log()
        growth = softplus(theta * ((-v.log()).log() - log_depth)) / theta
        return Probability.from_log(-self._minus_log_conditional(growth, log_depth))

    def _conditional_icdf(self, p: Probability, u: Probability) -> Probability:
        theta, target, log_depth = self.theta, -p.log(), (-u.log()).log()

        def improve(growth: Tensor) -> Tensor:
            slope = (log_depth + growth).exp() + (theta - 1)
            return growth - (self._minus_log_conditional(growth, log_depth) - target) / slope

        with torch.no_grad():
            # Solving for either term alone overestimates the root, and from above Newton's method
            # converges monotonically.
            growth = torch.minimum(softplus(target.log() - log_depth), target / (theta - 1))
            for _ in range(_NEWTON_STEPS):
                growth = improve(growth)
        # One more step, with gradients on, gives the root its implicit gradient.
        growth = improve(growth).clamp(min=torch.finfo(growth.dtype).tiny)
        log_result = log_depth + growth + log_one_minus_exp(theta * growth) / theta
        return Probability.from_log(-log_result.exp())

    def _minus_log_conditional(self, growth: Tensor, log_depth: Tensor) -> Tensor:
        """-log P(V <= v | U = u), where log C(u, v) = e^growth log u and log u = -e^log_depth."""
        return (self.theta - 1) * growth - (log_depth + growth).exp() * (-growth).expm1()

    def _kendall_tau(self) -> Tensor:
        return (self.theta - 1) / self.theta

    def _tail_dependence(self) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(self.theta), -2 * (-math.log(2) * self._kendall_tau()).expm1()


def _stable_index(theta: Tensor) -> tuple[Tensor, Tensor]:
    """1 / theta and its complement, which is kept off 0 so that its logarithm has a slope."""
    beta = (theta - 1) / theta
    return 1 / theta, beta.where(theta != 1, beta + 1e-20)


def _log_coefficients(theta: Tensor, dim: int) -> Tensor:
    """log a_k, k = 1..d, in (-theta t)^d psi^(d)(t) = psi(t) sum_k a_k t^(k / theta).

    Differentiating once more adds only positive terms, unlike the closed form, which alternates.
    """
    theta = theta[..., None]
    beta, logs = _stable_index(theta)[1], torch.zeros_like(theta)
    for order in range(1, dim):
        powers = torch.arange(1, order + 1, device=theta.device)
        kept = logs + (theta * (order - powers + beta * powers)).log()
        middle = torch.logaddexp(kept[..., 1:], logs[..., :-1])
        logs = torch.cat([kept[..., :1], middle, logs[..., -1:]], -1)
    return logs
