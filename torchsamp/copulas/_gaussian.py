"""The Gaussian copula."""

import math
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsamp._core.arguments.parameters import TensorLike, place
from torchsamp._core.numerics.roots import half_log_det
from torchsamp._core.random.chunks import WHOLE_ELEMENTS
from torchsamp._core.random.noise import Generator, correlated_normal
from torchsamp.copulas._correlation import as_correlation, checked_or_repaired, made_definite
from torchsamp.copulas._elliptical import EllipticalCopula, correlation_from_tau
from torchsamp.copulas._fitting import as_observations
from torchsamp.copulas._probability import Probability
from torchsamp.special import normal_cdf
from torchsamp.stats import pearson


class GaussianCopula(EllipticalCopula):
    r"""The Gaussian copula: any pattern of correlations, and no tail dependence.

    It is the law of :math:`\Phi(Z)` for :math:`Z \sim N(0, R)`. With :math:`z = \Phi^{-1}(u)`, its
    density is given by `Song (2000) <https://doi.org/10.1111/1467-9469.00191>`__:

    .. math:: c(u) = \det(R)^{-1/2} \exp\left(-\tfrac12 z^\top (R^{-1} - I) z\right)

    Args:
        correlation: R, of shape (..., d, d), or one number for two coordinates. A singular matrix
            has draws but no density.
        validate_args: Whether to check arguments; torch's setting by default.

    Example:
        >>> copula = GaussianCopula(0.5)
        >>> copula.sample((5,)).shape
        torch.Size([5, 2])
        >>> copula.kendall_tau[0, 1], copula.spearman_rho[0, 1]
        (tensor(0.3333), tensor(0.4826))
    """

    arg_constraints = {"correlation": constraints.positive_semidefinite}  # noqa: RUF012
    _batched: ClassVar = {"correlation": 2}
    _chunk_elements = WHOLE_ELEMENTS  # a draw makes few passes, and chunks would add a copy

    def __init__(self, correlation: TensorLike, validate_args: bool | None = None) -> None:
        self._follow(validate_args, correlation=correlation)

    def _build(self, correlation: TensorLike) -> None:
        self._assemble(correlation, place(correlation))

    @classmethod
    def from_kendall_tau(cls, tau: TensorLike, *, repair: bool = False) -> Self:
        r"""The copula with :math:`R = \sin(\pi \tau / 2)`.

        Args:
            tau: A (..., d, d) matrix, or one number for two coordinates.
            repair: Replace an indefinite R by a valid one nearby and warn, instead of raising.
        """
        placement = place(tau)
        return cls(correlation_from_tau(tau, placement, repair).to(placement.dtype))

    @classmethod
    def from_spearman_rho(cls, rho: TensorLike, *, repair: bool = False) -> Self:
        r"""The copula with :math:`R = 2 \sin(\pi \rho / 6)`.

        The arguments are as in `from_kendall_tau`.
        """
        placement = place(rho)
        matrix = as_correlation("rho", rho, placement, validate=True)
        correlation = matrix.where(matrix.abs() == 1, 2 * (matrix * (math.pi / 6)).sin())
        return cls(checked_or_repaired("rho", correlation, repair).to(placement.dtype))

    @classmethod
    def fit(cls, u: TensorLike) -> Self:
        r"""Estimate R as the correlation of the normal scores :math:`\Phi^{-1}(u)`.

        That is as efficient as maximum likelihood in large samples. A nearly singular estimate is
        repaired, with a warning, so that it has a density.

        Args:
            u: Pseudo-observations of shape (..., n, d); leading axes become the batch.
        """
        data, placement = as_observations(u)
        return cls(made_definite(pearson(torch.special.ndtri(data))).to(placement.dtype))

    @property
    def spearman_rho(self) -> Tensor:
        r"""The matrix of Spearman correlations, :math:`(6 / \pi) \arcsin(R / 2)`."""
        law = self._current()
        rho = (law.correlation / 2).asin() * (6 / math.pi)
        return law.correlation.where(law.correlation.abs() == 1, rho).to(law._placement.dtype)

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        # Phi(z) = erfc(-z / sqrt 2) / 2, with the scaling done once, on the root.
        factor = self._root.factor * -math.sqrt(0.5)
        return correlated_normal(factor, shape, generator).erfc_().mul_(0.5)

    def _log_density(self, u: Probability) -> Tensor:
        scores = _scores(u)
        white, log_scale = self._whiten(scores)
        return (scores.square() - white.square()).sum(-1) / 2 - log_scale

    def _joint_cdf(self, u: Probability) -> Tensor:
        return self._bivariate_cdf(u, None, lambda u: (_scores(u), torch.zeros_like(u.lower)))

    def _conditional_cdf(self, v: Probability, u: Probability) -> Probability:
        slope, scale = self._regression(v.lower)
        return normal_probability((_scores(v) - slope * _scores(u)) / scale)

    def _conditional_icdf(self, p: Probability, u: Probability) -> Probability:
        slope, scale = self._regression(p.lower)
        return normal_probability(slope * _scores(u) + scale * _scores(p))

    def _tail_dependence(self) -> tuple[Tensor, Tensor]:
        return self.correlation == 1, self.correlation == 1

    def _entropy(self) -> Tensor:
        return half_log_det(self._root.tril("correlation"))


def normal_probability(scores: Tensor) -> Probability:
    return Probability(normal_cdf(scores), normal_cdf(-scores))


def _scores(u: Probability) -> Tensor:
    is_high = u.lower > 0.5
    scores = torch.special.ndtri(u.upper.where(is_high, u.lower))
    return (-scores).where(is_high, scores)
