"""The Clayton copula."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsamp._core.checks import check_positive, check_values
from torchsamp._core.gamma import log_gamma
from torchsamp._core.noise import Generator, exponential, uniform
from torchsamp._core.parameters import compact
from torchsamp.copulas._archimedean import ArchimedeanCopula
from torchsamp.copulas._level import Level, log_mean_decay, softplus

_SMALLEST_SAFE_LOG = -60.0  # an exponential divided by a larger frailty cannot overflow
_FRAILTY_FROM = 0.05  # the variance of a gradient through the frailty grows as 1 / theta


class ClaytonCopula(ArchimedeanCopula):
    """Dependence in the lower tail: C(u) = (sum u_i^-theta - d + 1)^(-1 / theta).

    Draws share a gamma frailty (Marshall and Olkin, 1988), which is kept in log space. Near
    independence, and off the CPU, they invert each conditional CDF in turn instead.

    Args:
        theta: Positive; independence near 0, and equal coordinates in the limit.
        dim: d, at least 2.
        validate_args: Whether to check arguments; torch's setting by default.

    Example:
        >>> copula = ClaytonCopula.from_kendall_tau(0.5, dim=3)
        >>> copula.theta, copula.cdf([0.5, 0.5, 0.5])
        (tensor(2.), tensor(0.3162))
    """

    arg_constraints = {"theta": constraints.positive}  # noqa: RUF012
    _chunk_elements = 1 << 21  # draws work in place, so smaller chunks would only add a copy

    @staticmethod
    def _check_theta(theta: Tensor, dim: int) -> None:
        check_positive("theta", theta)

    @staticmethod
    def _theta_from_tau(tau: Tensor, dim: int) -> Tensor:
        check_values("tau", tau, (tau > 0) & (tau < 1), "above 0 and below 1")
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

    def _draw_log(self, shape: torch.Size, generator: Generator) -> Tensor:
        # Only on the CPU is it free to look.
        if self.theta.is_cpu and (compact(self.theta) >= _FRAILTY_FROM).all():
            return self._draw_log_with_frailty(shape, generator)
        theta = self.theta[..., None]
        orders = torch.arange(self.dim, device=theta.device)
        steps = exponential(shape + self.event_shape, theta, generator) / (1 + orders * theta)
        # Over the first k coordinates, log(sum u^-theta - k + 1) is theta times the sum of steps.
        log_term = theta * steps.cumsum(-1) + steps.log() + log_mean_decay(theta * steps)
        return -_damped_exp(theta, log_term)

    def _draw_log_with_frailty(self, shape: torch.Size, generator: Generator) -> Tensor:
        """log U = -log(1 + E / V) / theta, for exponential E and V ~ Gamma(1 / theta)."""
        power = self.theta.reciprocal()[..., None]
        log_frailty = log_gamma(power, (*shape, 1), generator)
        minus_noise = uniform(shape + self.event_shape, power, generator).log_()
        if log_frailty.numel() and log_frailty.min() > _SMALLEST_SAFE_LOG:
            return minus_noise.mul_(-(-log_frailty).exp()).log1p_().mul_(-power)
        return softplus(minus_noise.neg_().log_() - log_frailty) * -power

    def _split_sum(self, log_u: Tensor) -> tuple[Tensor, Tensor]:
        """The least log u, and r in log(sum u^-theta - d + 1) = theta (r - least)."""
        theta = self.theta[..., None]
        least, index = log_u.min(-1, keepdim=True)
        is_least = index == torch.arange(self.dim, device=index.device)
        terms = -log_u * (theta * (least - log_u) + log_mean_decay(-theta * log_u)).exp()
        total = terms.masked_fill(is_least, 0).sum(-1)
        return least[..., 0], total * _log_shrinkage((self.theta * total).log1p()).exp()

    def _log_density(self, u: Level) -> Tensor:
        theta, log_u = self.theta.to(u.lower.dtype), u.log()
        least, rest = self._split_sum(log_u)
        orders = torch.arange(self.dim, device=theta.device)
        constant = (orders * theta[..., None]).log1p().sum(-1)
        spread = (log_u - least[..., None]).sum(-1)
        return constant + least - log_u.sum(-1) - theta * spread - (1 + theta * self.dim) * rest

    def _distribution(self, u: Level) -> Tensor:
        least, rest = self._split_sum(u.log())
        return (least - rest).exp()

    def _conditional_cdf(self, v: Level, u: Level) -> Level:
        theta, log_v = self.theta.to(v.lower.dtype), v.log()
        log_term = theta * (u.log() - log_v) + (-log_v).log() + log_mean_decay(-theta * log_v)
        return Level.from_log(-(1 + theta) * _damped_exp(theta, log_term))

    def _conditional_icdf(self, p: Level, u: Level) -> Level:
        theta = self.theta.to(p.lower.dtype)
        log_step = (-p.log()).log() - theta.log1p()
        step = -p.log() / (1 + theta)
        log_term = theta * (step - u.log()) + log_step + log_mean_decay(theta * step)
        return Level.from_log(-_damped_exp(theta, log_term))

    def _kendall_tau(self) -> Tensor:
        return self.theta / (self.theta + 2)

    def _tails(self) -> tuple[Tensor, Tensor]:
        return (-1 / self.theta).exp2(), torch.zeros_like(self.theta)


def _log_shrinkage(y: Tensor) -> Tensor:
    """log(y / x) for y = log(1 + x), smooth at 0."""
    return -y - log_mean_decay(y)


def _damped_exp(theta: Tensor, x: Tensor) -> Tensor:
    """log(1 + theta e^x) / theta, without the division where that would ruin the slope in theta."""
    y = softplus(x + theta.log())
    is_small = y < 1
    small = (x + _log_shrinkage(y)).where(is_small, 0).exp()
    return small.where(is_small, y / theta.where(~is_small, 1))
