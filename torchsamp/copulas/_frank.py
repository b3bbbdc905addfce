"""The Frank copula. A negative theta is the positive one with the first coordinate reflected."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchsamp._core.arguments.checks import check_finite, check_values
from torchsamp._core.arguments.parameters import compact
from torchsamp._core.quirks.eager import can_read, constant
from torchsamp._core.quirks.gradients import bounded
from torchsamp._core.random.noise import Generator, exponential, uniform
from torchsamp.copulas._archimedean import ArchimedeanCopula
from torchsamp.copulas._probability import Probability, log_mean_decay, log_one_minus_exp, softplus

_NEGLIGIBLE_FROM = 37.0  # e^-37 is below float64's rounding
_LOG_SPACE_FROM = 50.0  # a frailty of about e^theta is well within float32's range below this


class FrankCopula(ArchimedeanCopula):
    r"""The Frank copula: no tail dependence, and dependence of either sign in two dimensions.

    .. math::

        C(u) = -\frac{1}{\theta} \log\left(
            1 - \frac{\prod_{i = 1}^d (1 - e^{-\theta u_i})}{(1 - e^{-\theta})^{d - 1}}
        \right)

    The family is from `Frank (1979) <https://doi.org/10.1007/BF02189866>`__. Above two dimensions
    there is no ``rsample``, because the coordinates of a draw share a discrete frailty, drawn as in
    `Kemp (1981) <https://doi.org/10.2307/2346348>`__.

    Args:
        theta: 0 is independence. It may be negative only if ``dim`` is 2.
        dim: d, at least 2.
        validate_args: Whether to check arguments; torch's setting by default.

    Example:
        >>> FrankCopula.from_kendall_tau(-0.5).theta
        tensor(-5.7363)
    """

    arg_constraints = {"theta": constraints.real}  # noqa: RUF012

    @property
    def has_rsample(self) -> bool:  # type: ignore[override]
        return self.dim == 2

    @staticmethod
    def _check_theta(theta: Tensor, dim: int) -> None:
        check_finite("theta", theta)
        if dim > 2:
            check_values("theta", theta, theta >= 0, "at least 0 if dim is above 2")

    @staticmethod
    def _theta_from_tau(tau: Tensor, dim: int) -> Tensor:
        check_values("tau", tau, tau.abs() < 1, "above -1 and below 1")
        if dim > 2:
            check_values("tau", tau, tau >= 0, "at least 0 if dim is above 2")
        size = (-tau).where(tau < 0, tau)
        moderate = size.clamp(max=0.9)
        theta = moderate * (9 - 5 * moderate) / (1 - moderate)
        for _ in range(6):
            found = _tau(theta)
            theta = theta - (found - moderate) / _tau_slope(theta, found)
        # Above tau = 0.9 the Debye integral has reached its limit, so theta solves a quadratic.
        gap = 1 - bounded(size, 0.9)
        theta = theta.where(size < 0.9, (2 + (4 - gap * (2 * math.pi**2 / 3)).sqrt()) / gap)
        return (-theta).where(tau < 0, theta)

    @staticmethod
    def _theta_at(point: Tensor) -> Tensor:
        return point.sinh()

    @staticmethod
    def _search_interval(dim: int) -> tuple[float, float]:
        return -math.asinh(1e4) if dim == 2 else 0.0, math.asinh(1e4)

    def _abs_theta(self, like: Tensor) -> Tensor:
        """|theta|, kept off 0 so that its logarithm has a slope."""
        size = (-self.theta).where(self.theta < 0, self.theta).to(like.dtype)
        return size.where(size > 1e-18, size + 1e-18)

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        if self.dim > 2:
            return self._draw_with_frailty(shape, generator)
        first, level = uniform((2, *shape), self.theta, generator)
        given = Probability.of(first).flip(self.theta < 0)
        second = _conditional_quantile(self._abs_theta(first), Probability.of(level), given)
        return torch.stack([first, second], -1)

    def _draw_with_frailty(self, shape: torch.Size, generator: Generator) -> Tensor:
        theta = self._abs_theta(self.theta)[..., None]
        # The frailty has the logarithmic law: geometric, with a random ratio 1 - e^-x. It can be as
        # large as e^theta, so it is kept in log space.
        x = theta * uniform((*shape, 1), theta, generator)
        log_ratio = log_one_minus_exp(x).where(x < 1, (-(-x).exp()).log1p())
        log_rate = (-log_ratio).log().where(x < _NEGLIGIBLE_FROM, -x)
        log_count = exponential((*shape, 1), theta, generator).log_() - log_rate
        log_frailty = log_count.exp().floor().log1p().where(log_count < _NEGLIGIBLE_FROM, log_count)
        if can_read(theta) and (compact(theta) < _LOG_SPACE_FROM).all():
            # U = log(1 + (1 - e^-theta) / (e^t - 1 + e^-theta)) / theta, in which nothing cancels.
            t = uniform(shape + self.event_shape, theta, generator).log_()
            t, theta = t.mul_(-(-log_frailty).exp()), compact(theta)
            ratio = t.expm1_().add_((-theta).exp()).reciprocal_().mul_(-(-theta).expm1())
            return ratio.log1p_().div_(theta)
        log_t = exponential(shape + self.event_shape, theta, generator).log_().sub_(log_frailty)
        t = log_t.exp()
        drop = (-theta).expm1() * (-t).exp()
        log_rise = log_one_minus_exp(t).where(log_t > -_NEGLIGIBLE_FROM, log_t)
        return drop.log1p().where(drop > -0.5, torch.logaddexp(log_rise, -theta - t)) / -theta

    def _log_density(self, u: Probability) -> Tensor:
        theta, dim = self._abs_theta(u.lower), self.dim
        is_first = torch.arange(dim, device=theta.device) == 0
        u = u.flip((self.theta < 0)[..., None] & is_first)
        log_h, least, correction = _cdf_parts(theta, u)
        powers = torch.arange(dim - 1, device=theta.device)
        series = (theta.new_tensor(_log_eulerian(dim - 1)) + powers * log_h[..., None]).logsumexp(
            -1
        )
        spread = (u.lower - least[..., None]).sum(-1)
        return series - (dim - 1) * log_mean_decay(theta) - dim * correction - theta * spread

    def _joint_cdf(self, u: Probability) -> Tensor:
        theta = self._abs_theta(u.lower)
        log_h, least, correction = _cdf_parts(theta, u)
        small = -(-log_h.clamp(max=-0.5).exp()).log1p() / theta
        result = small.where(log_h < -1, least - correction / theta)
        if self.dim == 2:
            negative = softplus(theta * (u.lower[..., 0] - u.upper[..., 1]) + log_h) / theta
            result = negative.where(self.theta < 0, result)
        product = u.lower.prod(-1)
        slope = (product - u.lower.sum(-1) + self.dim - 1) / 2
        return (product * (1 + self.theta * slope)).where(_is_near_zero(theta), result)

    def _conditional_cdf(self, v: Probability, u: Probability) -> Probability:
        theta, u = self._abs_theta(v.lower), u.flip(self.theta < 0)
        below, above = (side.log() + log_mean_decay(theta * side) for side in v)
        logit = theta * (v.lower - u.lower) + below - above
        return Probability(logit.sigmoid(), (-logit).sigmoid())

    def _conditional_icdf(self, p: Probability, u: Probability) -> Probability:
        theta, u = self._abs_theta(p.lower), u.flip(self.theta < 0)
        lower = _conditional_quantile(theta, p, u)
        return Probability(lower, _conditional_quantile(theta, p.flip(), u.flip()))

    def _kendall_tau(self) -> Tensor:
        is_negative = self.theta < 0
        tau = _tau((-self.theta).where(is_negative, self.theta))
        return (-tau).where(is_negative, tau)

    def _tail_dependence(self) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(self.theta), torch.zeros_like(self.theta)


def _is_near_zero(theta: Tensor) -> Tensor:
    """Where first order in theta is exact to rounding, and dividing by theta would ruin slopes."""
    return theta < math.sqrt(torch.finfo(theta.dtype).eps)


def _cdf_parts(theta: Tensor, u: Probability) -> tuple[Tensor, Tensor, Tensor]:
    """The parts of C = -log(1 - h) / theta: log h, the least u, and a correction.

    The correction is defined by log(1 - h) = correction - theta * least.
    """
    column, decay = theta[..., None], log_mean_decay(theta)
    log_shares = u.lower.log() + log_mean_decay(column * u.lower) - decay[..., None]
    log_products = log_shares.cumsum(-1)
    least = u.lower.amin(-1)
    # 1 - h telescopes into positive terms, so nothing cancels as h nears 1.
    earlier = torch.nn.functional.pad(log_products[..., :-1], (1, 0))
    terms = (earlier - column * (u.lower - least[..., None])).exp() * -(-column * u.upper).expm1()
    correction = (terms.sum(-1) + (theta * (least - 1)).exp()).log()
    return theta.log() + decay + log_products[..., -1], least, correction


def _conditional_quantile(theta: Tensor, p: Probability, u: Probability) -> Tensor:
    log_odds = p.lower.log() - (p.upper + p.lower * (-theta * u.upper).exp()).log()
    exact = softplus(theta * u.lower + log_one_minus_exp(theta) + log_odds) / theta
    return (p.lower * (1 + theta * p.upper * (u.lower - 0.5))).where(_is_near_zero(theta), exact)


@constant
def _log_eulerian(order: int) -> tuple[float, ...]:
    """Logarithms of the Eulerian numbers: the numerator of the polylogarithm Li_-order."""
    logs = np.zeros(1)
    for size in range(2, order + 1):
        weighted = np.append(logs + np.log(np.arange(1, size)), -np.inf)
        logs = np.logaddexp(weighted, weighted[::-1])  # each row is symmetric
    return tuple(logs.tolist())


def _tau(theta: Tensor) -> Tensor:
    """1 - 4 (1 - D(theta)) / theta for theta >= 0, with D the first Debye function."""
    k = torch.arange(1, 21, dtype=theta.dtype, device=theta.device)
    is_small = theta < 2
    small, large = theta.where(is_small, 0), theta.where(~is_small, 2)
    weights = torch.special.zeta(2 * k, 1) / (2 * k + 1) * (2 / math.pi**2)
    series = small * (weights * (-(small[..., None] / (2 * math.pi)).square()).pow(k - 1)).sum(-1)
    debye_tail = ((-k * large[..., None]).exp() * (large[..., None] + 1 / k) / k).sum(-1)
    return series.where(is_small, 1 - 4 / large * (1 - (math.pi**2 / 6 - debye_tail) / large))


def _tau_slope(theta: Tensor, tau: Tensor) -> Tensor:
    large = theta.clamp(min=0.2)
    exact = 2 / large * (1 / (large / 2).tanh() - 2 / large - tau)
    return exact.where(theta > 0.2, 1 / 9 - theta.square() / 300)
