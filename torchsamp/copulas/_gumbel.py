"""The Gumbel copula."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsamp._core.checks import check_values
from torchsamp._core.noise import Generator, exponential, uniform
from torchsamp._core.parameters import compact
from torchsamp.copulas._archimedean import ArchimedeanCopula
from torchsamp.copulas._level import Level, log_one_minus_exp, softplus

_NEWTON_STEPS = 10


class GumbelCopula(ArchimedeanCopula):
    """Dependence in the upper tail: C(u) = exp(-(sum (-log u_i)^theta)^(1 / theta)).

    Draws share a positive stable frailty (Marshall and Olkin, 1988; Kanter, 1975).

    Args:
        theta: At least 1, which is independence.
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
        alpha, beta = _index(self.theta[..., None])
        angle = uniform((*shape, 1), alpha, generator)
        log_wait = exponential((*shape, 1), alpha, generator).log_()

        def log_sine(part: Tensor | float, rest: Tensor | float) -> Tensor:
            """log sin(pi part angle), from the nearer zero, where part + rest = 1."""
            return (math.pi * torch.minimum(part * angle, 1 - angle + rest * angle)).sin().log()

        log_power = alpha * log_sine(alpha, beta) + beta * (log_sine(beta, alpha) - log_wait)
        log_noise = exponential(shape + self.event_shape, alpha, generator).log_()
        return -torch.addcmul(log_sine(1, 0) - log_power, log_noise, alpha).exp_()

    def _log_density(self, u: Level) -> Tensor:
        theta, dim = compact(self.theta).to(u.lower.dtype), self.dim
        log_u = u.log()
        log_depth = (-log_u).log()
        deepest = log_depth.amax(-1)
        gaps = theta[..., None] * (log_depth - deepest[..., None])
        log_sum = gaps.logsumexp(-1)
        log_norm = deepest + log_sum / theta
        powers = torch.arange(1, dim + 1, device=theta.device)
        series = (_log_coefficients(theta, dim) + powers * log_norm[..., None]).logsumexp(-1)
        result = (gaps - log_depth - log_u).sum(-1) - log_norm.exp() - dim * log_sum + series
        # Independence is exact, and keeps the slope that `_index` gave it.
        return (result - result.detach()).where(theta == 1, result)

    def _distribution(self, u: Level) -> Tensor:
        log_sum = (self.theta[..., None] * (-u.log()).log()).logsumexp(-1)
        return (-(log_sum / self.theta).exp()).exp()

    def _conditional_cdf(self, v: Level, u: Level) -> Level:
        theta, log_depth = self.theta, (-u.log()).log()
        growth = softplus(theta * ((-v.log()).log() - log_depth)) / theta
        return Level.from_log(-self._surprise(growth, log_depth))

    def _conditional_icdf(self, p: Level, u: Level) -> Level:
        theta, target, log_depth = self.theta, -p.log(), (-u.log()).log()

        def improve(growth: Tensor) -> Tensor:
            slope = (log_depth + growth).exp() + (theta - 1)
            return growth - (self._surprise(growth, log_depth) - target) / slope

        with torch.no_grad():
            # Either term alone bounds the root from above, whence Newton's method is monotone.
            growth = torch.minimum(softplus(target.log() - log_depth), target / (theta - 1))
            for _ in range(_NEWTON_STEPS):
                growth = improve(growth)
        # A step from the root has the root's gradient.
        growth = improve(growth).clamp(min=torch.finfo(growth.dtype).tiny)
        log_result = log_depth + growth + log_one_minus_exp(theta * growth) / theta
        return Level.from_log(-log_result.exp())

    def _surprise(self, growth: Tensor, log_depth: Tensor) -> Tensor:
        """-log P(V <= v | U = u), where log C(u, v) = e^growth log u and log u = -e^log_depth."""
        return (self.theta - 1) * growth - (log_depth + growth).exp() * (-growth).expm1()

    def _kendall_tau(self) -> Tensor:
        return (self.theta - 1) / self.theta

    def _tails(self) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(self.theta), -2 * (-math.log(2) * self._kendall_tau()).expm1()


def _index(theta: Tensor) -> tuple[Tensor, Tensor]:
    """1 / theta and its complement, which is kept off 0 so that its logarithm has a slope."""
    beta = (theta - 1) / theta
    return 1 / theta, beta.where(theta != 1, beta + 1e-20)


def _log_coefficients(theta: Tensor, dim: int) -> Tensor:
    """log a_k, k = 1..d, in (-theta t)^d psi^(d)(t) = psi(t) sum_k a_k t^(k / theta).

    Differentiating once more adds only positive terms, unlike the closed form, which alternates.
    """
    theta = theta[..., None]
    beta, logs = _index(theta)[1], torch.zeros_like(theta)
    for order in range(1, dim):
        powers = torch.arange(1, order + 1, device=theta.device)
        kept = logs + (theta * (order - powers + beta * powers)).log()
        middle = torch.logaddexp(kept[..., 1:], logs[..., :-1])
        logs = torch.cat([kept[..., :1], middle, logs[..., -1:]], -1)
    return logs
