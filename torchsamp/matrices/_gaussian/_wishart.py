"""The Wishart distribution."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints, register_kl

from torchsamp._core.arguments.checks import check_one_of, check_square, check_values
from torchsamp._core.arguments.parameters import TensorLike, as_parameters
from torchsamp._core.arguments.precision import cast_finite, no_autocast, widened
from torchsamp._core.laws.following import argument
from torchsamp._core.numerics import roots
from torchsamp._core.quirks.eager import can_read, is_traced
from torchsamp._core.random.noise import Generator
from torchsamp.matrices._gaussian import _family
from torchsamp.matrices._gaussian._bartlett import Bartlett
from torchsamp.matrices._gaussian._triangular import multiply

_TINY_SIZE = 20


class Wishart(_family.WishartFamily, torch.distributions.Wishart):  # type: ignore[misc]
    r"""The law of :math:`\sum_i x_i x_i^\top` over ``df`` draws from N(0, S), extended to real df.

    .. math::

        p(X) \propto \det(X)^{(\nu - d - 1) / 2}
        \exp\left(-\tfrac12 \operatorname{tr}(S^{-1} X)\right)

    A draw is :math:`L A A^\top L^\top`, where L is the Cholesky factor of S and A is the triangular
    matrix of `Bartlett (1933) <https://doi.org/10.1017/S0370164600015637>`__, "On the theory of
    statistical regression". Unlike torch's class, this one never redraws, returns exactly symmetric
    matrices, and offers `sample_tril` and `log_prob_tril`.

    Args:
        df: The degrees of freedom :math:`\nu`: any real number above d - 1, or a positive integer.
            An integer below d gives singular draws of that rank, which have no density and no
            gradient in df.
        covariance_matrix: The positive definite S, of shape (..., d, d). Give exactly one matrix.
        precision_matrix: The inverse of S.
        scale_tril: L, with a positive diagonal.
        validate_args: Whether to check parameters and values; torch's default if ``None``.

    Example:
        >>> law = ts.matrices.Wishart(5.0, [[1.0, 0.6], [0.6, 2.0]])
        >>> law.mean
        tensor([[ 5.,  3.],
                [ 3., 10.]])
        >>> law.log_prob_tril(law.sample_tril((4,))).shape
        torch.Size([4])
    """

    arg_constraints = {  # noqa: RUF012
        "df": constraints.positive,
        "covariance_matrix": constraints.positive_definite,
        "precision_matrix": constraints.positive_definite,
        "scale_tril": constraints.lower_cholesky,
    }
    _batched = {"df": 0, "covariance_matrix": 2, "precision_matrix": 2, "scale_tril": 2}  # noqa: RUF012
    _alternatives = ("covariance_matrix", "precision_matrix", "scale_tril")

    def __init__(
        self,
        df: TensorLike,
        covariance_matrix: TensorLike | None = None,
        precision_matrix: TensorLike | None = None,
        scale_tril: TensorLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._follow(
            validate_args,
            df=df,
            covariance_matrix=covariance_matrix,
            precision_matrix=precision_matrix,
            scale_tril=scale_tril,
        )

    def _build(
        self,
        df: TensorLike,
        covariance_matrix: TensorLike | None,
        precision_matrix: TensorLike | None,
        scale_tril: TensorLike | None,
    ) -> None:
        matrices: dict[str, Any] = {
            "covariance_matrix": covariance_matrix,
            "precision_matrix": precision_matrix,
            "scale_tril": scale_tril,
        }
        name, validate = check_one_of(**matrices), self._validate_args
        (df, matrix), placement = as_parameters(df=df, **{name: matrices[name]})
        size = check_square(name, matrix)
        if validate:
            valid = ((df > size - 1) | ((df > 0) & (df == df.round()))) & (df < math.inf)
            check_values("df", df, valid, f"finite and above {size - 1}, or a positive integer")
        with no_autocast(placement.device):
            if name == "covariance_matrix":
                tril = roots.cholesky(name, matrix, validate=validate)
            elif name == "precision_matrix":
                tril = roots.inverse_cholesky(name, matrix, validate=validate)
            else:
                tril = roots.given_tril(name, matrix, validate=validate)
        setattr(self, name, matrix)
        # If df is not cheap to read, assume that it may be singular. Draws are right either way.
        self._may_be_singular = not (can_read(df) or validate) or bool((df <= size - 1).any())
        self._assemble(df, tril, placement)

    @constraints.dependent_property(is_discrete=False, event_dim=2)
    def support(self) -> constraints.Constraint:
        """The positive definite matrices, or the semidefinite ones if any df is singular."""
        law = self._current()
        if law._may_be_singular and (law.df <= law.event_shape[0] - 1).any():
            return constraints.positive_semidefinite
        return constraints.positive_definite

    @argument
    def covariance_matrix(self) -> Tensor:
        """The matrix S, of shape ``batch_shape + (d, d)``."""
        return self._scale()

    @argument
    def precision_matrix(self) -> Tensor:
        """The inverse of S."""
        return torch.cholesky_inverse(self._tril).expand(self._extended_shape())

    @argument
    def scale_tril(self) -> Tensor:
        """The Cholesky factor of the scale."""
        return self._tril.expand(self._extended_shape())

    @property
    def _unbroadcasted_scale_tril(self) -> Tensor:  # type: ignore[override]
        """What torch's ``scale_tril`` reads."""
        return self._current()._tril

    def _bartlett(self, df: Tensor) -> Bartlett:
        size = self._tril.shape[-1]
        if self._may_be_singular:
            half_df = _family.descending_half_df(df.where(df > size - 1, df.detach()), size)
            half_df = half_df.where(half_df > 0, 1)  # the columns beyond the rank are zeroed later
        else:
            half_df = _family.descending_half_df(df, size)
        return Bartlett(half_df, torch.finfo(df.dtype).tiny, _TINY_SIZE)

    def _draw_tril(self, shape: torch.Size, generator: Generator) -> Tensor:
        return self._within_rank(multiply(self._tril, self._draw_bartlett(shape, generator)))

    def _cast_draws(self, draws: Tensor) -> Tensor:
        dtype = self._placement.dtype
        return draws if draws.dtype == dtype else cast_finite(draws, dtype)

    def _cast_tril(self, tril: Tensor) -> Tensor:
        return self._within_rank(super()._cast_tril(tril))

    def _within_rank(self, tril: Tensor) -> Tensor:
        """Zero the columns that a singular df leaves out."""
        if not self._may_be_singular:
            return tril
        return tril * (_family.descending_half_df(self.df, tril.shape[-1]) > 0)[..., None, :]

    def _require_density(self) -> None:
        if self._may_be_singular and (self._validate_args or not is_traced()):
            bound = self.event_shape[0] - 1
            check_values("df", self.df, self.df > bound, f"above {bound} for a density to exist")

    def _check_value(self, value: Tensor, rounded: bool) -> None:
        self._require_density()  # first, since it explains why a draw is not positive definite
        super()._check_value(value, rounded)

    def _log_prob_tril(self, tril: Tensor) -> Tensor:
        self._require_density()
        kernel = _family.log_kernel(widened(self.df), tril, widened(self._tril))
        if self._may_be_singular:  # under a trace, `_require_density` may not have checked
            kernel = kernel.where(self.df > tril.shape[-1] - 1, math.nan)
        return kernel - (tril.shape[-1] + 1) * roots.half_log_det(tril)

    def _mean(self) -> Tensor:
        return self.df[..., None, None] * self.covariance_matrix

    def _variance(self) -> Tensor:
        scale = self.covariance_matrix
        diagonal = scale.diagonal(0, -2, -1)[..., None]
        return self.df[..., None, None] * (scale.square() + diagonal * diagonal.mT)

    def _mode(self) -> Tensor:
        excess = self.df[..., None, None] - (self.event_shape[0] + 1)
        return (excess * self.covariance_matrix).where(excess > 0, math.nan)

    def _entropy(self) -> Tensor:
        self._require_density()
        df, size = widened(self.df), self.event_shape[0]
        return (
            (size + 1) * (roots.half_log_det(self._tril) + size / 2 * math.log(2))
            + _family.log_multigamma(df, size)
            - (df - size - 1) / 2 * _family.multidigamma(df, size)
            + df * size / 2
        )


@register_kl(Wishart, Wishart)
def _divergence(p: Wishart, q: Wishart) -> Tensor:
    p, q = p._current(), q._current()
    p._require_density()
    q._require_density()
    return _family.divergence(p, q, p._tril, q._tril)


@register_kl(Wishart, torch.distributions.Wishart)
@register_kl(torch.distributions.Wishart, Wishart)
def _mixed_divergence(p: torch.distributions.Wishart, q: torch.distributions.Wishart) -> Tensor:
    return _divergence(
        *(
            law if isinstance(law, Wishart) else Wishart(law.df, scale_tril=law.scale_tril)
            for law in (p, q)
        )
    )
