"""The matrix normal distribution."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import linear

from torchsamp._core.arguments.checks import broadcast_batch, check_finite, check_square
from torchsamp._core.arguments.parameters import TensorLike, as_parameters
from torchsamp._core.arguments.precision import added, no_autocast
from torchsamp._core.laws.following import argument
from torchsamp._core.laws.law import Law
from torchsamp._core.numerics.roots import half_log_det, matrix_root, solve_tril
from torchsamp._core.random.chunks import WHOLE_ELEMENTS
from torchsamp._core.random.noise import Generator, correlated_normal, normal

_FEW_ENTRIES = 36
_FEW_COLUMNS = 6


class MatrixNormal(Law):
    r"""The normal law on matrices, with one covariance for rows and one for columns.

    .. math:: X = M + A Z B^\top, \qquad A A^\top = U, \qquad B B^\top = V

    Z has independent standard normal entries. Entries (i, j) and (k, l) of X have covariance
    :math:`U_{ik} V_{jl}`; that Kronecker product is formed only to draw tiny matrices. See
    `Dawid (1981) <https://doi.org/10.1093/biomet/68.1.265>`__, "Some matrix-variate distribution
    theory". If U or V is singular there is no density, and ``log_prob`` and ``entropy`` raise
    ``ValueError``.

    Args:
        loc: The mean M, of shape (..., n, p).
        row_covariance: The positive semidefinite U, of shape (..., n, n).
        column_covariance: The positive semidefinite V, of shape (..., p, p).
        validate_args: Whether to check parameters and values; torch's default if ``None``.

    Example:
        >>> law = ts.matrices.MatrixNormal(torch.zeros(2, 3), [[2, 1], [1, 3]], torch.eye(3))
        >>> law.variance
        tensor([[2., 2., 2.],
                [3., 3., 3.]])
    """

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.independent(constraints.real, 2),
        "row_covariance": constraints.positive_semidefinite,
        "column_covariance": constraints.positive_semidefinite,
    }
    support = constraints.independent(constraints.real, 2)
    has_rsample = True
    _batched = {"loc": 2, "row_covariance": 2, "column_covariance": 2}  # noqa: RUF012
    _read_at_each_call = ("loc",)
    _chunk_elements = WHOLE_ELEMENTS  # a draw makes few passes, and chunks would add a copy

    loc: Tensor = argument()
    row_covariance: Tensor = argument()
    column_covariance: Tensor = argument()

    def __init__(
        self,
        loc: TensorLike,
        row_covariance: TensorLike,
        column_covariance: TensorLike,
        validate_args: bool | None = None,
    ) -> None:
        self._follow(
            validate_args,
            loc=loc,
            row_covariance=row_covariance,
            column_covariance=column_covariance,
        )

    def _build(
        self, loc: TensorLike, row_covariance: TensorLike, column_covariance: TensorLike
    ) -> None:
        (loc, rows, columns), placement = as_parameters(
            loc=loc, row_covariance=row_covariance, column_covariance=column_covariance
        )
        if loc.dim() < 2 or 0 in loc.shape[-2:]:
            raise ValueError(
                f"loc must have shape (..., n, p) with n and p at least 1, got {tuple(loc.shape)}"
            )
        check_square("row_covariance", rows, loc.shape[-2])
        check_square("column_covariance", columns, loc.shape[-1])
        batch = broadcast_batch(
            loc=loc.shape[:-2], row_covariance=rows.shape[:-2], column_covariance=columns.shape[:-2]
        )
        validate = self._validate_args
        if validate:
            check_finite("loc", loc)
        with no_autocast(placement.device):
            self._row_root = matrix_root("row_covariance", rows, validate=validate)
            self._column_root = matrix_root("column_covariance", columns, validate=validate)
        self.loc, self.row_covariance, self.column_covariance = loc, rows, columns
        self._declare(batch, loc.shape[-2:], placement)

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        left, right = self._row_root.factor, self._column_root.factor
        n, p = self._event_shape
        if not shape:
            return linear(left.mm(normal((n, p), left, generator)), right, self.loc)
        if left.dim() == right.dim() == 2 and n * p <= _FEW_ENTRIES:
            # One product, whose result needs no transposing.
            factor = (left[:, None, :, None] * right[:, None]).reshape(n * p, n * p)
            mixed = correlated_normal(factor, shape, generator).unflatten(-1, (n, p))
        elif left.dim() == right.dim() == 2 and p <= _FEW_COLUMNS:
            # With the draws innermost, the second product has long rows too.
            mixed = left @ normal((n, p * shape.numel()), left, generator)
            mixed = torch.bmm(right.expand(n, p, p), mixed.view(n, p, shape.numel()))
            mixed = mixed.view(n, p, *shape).movedim((0, 1), (-2, -1))
        elif left.dim() == right.dim() == 2:
            # With the draws between the rows and the columns, each side is a single product.
            mixed = left @ normal((n, shape.numel() * p), left, generator)
            mixed = (mixed.view(-1, p) @ right.mT).view(n, *shape, p).movedim(0, -2)
        else:
            mixed = normal((*shape, n, p), left, generator)
            mixed = torch.einsum("...ik,...kl->...il", left, mixed)
            mixed = torch.einsum("...il,...jl->...ij", mixed, right)
        return added(mixed.contiguous(), self.loc)

    def _log_prob(self, value: Tensor) -> Tensor:
        left, right = (tril.to(value.dtype) for tril in self._trils())
        standard = solve_tril(right[..., None, :, :], value - self.loc)
        standard = solve_tril(left[..., None, :, :], standard.mT)
        return -standard.square().sum((-2, -1)) / 2 - self._log_normalizer(left, right)

    def _mean(self) -> Tensor:
        return self.loc

    def _mode(self) -> Tensor:
        return self.loc

    def _variance(self) -> Tensor:
        rows = self.row_covariance.diagonal(0, -2, -1)
        return rows[..., None] * self.column_covariance.diagonal(0, -2, -1)[..., None, :]

    def _entropy(self) -> Tensor:
        return self.event_shape.numel() / 2 + self._log_normalizer(*self._trils())

    def _trils(self) -> tuple[Tensor, Tensor]:
        return self._row_root.tril("row_covariance"), self._column_root.tril("column_covariance")

    def _log_normalizer(self, left: Tensor, right: Tensor) -> Tensor:
        n, p = self.event_shape
        return p * half_log_det(left) + n * half_log_det(right) + n * p / 2 * math.log(2 * math.pi)
