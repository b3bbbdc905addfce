"""The inverse Wishart distribution."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints, register_kl

from torchsamp._core.arguments.checks import check_square, check_values
from torchsamp._core.arguments.parameters import TensorLike, as_parameters
from torchsamp._core.arguments.precision import cast_finite, no_autocast, widened
from torchsamp._core.laws.following import argument
from torchsamp._core.numerics import roots
from torchsamp._core.random.noise import Generator
from torchsamp.matrices._gaussian import _family
from torchsamp.matrices._gaussian._bartlett import Bartlett
from torchsamp.matrices._gaussian._triangular import divide

_TINY_SIZE = 32  # higher than Wishart's, because small solves are slower than small products


class InverseWishart(_family.WishartFamily):
    r"""The law of X whose inverse is Wishart with the same ``df`` and scale :math:`S^{-1}`.

    .. math::

        p(X) \propto \det(X)^{-(\nu + d + 1) / 2}
        \exp\left(-\tfrac12 \operatorname{tr}(S X^{-1})\right)

    The Cholesky factor of a draw is :math:`L A^{-1}`, for the factor L of S and Bartlett's
    triangular A with its diagonal reversed. That takes one triangular solve, and no inverse.

    The mean :math:`S / (\nu - d - 1)` is NaN unless df > d + 1. Where it exists, the variance is
    infinite unless df > d + 3.

    Args:
        df: The degrees of freedom :math:`\nu`, any real number above d - 1.
        scale_matrix: The positive definite S, of shape (..., d, d).
        validate_args: Whether to check parameters and values; torch's default if ``None``.

    Example:
        >>> ts.matrices.InverseWishart([3.0, 5.0], [[4.0, 1.0], [1.0, 2.0]]).mean[:, 0]
        tensor([[   nan,    nan],
                [2.0000, 0.5000]])
    """

    arg_constraints = {  # noqa: RUF012
        "df": constraints.positive,
        "scale_matrix": constraints.positive_definite,
    }
    support = constraints.positive_definite
    _batched = {"df": 0, "scale_matrix": 2}  # noqa: RUF012

    scale_matrix: Tensor = argument()

    def __init__(
        self, df: TensorLike, scale_matrix: TensorLike, validate_args: bool | None = None
    ) -> None:
        self._follow(validate_args, df=df, scale_matrix=scale_matrix)

    def _build(self, df: TensorLike, scale_matrix: TensorLike) -> None:
        (df, matrix), placement = as_parameters(df=df, scale_matrix=scale_matrix)
        size, validate = check_square("scale_matrix", matrix), self._validate_args
        if validate:
            check_values("df", df, (df > size - 1) & (df < math.inf), f"finite, above {size - 1}")
        with no_autocast(placement.device):
            tril = roots.cholesky("scale_matrix", matrix, validate=validate)
        self.scale_matrix = matrix
        self._assemble(df, tril, placement)

    def _bartlett(self, df: Tensor) -> Bartlett:
        # The floor affects only draws whose matrix overflows anyway, and keeps the solve finite.
        floor = torch.finfo(df.dtype).tiny ** 0.75
        return Bartlett(
            _family.descending_half_df(df, self._tril.shape[-1]).flip(-1), floor, _TINY_SIZE
        )

    def _draw_tril(self, shape: torch.Size, generator: Generator) -> Tensor:
        return divide(self._tril, self._draw_bartlett(shape, generator))

    def _cast_draws(self, draws: Tensor) -> Tensor:
        return cast_finite(draws, self._placement.dtype, overwrite=True)

    def _log_prob_tril(self, tril: Tensor) -> Tensor:
        kernel = _family.log_kernel(widened(self.df), widened(self._tril), tril)
        return kernel - (tril.shape[-1] + 1) * roots.half_log_det(tril)

    def _mean(self) -> Tensor:
        excess = self.df[..., None, None] - (self.event_shape[0] + 1)
        return (self.scale_matrix / excess.where(excess > 0, 1)).where(excess > 0, math.nan)

    def _variance(self) -> Tensor:
        excess = self.df[..., None, None] - (self.event_shape[0] + 1)
        safe = excess.where(excess > 2, 3)
        mean = self.scale_matrix / safe
        diagonal = mean.diagonal(0, -2, -1)[..., None]
        spread = (safe + 2) * mean.square() + safe * diagonal * diagonal.mT
        variance = spread / (safe + 1) / (safe - 2)
        return variance.where(excess > 2, math.inf).where(excess > 0, math.nan)

    def _mode(self) -> Tensor:
        return self.scale_matrix / (self.df[..., None, None] + (self.event_shape[0] + 1))

    def _entropy(self) -> Tensor:
        df, size = widened(self.df), self.event_shape[0]
        return (
            (size + 1) * (roots.half_log_det(self._tril) - size / 2 * math.log(2))
            + _family.log_multigamma(df, size)
            - (df + size + 1) / 2 * _family.multidigamma(df, size)
            + df * size / 2
        )


@register_kl(InverseWishart, InverseWishart)
def _divergence(p: InverseWishart, q: InverseWishart) -> Tensor:
    p, q = p._current(), q._current()
    return _family.divergence(p, q, q._tril, p._tril)
