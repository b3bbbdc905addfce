"""The multivariate Student's t distribution."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsamp._core.arguments.checks import (
    broadcast_batch,
    check_finite,
    check_square,
    check_vector,
)
from torchsamp._core.arguments.parameters import Placement, TensorLike, as_parameters
from torchsamp._core.arguments.precision import cast_finite, no_autocast, widened
from torchsamp._core.laws.following import argument
from torchsamp._core.numerics.roots import Root, half_log_det, matrix_root, solve_tril
from torchsamp._core.random.noise import Generator, correlated_normal
from torchsamp.distributions import _student
from torchsamp.distributions._located import Indices, Located
from torchsamp.distributions._scaling import widen_on_overflow


class MultivariateStudentT(Located):
    r"""Student's t law on vectors.

    .. math::

        p(x) \propto \left(1 + \frac{(x - \mu)^\top S^{-1} (x - \mu)}{\nu}\right)^{-(\nu + d) / 2}

    A draw is :math:`\mu + y / \sqrt{V / \nu}`, for :math:`y \sim N(0, S)` and one
    :math:`V \sim \chi^2_\nu` shared by all coordinates. If S is singular there is no density, and
    ``log_prob`` and ``entropy`` raise ``ValueError``.

    Args:
        df: The positive degrees of freedom :math:`\nu`; infinity gives the normal law.
        loc: The centre :math:`\mu`, of shape (..., d).
        scale_matrix: The positive semidefinite S, of shape (..., d, d). The covariance is
            :math:`S \nu / (\nu - 2)`.
        validate_args: Whether to check parameters and values; torch's default if ``None``.

    Example:
        >>> law = ts.distributions.MultivariateStudentT(4.0, [0.0, 0.0], [[1.0, 0.6], [0.6, 1.0]])
        >>> given = law.condition([0], [2.0])
        >>> given.df, given.scale_matrix
        (tensor(5.), tensor([[1.0240]]))
    """

    arg_constraints = {  # noqa: RUF012
        "df": constraints.positive,
        "loc": constraints.real_vector,
        "scale_matrix": constraints.positive_semidefinite,
    }
    _batched = {"df": 0, "loc": 1, "scale_matrix": 2}  # noqa: RUF012
    _read_at_each_call = ("df", "loc")

    df: Tensor = argument()

    def __init__(
        self,
        df: TensorLike,
        loc: TensorLike,
        scale_matrix: TensorLike,
        validate_args: bool | None = None,
    ) -> None:
        self._follow(validate_args, df=df, loc=loc, scale_matrix=scale_matrix)

    def _build(self, df: TensorLike, loc: TensorLike, scale_matrix: TensorLike) -> None:
        (df, loc, matrix), placement = as_parameters(df=df, loc=loc, scale_matrix=scale_matrix)
        check_square("scale_matrix", matrix, check_vector("loc", loc))
        validate = self._validate_args
        if validate:
            _student.check_df(df)
            check_finite("loc", loc)
        with no_autocast(placement.device):
            root = matrix_root("scale_matrix", matrix, validate=validate)
        self.scale_matrix = matrix
        self._assemble(df, loc, root, placement)

    def marginal(self, indices: Indices) -> "MultivariateStudentT":
        """The law of the coordinates ``indices``, in that order."""
        law = self._current()
        return law._with(law.df, *law._marginal(indices))

    def condition(self, indices: Indices, values: TensorLike) -> "MultivariateStudentT":
        r"""The law of the other coordinates, in their order, given ``x[..., indices] == values``.

        It has :math:`\nu + k` degrees of freedom, and its scale matrix is the normal law's
        conditional covariance times :math:`(\nu + q) / (\nu + k)`. Here q is the values' squared
        Mahalanobis distance, and k counts the linearly independent coordinates among them.

        Args:
            indices: The observed coordinates.
            values: Their values, along the last axis. The leading axes broadcast with the batch.
        """
        law = self._current()
        loc, root, squared_distance, rank = law._condition(indices, values)
        df = widened(_student.finite_df(law.df))
        multiplier = ((df + squared_distance) / (df + rank)).sqrt().to(loc.dtype)
        scaled_root = Root(root.factor * multiplier[..., None, None], root.definite)
        return law._with(law.df + rank, loc, scaled_root)

    @argument
    def scale_matrix(self) -> Tensor:
        """The matrix S, of shape ``batch_shape + (d, d)``."""
        return self._matrix()

    @property
    def covariance_matrix(self) -> Tensor:
        r"""The covariance :math:`S \nu / (\nu - 2)`; not finite for df of 2 or less."""
        law = self._current()
        return law.scale_matrix * _student.standard_variance(law.df)[..., None, None]

    def _assemble(self, df: Tensor, loc: Tensor, root: Root, placement: Placement) -> None:
        self.df, self.loc, self._root = df, loc, root
        batch = broadcast_batch(
            df=df.shape, loc=loc.shape[:-1], scale_matrix=root.factor.shape[:-2]
        )
        self._declare(batch, loc.shape[-1], placement)

    def _with(self, df: Tensor, loc: Tensor, root: Root) -> "MultivariateStudentT":
        new = MultivariateStudentT.__new__(MultivariateStudentT)
        new._validate_args = self._validate_args
        new._assemble(df, loc, root, self._placement)
        return new._unfollowed()

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        multiplier = _student.draw_multiplier(self.df, shape, generator)[..., None]
        centred = correlated_normal(self._root.factor, shape, generator)
        return torch.addcmul(self.loc, centred, multiplier)

    def _cast_draws(self, draws: Tensor) -> Tensor:
        return cast_finite(draws, self._placement.dtype, overwrite=True)

    def _log_prob(self, value: Tensor) -> Tensor:
        tril = self._root.tril("scale_matrix").to(value.dtype)
        standard = widen_on_overflow(
            lambda tril, value, loc: solve_tril(tril, value - loc), tril, value, self.loc
        )
        result = _student.standard_log_prob(self.df, standard) - half_log_det(tril)
        return self._vanish_at_infinity(result, value)

    def _mean(self) -> Tensor:
        return self.loc.where(self.df[..., None] > 1, math.nan)

    def _variance(self) -> Tensor:
        diagonal = self._root.factor.square().sum(-1)
        return (diagonal * _student.standard_variance(self.df)[..., None]).where(diagonal > 0, 0)

    def _entropy(self) -> Tensor:
        log_volume = half_log_det(self._root.tril("scale_matrix"))
        return _student.standard_entropy(self.df, self.event_shape[0]) + log_volume
