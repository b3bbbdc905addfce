"""The Bingham distribution."""

from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsamp._core.arguments.checks import check_square
from torchsamp._core.arguments.parameters import TensorLike, as_parameters
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.laws.following import argument
from torchsamp._core.laws.law import Law
from torchsamp._core.numerics.roots import apply_matrix, check_symmetric, symmetrize
from torchsamp._core.random.noise import Generator
from torchsamp.distributions._spheres._bingham_draw import decompose, draw_from_spectrum
from torchsamp.distributions._spheres._bingham_normalizer import log_normalizer, second_moment
from torchsamp.distributions._spheres._geometry import unit_sphere


class Bingham(Law):
    r"""The Bingham law on unit vectors in :math:`\mathbb{R}^d`.

    .. math:: p(x) \propto \exp(x^\top A x)

    It models axes, since x and -x are equally likely. Adding a multiple of the identity to A
    changes nothing. Draws are exact and have no pathwise gradient: they come by rejection from an
    angular Gaussian, as in
    `Kent, Ganeiber and Mardia (2018) <https://doi.org/10.1080/10618600.2017.1390468>`__. `log_prob`
    is normalised with respect to surface area and twice differentiable in A, also where eigenvalues
    repeat.

    Args:
        matrix: The symmetric A, of shape (..., d, d), with eigenvalues of any sign. Draws gather
            around the eigenvector of the largest.
        validate_args: Whether to check the matrix and the arguments of `log_prob`.

    Example:
        >>> law = Bingham(torch.diag(torch.tensor([5.0, 0.0, 0.0])))
        >>> law.sample((4,)).shape
        torch.Size([4, 3])
        >>> law.variance
        tensor([0.7643, 0.1179, 0.1179])
    """

    arg_constraints = {"matrix": constraints.symmetric}  # noqa: RUF012
    support = unit_sphere
    _batched: ClassVar[dict[str, int]] = {"matrix": 2}

    matrix: Tensor = argument()

    def __init__(self, matrix: TensorLike, validate_args: bool | None = None) -> None:
        self._follow(validate_args, matrix=matrix)

    def _build(self, matrix: TensorLike) -> None:
        (matrix,), placement = as_parameters(matrix=matrix)
        dim = check_square("matrix", matrix)
        if self._validate_args:
            check_symmetric("matrix", matrix)
        self.matrix = symmetrize(matrix)
        with no_autocast(placement.device):
            self._spectrum = decompose(self.matrix)
        # Shift the largest eigenvalue to 0, so that the exponent is near 0 wherever the mass lies.
        self._shifted = self.matrix - self._spectrum.largest.expand(matrix.shape[:-1]).diag_embed()
        self._declare(matrix.shape[:-2], dim, placement)

    @property
    def covariance_matrix(self) -> Tensor:
        r"""The second moments :math:`E[x x^\top]`, which are the covariance since the mean is 0."""
        law = self._current()
        return law._summary(law._second_moment, law.matrix.shape)

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        return draw_from_spectrum(self._spectrum, shape, generator)

    def _log_prob(self, value: Tensor) -> Tensor:
        exponent = (value * apply_matrix(self._shifted.to(value.dtype), value)).sum(-1)
        return exponent - log_normalizer(self._shifted, self._spectrum).expand(self.batch_shape)

    def _entropy(self) -> Tensor:
        mean_exponent = (self._shifted * self._second_moment()).sum((-2, -1))
        return log_normalizer(self._shifted, self._spectrum) - mean_exponent

    def _mean(self) -> Tensor:
        return self.matrix.new_zeros(())

    def _variance(self) -> Tensor:
        return self._second_moment().diagonal(dim1=-2, dim2=-1)

    def _mode(self) -> Tensor:
        return self._spectrum.vectors[..., -1].clone()

    def _second_moment(self) -> Tensor:
        return second_moment(self._shifted, self._spectrum)
