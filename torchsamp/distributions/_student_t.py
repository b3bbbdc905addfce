"""Student's t distribution."""

import math

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import broadcast_batch, check_finite, check_positive
from torchsamp._core.arguments.parameters import TensorLike, as_parameters, compact
from torchsamp._core.arguments.precision import cast_finite, widened
from torchsamp._core.laws.following import argument
from torchsamp._core.laws.law import Law
from torchsamp._core.random.noise import Generator, normal
from torchsamp.distributions import _student
from torchsamp.distributions._scaling import map_finite, widen_on_overflow
from torchsamp.special import student_t_cdf, student_t_icdf


class StudentT(Law, torch.distributions.StudentT):
    r"""Student's t law, with a location and a scale.

    .. math::

        X = \mu + \frac{\sigma Z}{\sqrt{V / \nu}}, \qquad Z \sim N(0, 1), \qquad V \sim \chi^2_\nu

    Adds to torch's class ``cdf``, ``icdf``, and a density that stays accurate for large df. Big
    samples on the CPU with df of at least 1 follow
    `Bailey (1994) <https://doi.org/10.2307/2153537>`__, "Polar generation of random variates with
    the t-distribution".

    Args:
        df: The positive degrees of freedom :math:`\nu`; infinity gives the normal law.
        loc: The centre :math:`\mu`.
        scale: The positive scale :math:`\sigma`.
        validate_args: Whether to check parameters and values; torch's default if ``None``.

    Example:
        >>> ts.distributions.StudentT([3.0, float("inf")]).icdf(0.975)
        tensor([3.1824, 1.9600])
    """

    _batched = {"df": 0, "loc": 0, "scale": 0}  # noqa: RUF012
    _splits_batch = True
    _read_at_each_call = ("df", "loc", "scale")

    df: Tensor = argument()
    loc: Tensor = argument()
    scale: Tensor = argument()

    def __init__(
        self,
        df: TensorLike,
        loc: TensorLike = 0.0,
        scale: TensorLike = 1.0,
        validate_args: bool | None = None,
    ) -> None:
        self._follow(validate_args, df=df, loc=loc, scale=scale)

    def _build(self, df: TensorLike, loc: TensorLike, scale: TensorLike) -> None:
        (self.df, self.loc, self.scale), placement = as_parameters(df=df, loc=loc, scale=scale)
        batch = broadcast_batch(df=self.df.shape, loc=self.loc.shape, scale=self.scale.shape)
        if self._validate_args:
            _student.check_df(self.df)
            check_finite("loc", self.loc)
            check_positive("scale", self.scale)
        self._declare(batch, (), placement)

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        if _student.suits_polar(self.df, shape):
            draws = _student.draw_polar(self.df, shape, generator)
            return torch.addcmul(self.loc, self.scale, draws)
        multiplier = _student.draw_multiplier(self.df, shape, generator)
        return torch.addcmul(
            self.loc, self.scale * normal(shape, multiplier, generator), multiplier
        )

    def _cast_draws(self, draws: Tensor) -> Tensor:
        return cast_finite(draws, self._placement.dtype, overwrite=True)

    def _log_prob(self, value: Tensor) -> Tensor:
        standard = self._standardize(value)
        is_end = standard.isinf()
        result = _student.standard_log_prob(self.df, standard.masked_fill(is_end, 0)[..., None])
        return (result - self.scale.log()).masked_fill(is_end, -math.inf)

    def _cdf(self, value: Tensor) -> Tensor:
        return student_t_cdf(compact(self.df), self._standardize(value))

    def _icdf(self, value: Tensor) -> Tensor:
        df = compact(self.df)
        standard, loc, scale = student_t_icdf(df, value), self.loc, self.scale
        # The standard quantile may overflow where scale * quantile does not.
        if (
            standard.dtype != torch.float64
            and (compact(scale) < 1).any()
            and standard.isinf().any()
        ):
            standard, loc, scale = student_t_icdf(widened(df), value), widened(loc), widened(scale)
        return map_finite(lambda x: torch.addcmul(loc, scale, x), standard)

    def _standardize(self, value: Tensor) -> Tensor:
        def standardize(value: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
            return map_finite(lambda x: (x - loc) / scale, value)

        return widen_on_overflow(standardize, value, self.loc, self.scale)

    def _mean(self) -> Tensor:
        return self.loc.where(self.df > 1, math.nan)

    def _variance(self) -> Tensor:
        return self.scale.square() * _student.standard_variance(self.df)

    def _entropy(self) -> Tensor:
        return _student.standard_entropy(self.df, 1) + self.scale.log()
