"""What the multivariate normal and t share: both are ``loc + root @ noise``.

Marginals and conditionals are computed from the root. Subtracting covariances, as the textbook
formula does, squares the condition number and often leaves an indefinite matrix in float32.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsamp._core.arguments.checks import (
    broadcast_batch,
    check_finite,
    check_values,
    check_vector,
)
from torchsamp._core.arguments.parameters import TensorLike, as_tensor
from torchsamp._core.arguments.precision import no_autocast, widened
from torchsamp._core.laws.following import argument
from torchsamp._core.laws.law import Law
from torchsamp._core.numerics.roots import Root, apply_matrix, matrix_root, solve_tril
from torchsamp._core.quirks.eager import can_read
from torchsamp._core.random.chunks import WHOLE_ELEMENTS

Indices = Sequence[int] | Tensor | int


class Conditional(NamedTuple):
    """The normal law of the unobserved coordinates, and what the t law needs to rescale it."""

    loc: Tensor
    root: Root
    squared_distance: Tensor  # Mahalanobis, of the observed values from their centre
    rank: Tensor | int  # of the observed coordinates' matrix


class Located(Law):
    """A law on vectors with a centre and a matrix root, which batch members may share."""

    support = constraints.real_vector
    has_rsample = True
    _chunk_elements = WHOLE_ELEMENTS  # a draw makes few passes, and chunks would add a copy
    loc: Tensor = argument()
    _root: Root

    def _mode(self) -> Tensor:
        return self.loc

    @staticmethod
    def _vanish_at_infinity(log_density: Tensor, value: Tensor) -> Tensor:
        """Give infinite points a log density of -inf, where the triangular solve gives NaN."""
        if can_read(log_density) and not log_density.isnan().any():
            return log_density
        return log_density.masked_fill(value.isinf().any(-1), -math.inf)

    def _matrix(self) -> Tensor:
        factor = self._root.factor
        with no_autocast(factor.device):
            return (factor @ factor.mT).expand(self.batch_shape + factor.shape[-2:])

    def _marginal(self, indices: Indices) -> tuple[Tensor, Root]:
        kept = self._coordinates(indices)
        with no_autocast(self.loc.device):
            rows = self._root.factor[..., kept, :]
            root = (
                Root(_cholesky_of_gram(rows), True) if self._root.definite else _root_of_gram(rows)
            )
        return self.loc[..., kept], root

    def _condition(self, indices: Indices, values: TensorLike) -> Conditional:
        given, size = self._coordinates(indices), self.event_shape[0]
        free = sorted(set(range(size)) - set(given))
        if not free:
            raise ValueError(f"indices must leave one of the {size} coordinates free, got {given}")
        values = self._placement.tensor("values", values)
        if not as_tensor("indices", indices, None, "cpu").dim() and not values.dim():
            values = values[None]
        check_vector("values", values, len(given))
        broadcast_batch(values=values.shape[:-1], law=self.batch_shape)
        if self._validate_args:
            check_finite("values", values)
        with no_autocast(self.loc.device):
            solve = self._condition_definite if self._root.definite else self._condition_singular
            return solve(given, free, values)

    def _condition_definite(self, given: list[int], free: list[int], values: Tensor) -> Conditional:
        """With the given coordinates first, the Cholesky factor's last block is the answer."""
        tril, k = _cholesky_of_gram(self._root.factor[..., given + free, :]), len(given)
        noise = solve_tril(tril[..., :k, :k], values - self.loc[..., given])
        loc = self.loc[..., free] + apply_matrix(tril[..., k:, :k], noise)
        return Conditional(loc, Root(tril[..., k:, k:], True), widened(noise).square().sum(-1), k)

    def _condition_singular(self, given: list[int], free: list[int], values: Tensor) -> Conditional:
        """The values fix the noise within the span of their rows, and leave the rest of it free."""
        factor, centre = self._root.factor, self.loc[..., given]
        deviation = torch.linalg.vector_norm(factor.detach(), dim=-1)
        unit = deviation.where(deviation > 0, 1)[..., given]
        rows, offsets = factor[..., given, :] / unit[..., None], (values - centre) / unit
        # The square root of the threshold below which `eigen_root` treats eigenvalues as 0.
        cutoff = math.sqrt(2 * math.sqrt(factor.shape[-1]) * torch.finfo(factor.dtype).eps)
        inverse = torch.linalg.pinv(rows, rtol=cutoff)
        noise = apply_matrix(inverse, offsets)
        if self._validate_args:
            # Wide enough for the directions that the cutoff dropped, and for the values' rounding.
            dropped = 10 * cutoff * (1 + offsets.abs().amax(-1, keepdim=True))
            rounding = torch.finfo(self._placement.dtype).eps * (values.abs() + centre.abs()) / unit
            allowed = math.sqrt(len(given)) * (dropped + 4 * rounding.amax(-1, keepdim=True))
            possible = (offsets - apply_matrix(rows, noise)).abs() <= allowed
            check_values("values", values, possible, "on the subspace that carries this law")
        others = factor[..., free, :]
        residual = others - others @ inverse @ rows
        is_random = torch.linalg.vector_norm(residual, dim=-1) > cutoff * deviation[..., free]
        return Conditional(
            self.loc[..., free] + apply_matrix(others, noise),
            _root_of_gram(residual * is_random[..., None]),
            widened(noise).square().sum(-1),
            (inverse.mT * rows).detach().sum((-2, -1)).round(),
        )

    def _coordinates(self, indices: Indices) -> list[int]:
        size = self.event_shape[0]
        index = torch.atleast_1d(as_tensor("indices", indices, None, "cpu"))
        listed = index.tolist()
        if index.dim() > 1 or not listed:
            raise ValueError(f"indices must be a non-empty list of coordinates, got {listed}")
        if index.is_floating_point() or index.dtype == torch.bool:
            raise TypeError(f"indices must be integers, got {listed}")
        if not -size <= min(listed) <= max(listed) < size:
            raise ValueError(f"indices must be from {-size} to {size - 1}, got {listed}")
        coordinates = [each % size for each in listed]
        if len(set(coordinates)) < len(coordinates):
            raise ValueError(f"indices must be distinct, got {listed}")
        return coordinates


def _cholesky_of_gram(rows: Tensor) -> Tensor:
    """The Cholesky factor of ``rows @ rows.mT``, for independent rows, without that product."""
    tril = torch.linalg.qr(rows.mT).R.mT
    return tril * tril.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]


def _root_of_gram(rows: Tensor) -> Root:
    """A square root of ``rows @ rows.mT``, for any rows."""
    return matrix_root("the reduced matrix", rows @ rows.mT, validate=False)
