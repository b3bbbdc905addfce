"""Student's t copula.

At df = 0.01 a typical t variate is 1e30, so scores are held as ``bounded * exp(excess)``. The
excess is 0 except so far out that the tail is a pure power. There the tail probability is that of
``bounded`` times exp(-df excess).
"""

import math
import warnings
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsamp._core.arguments.parameters import TensorLike, place
from torchsamp._core.arguments.precision import as_float64
from torchsamp._core.laws.following import argument
from torchsamp._core.quirks.eager import can_read, is_traced
from torchsamp._core.random.gamma import gamma_factors
from torchsamp._core.random.noise import Generator, correlated_normal
from torchsamp.copulas._correlation import made_definite
from torchsamp.copulas._elliptical import EllipticalCopula, correlation_from_tau
from torchsamp.copulas._fitting import as_observations, maximise
from torchsamp.copulas._probability import Probability
from torchsamp.distributions._student import check_df, finite_df, standard_log_prob
from torchsamp.special import student_t_cdf, student_t_icdf
from torchsamp.special._t_lookup import t_cdf_of_draws
from torchsamp.special._t_tail import TailTable
from torchsamp.stats import kendall

_POWER_TAIL_FROM = 1e9
_LARGEST_LOG_SCALE = 32.0
_FITTED_DF = (0.05, 1000.0)


