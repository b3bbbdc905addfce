"""The Clayton copula."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsamp._core.checks import check_positive, check_values
from torchsamp._core.gamma import log_gamma
from torchsamp._core.noise import Generator, uniform
from torchsamp.copulas._archimedean import ArchimedeanCopula
from torchsamp.copulas._level import Level, log_one_minus_exp, softplus

_SMALLEST_SAFE_LOG = -60.0  # an exponential divided by a larger frailty cannot overflow


class ClaytonCopula(ArchimedeanCopula):
    """Dependence in the lower tail: C(u) = (sum u_i^-theta - d + 1)^(-1 / theta).

    Draws share a gamma frailty (Marshall and Olkin, 1988), which is kept in log space.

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
        """log U = -log(1 + E / V) / theta, for exponential E and V ~ Gamma(1 / theta)."""
        power = self.theta.reciprocal()[..., None]
        log_frailty = log_gamma(power, (*shape, 1), generator)
        minus_noise = uniform(shape + self.event_shape, power, generator).log_()
        # Only on the CPU is it free to look.
        if power.is_cpu and log_frailty.numel() and log_frailty.min() > _SMALLEST_SAFE_LOG:
            return minus_noise.mul_(-(-log_frailty).exp()).log1p_().mul_(-power)
        return softplus(minus_noise.neg_().log_() - log_frailty) * -power

    def _split_sum(self, log_u: Tensor) -> tuple[Tensor, Tensor]:
        """The least log u, and r in log(sum u^-theta - d + 1) = r - theta * least."""
        theta = self.theta[..., None]
        least, index = log_u.min(-1, keepdim=True)
        is_least = index == torch.arange(self.dim, device=index.device)
        terms = (theta * (least - log_u)).exp() * -(theta * log_u).expm1()
        return least[..., 0], terms.masked_fill(is_least, 0).sum(-1).log1p()

    def _log_density(self, u: Level) -> Tensor:
        theta, log_u = self.theta.to(u.lower.dtype), u.log()
        least, rest = self._split_sum(log_u)
        orders = torch.arange(self.dim, device=theta.device)
        constant = (orders * theta[..., None]).log1p().sum(-1)
        spread = (log_u - least[..., None]).sum(-1)
        return constant + least - log_u.sum(-1) - theta * spread - (1 / theta + self.dim) * rest

    def _distribution(self, u: Level) -> Tensor:
        least, rest = self._split_sum(u.log())
        return (least - rest / self.theta).exp()

    def _conditional_cdf(self, v: Level, u: Level) -> Level:
        theta, log_v = self.theta.to(v.lower.dtype), v.log()
        log_term = theta * (u.log() - log_v) + log_one_minus_exp(-theta * log_v)
        return Level.from_log(-(1 + 1 / theta) * softplus(log_term))

    def _conditional_icdf(self, p: Level, u: Level) -> Level:
        theta = self.theta.to(p.lower.dtype)
        target = -p.log() * (theta / (1 + theta))
        log_term = target + log_one_minus_exp(target) - theta * u.log()
        return Level.from_log(-softplus(log_term) / theta)

    def _kendall_tau(self) -> Tensor:
        return self.theta / (self.theta + 2)

    def _tails(self) -> tuple[Tensor, Tensor]:
        return (-1 / self.theta).exp2(), torch.zeros_like(self.theta)
