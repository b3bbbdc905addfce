"""Spherical and elliptical laws, built from the law of their radius."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, transform_to

from torchsamp._core.arguments.checks import (
    broadcast_batch,
    check_finite,
    check_int,
    check_square,
    check_values,
    check_vector,
)
from torchsamp._core.arguments.parameters import TensorLike, place
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.laws.following import argument
from torchsamp._core.laws.foreign import draw_from, tensors_of
from torchsamp._core.laws.law import Law
from torchsamp._core.numerics.roots import apply_matrix, cholesky, half_log_det, solve_tril
from torchsamp._core.quirks.eager import can_read
from torchsamp._core.random.noise import Generator
from torchsamp.distributions._spheres._geometry import directions, length, log_sphere_area

_ROUNDING_STEPS = 16  # how far, in eps, rounding may carry a draw's length past a bound


class _Radial(Law):
    """R U, for a radius R and an independent uniform direction U."""

    radius: Distribution = argument()
    support = constraints.real_vector
    _calls_other_laws = True

    @property
    def has_rsample(self) -> bool:  # type: ignore[override]
        return self.radius.has_rsample

    def _expand_parameters(self) -> None:
        super()._expand_parameters()
        if self.radius.batch_shape != self.batch_shape:  # a user's own law may have no expand
            self.__dict__["radius"] = self.radius.expand(self.batch_shape)

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        sample_shape = shape[: len(shape) - len(self.batch_shape)]
        radius = draw_from(self.radius, sample_shape, generator, pathwise=self.has_rsample)
        radius = self._placement.tensor("radius", radius)
        if self._validate_args:  # a transformed law does not declare its true support
            check_values("each draw of radius", radius, radius >= 0, "non-negative")
        return radius[..., None] * directions(shape + self.event_shape, radius, generator)

    def _log_prob(self, value: Tensor) -> Tensor:
        dim, support = self.event_shape[0], self.radius.support
        if support is None or support.is_discrete:
            raise NotImplementedError("log_prob needs a radius with a continuous support")
        info = torch.finfo(value.dtype)
        unit = value.detach().abs().amax(-1).clamp(1, info.max)  # so that no square overflows
        # At radius 0 both terms of the log density may be infinite. A tiny radius gives the limit
        # of their sum.
        radius = (unit * length(value / unit[..., None])).clamp(min=math.sqrt(info.tiny))
        radius = _round_into(support, radius)
        inside = support.check(radius) & radius.isfinite()
        if not (can_read(inside) and inside.all()):
            radius = radius.where(inside, transform_to(support)(torch.zeros_like(radius)))
        log_prob = self.radius.log_prob(radius) - (dim - 1) * radius.log() - log_sphere_area(dim)
        return log_prob.where(inside, -math.inf)

    def _mean(self) -> Tensor:
        radius = self._placement.tensor("radius", self.radius.mean)[..., None]
        return torch.zeros_like(radius).where(radius.isfinite(), math.nan)

    def _variance(self) -> Tensor:
        mean_square = self.radius.variance + self.radius.mean.square()
        return mean_square[..., None] / self.event_shape[0]


class Spherical(_Radial):
    r"""The rotation-invariant law in :math:`\mathbb{R}^d` whose length follows ``radius``.

    .. math:: p(x) = \frac{f(\lVert x \rVert)}{A_d \, \lVert x \rVert^{d - 1}}

    Here f is the radius's density and :math:`A_d` the area of the unit sphere. So
    :math:`p(x) \propto g(\lVert x \rVert)` needs :math:`f(r) \propto r^{d - 1} g(r)`: Gamma(d, 1)
    gives :math:`e^{-\lVert x \rVert}`, and Beta(d + k, 1) gives :math:`\lVert x \rVert^k` on the
    unit ball. See `Fang, Kotz and Ng (1990) <https://doi.org/10.1201/9781351077040>`__.

    Args:
        radius: Any scalar distribution of non-negative numbers. It sets the batch shape, dtype and
            device, and whether there is an `rsample`.
        dim: The number of coordinates d.
        validate_args: Whether to check arguments and the radius's draws.

    Example:
        >>> law = Spherical(torch.distributions.Gamma(3.0, 1.0), 3)  # exp(-|x|) / (8 pi)
        >>> law.log_prob([0.0, 0.0, 2.0])
        tensor(-5.2242)
    """

    arg_constraints = {}  # noqa: RUF012

    def __init__(self, radius: Distribution, dim: int, validate_args: bool | None = None) -> None:
        self._follow(validate_args, radius=radius, dim=dim)

    def _build(self, radius: Distribution, dim: int) -> None:
        self.radius = _check_radius(radius)
        placement = place(*tensors_of(radius))
        self._declare(radius.batch_shape, check_int("dim", dim, 1), placement)

    @argument
    def dim(self) -> int:
        """The number of coordinates."""
        return self.event_shape[0]

    def __repr__(self) -> str:
        return f"{type(self).__name__}(radius: {self.radius}, dim: {self.event_shape[0]})"


class Elliptical(_Radial):
    r"""An affine image of the `Spherical` law with the given radius R.

    .. math:: x = m + R L u, \qquad L L^\top = S

    Here u is a uniform unit vector. The Mahalanobis distance
    :math:`\sqrt{(x - m)^\top S^{-1} (x - m)}` follows ``radius``, and the covariance is
    :math:`S \, E[R^2] / d`. A chi radius with d degrees of freedom gives the normal law.

    Args:
        radius: Any scalar distribution of non-negative numbers. There is an `rsample` if it has
            one.
        loc: The centre m, of shape (..., d).
        shape_matrix: The positive definite S, of shape (..., d, d).
        validate_args: Whether to check arguments and the radius's draws.

    Example:
        >>> radius = torch.distributions.Gamma(2.0, 1.0)
        >>> Elliptical(radius, [1.0, 2.0], [[4.0, 1.0], [1.0, 1.0]]).variance
        tensor([12.,  3.])
    """

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.real_vector,
        "shape_matrix": constraints.positive_definite,
    }
    _batched: ClassVar[dict[str, int]] = {"loc": 1, "shape_matrix": 2}
    _read_at_each_call = ("loc",)

    loc: Tensor = argument()
    shape_matrix: Tensor = argument()

    def __init__(
        self,
        radius: Distribution,
        loc: TensorLike,
        shape_matrix: TensorLike,
        validate_args: bool | None = None,
    ) -> None:
        self._follow(validate_args, radius=radius, loc=loc, shape_matrix=shape_matrix)

    def _build(self, radius: Distribution, loc: TensorLike, shape_matrix: TensorLike) -> None:
        self.radius = _check_radius(radius)
        placement = place(loc, shape_matrix, *tensors_of(radius))
        self.loc = placement.tensor("loc", loc)
        self.shape_matrix = placement.tensor("shape_matrix", shape_matrix)
        dim = check_square("shape_matrix", self.shape_matrix, check_vector("loc", self.loc))
        batch_shape = broadcast_batch(
            radius=radius.batch_shape,
            loc=self.loc.shape[:-1],
            shape_matrix=self.shape_matrix.shape[:-2],
        )
        validate = self._validate_args
        if validate:
            check_finite("loc", self.loc)
        with no_autocast(placement.device):
            self._tril = cholesky("shape_matrix", self.shape_matrix, validate=validate)
        self._declare(batch_shape, dim, placement)

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        return self.loc + apply_matrix(self._tril, super()._draw(shape, generator))

    def _log_prob(self, value: Tensor) -> Tensor:
        tril = self._tril.to(value.dtype)
        return super()._log_prob(solve_tril(tril, value - self.loc)) - half_log_det(tril)

    def _mean(self) -> Tensor:
        return self.loc + super()._mean()

    def _variance(self) -> Tensor:
        return super()._variance() * self.shape_matrix.diagonal(dim1=-2, dim2=-1)


def _check_radius(radius: Any) -> Distribution:
    if not isinstance(radius, Distribution):
        raise TypeError(f"radius must be a torch Distribution, got {radius!r:.80}")
    if radius.event_shape:
        raise ValueError(f"radius must be scalar, got event shape {tuple(radius.event_shape)}")
    return radius


def _round_into(support: constraints.Constraint, radius: Tensor) -> Tensor:
    """Move lengths within rounding of a bound to just inside it, keeping their gradient."""
    eps = torch.finfo(radius.dtype).eps
    for name, inward in (("lower_bound", 1), ("upper_bound", -1)):
        bound = getattr(support, name, None)
        if bound is not None:
            shift = (bound * (1 + inward * eps) - radius).detach()
            crossed = (inward * shift > 0) & (shift.abs() < _ROUNDING_STEPS * eps * radius)
            radius = radius + shift.where(crossed, 0)
    return radius