class StudentTCopula(EllipticalCopula):
    r"""The copula of a multivariate t: correlated like the Gaussian, with dependent tails.

    .. math::

        U_i = T_\nu\bigl(Z_i \sqrt{\nu / W}\bigr), \qquad Z \sim N(0, R), \qquad W \sim \chi^2_\nu

    Here :math:`T_\nu` is the t CDF, and all coordinates share one W. See
    `Demarta and McNeil (2005) <https://doi.org/10.1111/j.1751-5823.2005.tb00254.x>`__.

    Args:
        df: Any positive degrees of freedom :math:`\nu`; infinity gives the Gaussian copula.
        correlation: R, of shape (..., d, d), or one number for two coordinates. A singular matrix
            has draws but no density.
        validate_args: Whether to check arguments; torch's setting by default.

    Example:
        >>> StudentTCopula(4.0, 0.5).tail_dependence.lower[0, 1]
        tensor(0.2532)
    """

    arg_constraints = {  # noqa: RUF012
        "df": constraints.positive,
        "correlation": constraints.positive_semidefinite,
    }
    _batched: ClassVar = {"df": 0, "correlation": 2}
    _checked_on_any_device = ("df",)

    df: Tensor = argument()

    def __init__(
        self, df: TensorLike, correlation: TensorLike, validate_args: bool | None = None
    ) -> None:
        self._follow(validate_args, df=df, correlation=correlation)

    def _build(self, df: TensorLike, correlation: TensorLike) -> None:
        placement = place(df, correlation)
        self.df = placement.tensor("df", df)
        if self._validate_args:
            check_df(self.df)
        self._tables: dict[torch.Size, TailTable | None] = {}  # by batch shape; copies share it
        self._assemble(correlation, placement, df=self.df.shape)

    @classmethod
    def from_kendall_tau(cls, tau: TensorLike, df: TensorLike, *, repair: bool = False) -> Self:
        r"""The copula with :math:`R = \sin(\pi \tau / 2)`, which holds for every ``df``.

        Args:
            tau: A (..., d, d) matrix, or one number for two coordinates.
            df: The degrees of freedom.
            repair: Replace an indefinite R by a valid one nearby and warn, instead of raising.
        """
        placement = place(tau, df)
        return cls(df, correlation_from_tau(tau, placement, repair).to(placement.dtype))

    @classmethod
    def fit(cls, u: TensorLike) -> Self:
        """Estimate R from Kendall's tau-b, then df by maximum likelihood.

        This is the method of `Mashal and Zeevi (2002) <https://ssrn.com/abstract=317122>`__. An R
        that is not positive definite is repaired, with a warning. df is sought from 0.05 to 1000,
        and is infinite if the likelihood still rises at 1000.

        Args:
            u: Pseudo-observations of shape (..., n, d); leading axes become the batch.
        """
        data, placement = as_observations(u)
        correlation = made_definite((kendall(data) * (math.pi / 2)).sin())
        rows = data.movedim(-2, 0)

        def likelihood(log_df: Tensor) -> Tensor:
            return cls(log_df.exp(), correlation, validate_args=False).log_prob(rows).sum(0)

        low, high = _FITTED_DF
        log_df, at_end = maximise(likelihood, math.log(low), math.log(high), data)
        if (at_end & (log_df < 0)).any():
            message = f"the likelihood of u still rises at df={low}, where the search ends"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        df = log_df.exp().masked_fill(at_end & (log_df > 0), math.inf)
        return cls(df.to(placement.dtype), correlation.to(placement.dtype))

    def _finite_df(self, like: Tensor) -> Tensor:
        return finite_df(self.df).to(like.dtype)

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        df, table = finite_df(self.df)[..., None], self._table()
        factor, log_boost = gamma_factors(df / 2, (*shape, 1), generator)
        log_ratio = (factor / (df / 2)).log()
        log_scale = (log_ratio if log_boost is None else log_ratio + log_boost) / -2
        scores = correlated_normal(self._root.factor, shape, generator)
        scores = scores * log_scale.clamp(max=_LARGEST_LOG_SCALE).exp()
        excess = (log_scale - _LARGEST_LOG_SCALE).clamp(min=0)
        if can_read(excess) and not excess.any():
            return t_cdf_of_draws(df, scores)
        return t_probability(df, scores, excess, table).lower

    def _table(self) -> TailTable | None:
        """Off the CPU, a table of the t CDF is cached, since the general one often synchronises."""
        df = self.df
        if df.is_cpu or df.requires_grad or is_traced():
            return None
        if df.shape not in self._tables:
            self._tables[df.shape] = TailTable.of(finite_df(df)[..., None])
        return self._tables[df.shape]

    def _log_density(self, u: Probability) -> Tensor:
        df = self._finite_df(u.lower)
        bounded, excess = _scores(df[..., None], u)
        largest = excess.amax(-1)
        white, log_scale = self._whiten(bounded * (excess - largest[..., None]).exp())
        joint = standard_log_prob(df, white) - (df + self.dim) * largest - log_scale
        margins = standard_log_prob(df[..., None], bounded[..., None]).sum(-1)
        return joint - margins + (df + 1) * excess.sum(-1)

    def _joint_cdf(self, u: Probability) -> Tensor:
        df = as_float64(finite_df(self.df))
        return self._bivariate_cdf(u, df, lambda u: _scores(df[..., None], u))

    def _conditional_cdf(self, v: Probability, u: Probability) -> Probability:
        df = self._finite_df(v.lower)
        centre, scale, log_unit = self._conditional_law(df, u)
        bounded, excess = _scores(df, v)
        ratio = (excess - log_unit).clamp(max=_LARGEST_LOG_SCALE).exp()
        return t_probability(df + 1, (bounded * ratio - centre) / scale)

    def _conditional_icdf(self, p: Probability, u: Probability) -> Probability:
        df = self._finite_df(p.lower)
        centre, scale, log_unit = self._conditional_law(df, u)
        bounded, excess = _scores(df + 1, p)
        return t_probability(df, centre + scale * bounded, log_unit + excess)

    def _conditional_law(self, df: Tensor, u: Probability) -> tuple[Tensor, Tensor, Tensor]:
        """The centre, scale and log unit of the other score's law given ``u``.

        That law is a t with df + 1. Its centre and scale are in multiples of the unit.
        """
        slope, scale = self._regression(df)
        bounded, excess = _scores(df, u)
        return slope * bounded, scale * ((df + bounded.square()) / (df + 1)).sqrt(), excess

    def _tail_dependence(self) -> tuple[Tensor, Tensor]:
        df = self._finite_df(self.df)[..., None, None] + 1
        is_end = self.correlation.abs() == 1
        rho = self.correlation.masked_fill(is_end, 0)
        tail = 2 * student_t_cdf(df, -(df * (1 - rho) / (1 + rho)).sqrt())
        tail = self.correlation.clamp(min=0).where(is_end, tail)
        return tail, tail


def t_probability(
    df: Tensor, bounded: Tensor, excess: Tensor | None = None, table: TailTable | None = None
) -> Probability:
    """The t CDF at ``bounded * exp(excess)``."""
    is_high = bounded > 0
    low = (-bounded).where(is_high, bounded)
    tail = student_t_cdf(df, low) if table is None else table.tail(low)
    if excess is not None:
        tail = tail * (-df * excess).exp()
    return Probability(tail, 1 - tail).flip(is_high)


def _scores(df: Tensor, u: Probability) -> tuple[Tensor, Tensor]:
    """The t quantile of ``u``, as ``bounded`` and ``excess``."""
    is_high = u.lower > 0.5
    tail = u.upper.where(is_high, u.lower)
    heavy_df = df.clamp(max=100)  # above 100, no probability reaches the power tail
    edge = student_t_cdf(heavy_df, torch.full_like(df, -_POWER_TAIL_FROM))
    is_far = tail < edge
    bounded = student_t_icdf(df, tail.masked_fill(is_far, 0.5)).where(~is_far, -_POWER_TAIL_FROM)
    excess = (edge.where(is_far, 1).log() - tail.where(is_far, 1).log()) / heavy_df
    return (-bounded).where(is_high, bounded), excess
