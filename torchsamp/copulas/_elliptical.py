"""What the Gaussian and t copulas share."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import broadcast_batch
from torchsamp._core.arguments.parameters import Placement, TensorLike
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.laws.following import argument
from torchsamp._core.numerics.roots import half_log_det, matrix_root, solve_tril
from torchsamp._core.random.noise import Generator
from torchsamp.copulas._base import Copula
from torchsamp.copulas._bivariate_cdf import bivariate_cdf
from torchsamp.copulas._correlation import as_correlation, checked_or_repaired
from torchsamp.copulas._probability import Probability


class EllipticalCopula(Copula):
    """A copula with a ``correlation`` matrix, which may be singular until a density is needed."""

    correlation: Tensor = argument()

    def _assemble(
        self, correlation: TensorLike, placement: Placement, **batch_shapes: torch.Size
    ) -> None:
        validate = self._validate_args
        with no_autocast(placement.device):
            self.correlation = as_correlation("correlation", correlation, placement, validate)
            self._root = matrix_root("correlation", self.correlation, validate=False)
        batch_shape = broadcast_batch(correlation=self.correlation.shape[:-2], **batch_shapes)
        self._declare(batch_shape, self.correlation.shape[-1], placement)

    def _draw_reflected(self, shape: torch.Size, generator: Generator) -> Tensor:
        return self._draw(shape, generator)

    def _bivariate_cdf(
        self, u: Probability, df: Tensor | None, scores: Callable[..., Any]
    ) -> Tensor:
        if self.dim != 2:
            raise NotImplementedError(
                f"{type(self).__name__} has a cdf only for dim 2, got {self.dim}; "
                f"estimate it from draws"
            )
        return bivariate_cdf(u, self.correlation[..., 1, 0], df, scores, self._conditional_cdf)

    def _kendall_tau(self) -> Tensor:
        is_end = self.correlation.abs() == 1  # where asin has no slope
        tau = self.correlation.masked_fill(is_end, 0).asin() * (2 / math.pi)
        return self.correlation.where(is_end, tau)

    def _whiten(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """``scores`` with their correlation removed, and half the log determinant."""
        tril = self._root.tril("correlation").to(scores.dtype)
        return solve_tril(tril, scores), half_log_det(tril)

    def _regression(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The slope of one score's regression on the other, and the scale of the residual."""
        self._root.tril("correlation")  # raises if the matrix is singular
        rho = self.correlation[..., 1, 0].to(like.dtype)
        return rho, ((1 - rho) * (1 + rho)).sqrt()


def correlation_from_tau(tau: TensorLike, placement: Placement, repair: bool) -> Tensor:
    """sin(pi tau / 2), in the working dtype."""
    matrix = as_correlation("tau", tau, placement, validate=True)
    return checked_or_repaired("tau", (matrix * (math.pi / 2)).sin(), repair)
