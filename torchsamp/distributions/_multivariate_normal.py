"""The multivariate normal distribution."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsamp._core.arguments.checks import (
    broadcast_batch,
    check_finite,
    check_one_of,
    check_square,
    check_vector,
)
from torchsamp._core.arguments.parameters import Placement, TensorLike, as_parameters
from torchsamp._core.arguments.precision import added, no_autocast
from torchsamp._core.laws.following import argument
from torchsamp._core.numerics import roots
from torchsamp._core.random.noise import Generator, correlated_normal, normal
from torchsamp.distributions._located import Indices, Located


class MultivariateNormal(Located, torch.distributions.MultivariateNormal):
    r"""The normal law on vectors, with mean :math:`\mu` and covariance :math:`\Sigma`.

    .. math:: x = \mu + A z, \qquad z \sim N(0, I), \qquad A A^\top = \Sigma

    Adds to torch's class `marginal`, `condition` and singular covariances. A is the Cholesky factor
    or, where that does not exist, a root from the eigendecomposition; no jitter is added. A
    singular law has no density, so its ``log_prob``, ``entropy``, ``scale_tril``,
    ``precision_matrix`` and KL divergences raise ``ValueError``.

    Args:
        loc: The mean, of shape (..., d).
        covariance_matrix: Positive semidefinite, of shape (..., d, d). Give exactly one matrix.
        precision_matrix: The inverse covariance, positive definite.
        scale_tril: The covariance's Cholesky factor, with a positive diagonal.
        validate_args: Whether to check parameters and values; torch's default if ``None``.

    Example:
        >>> law = ts.distributions.MultivariateNormal([0.0, 0.0], [[1.0, 0.6], [0.6, 1.0]])
        >>> given = law.condition([0], [2.0])
        >>> given.mean, given.variance
        (tensor([1.2000]), tensor([0.6400]))
    """

    arg_constraints = {  # noqa: RUF012
        **torch.distributions.MultivariateNormal.arg_constraints,
        "covariance_matrix": constraints.positive_semidefinite,
    }
    _batched = {"loc": 1, "covariance_matrix": 2, "precision_matrix": 2, "scale_tril": 2}  # noqa: RUF012
    _read_at_each_call = ("loc",)
    _alternatives = ("covariance_matrix", "precision_matrix", "scale_tril")

    def __init__(
        self,
        loc: TensorLike,
        covariance_matrix: TensorLike | None = None,
        precision_matrix: TensorLike | None = None,
        scale_tril: TensorLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._follow(
            validate_args,
            loc=loc,
            covariance_matrix=covariance_matrix,
            precision_matrix=precision_matrix,
            scale_tril=scale_tril,
        )

    def _build(
        self,
        loc: TensorLike,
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
        (loc, matrix), placement = as_parameters(loc=loc, **{name: matrices[name]})
        check_square(name, matrix, check_vector("loc", loc))
        broadcast_batch(loc=loc.shape[:-1], **{name: matrix.shape[:-2]})
        if validate:
            check_finite("loc", loc)
        with no_autocast(placement.device):
            if name == "covariance_matrix":
                root = roots.matrix_root(name, matrix, validate=validate)
            elif name == "precision_matrix":
                root = roots.Root(roots.inverse_cholesky(name, matrix, validate=validate), True)
            else:
                root = roots.Root(roots.given_tril(name, matrix, validate=validate), True)
        setattr(self, name, matrix)
        self._assemble(loc, root, placement)

    def marginal(self, indices: Indices) -> "MultivariateNormal":
        """The law of the coordinates ``indices``, in that order."""
        law = self._current()
        return law._with(*law._marginal(indices))

    def condition(self, indices: Indices, values: TensorLike) -> "MultivariateNormal":
        """The law of the other coordinates, in their order, given ``x[..., indices] == values``.

        Args:
            indices: The k observed coordinates.
            values: Their values, of shape (..., k). The leading axes broadcast with the batch.
        """
        law = self._current()
        conditional = law._condition(indices, values)
        return law._with(conditional.loc, conditional.root)

    @argument
    def covariance_matrix(self) -> Tensor:
        """The covariance, of shape ``batch_shape + (d, d)``."""
        return self._matrix()

    @argument
    def precision_matrix(self) -> Tensor:
        """The inverse of the covariance."""
        inverse = torch.cholesky_inverse(self._unbroadcasted_scale_tril)
        return inverse.expand(self.batch_shape + self.event_shape * 2)

    @argument
    def scale_tril(self) -> Tensor:
        """The covariance's Cholesky factor."""
        return self._unbroadcasted_scale_tril.expand(self.batch_shape + self.event_shape * 2)

    @property
    def _unbroadcasted_scale_tril(self) -> Tensor:  # type: ignore[override]
        """What torch's entropy, lazy matrices and KL formulas read."""
        return self._current()._root.tril("covariance_matrix")

    def _assemble(self, loc: Tensor, root: roots.Root, placement: Placement) -> None:
        self.loc, self._root = loc, root
        batch = broadcast_batch(loc=loc.shape[:-1], matrix=root.factor.shape[:-2])
        self._declare(batch, loc.shape[-1], placement)

    def _with(self, loc: Tensor, root: roots.Root) -> "MultivariateNormal":
        new = MultivariateNormal.__new__(MultivariateNormal)
        new._validate_args = self._validate_args
        new._assemble(loc, root, self._placement)
        return new._unfollowed()

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        if not shape:
            factor = self._root.factor
            return torch.addmv(self.loc, factor, normal(self._event_shape, factor, generator))
        return added(correlated_normal(self._root.factor, shape, generator), self.loc)

    def _log_prob(self, value: Tensor) -> Tensor:
        tril = self._unbroadcasted_scale_tril.to(value.dtype)
        squared_distance = roots.solve_tril(tril, value - self.loc).square().sum(-1)
        constant = self.event_shape[0] * math.log(2 * math.pi)
        result = -(squared_distance + constant) / 2 - roots.half_log_det(tril)
        return self._vanish_at_infinity(result, value)

    def _variance(self) -> Tensor:
        return self._root.factor.square().sum(-1)
