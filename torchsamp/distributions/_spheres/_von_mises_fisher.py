"""The von Mises-Fisher distribution."""

import math
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.distributions import constraints, register_kl

from torchsamp._core.arguments.checks import (
    broadcast_batch,
    check_int,
    check_non_negative,
    check_vector,
)
from torchsamp._core.arguments.parameters import Device, TensorLike, as_parameters, place
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.laws.following import argument
from torchsamp._core.laws.law import Law
from torchsamp._core.random.chunks import WHOLE_ELEMENTS
from torchsamp._core.random.noise import Generator, uniform
from torchsamp.distributions._spheres._geometry import (
    check_unit,
    length,
    log_sphere_area,
    nonzero_normals,
    unit_sphere,
)
from torchsamp.distributions._spheres._polar_angle import draw_angle, mean_versine, versine_law
from torchsamp.special._bessel import bessel_i_ratio, log_bessel_i_normalized

# Draws are reflected from the pole e1 or -e1, chosen by comparing loc's first coordinate with this.
# Any value well above -1 is correct. A seeded draw jumps where the pole changes, and avoiding 0
# keeps that jump away from every coordinate axis.
_POLE_SWITCH = -0.3


class VonMisesFisher(Law):
    r"""The von Mises-Fisher law on unit vectors in :math:`\mathbb{R}^d`.

    .. math:: p(x) = \frac{k^{d / 2 - 1}}{(2 \pi)^{d / 2} \, I_{d / 2 - 1}(k)} \exp(k \, m^\top x)

    The density is with respect to surface area, and I is the modified Bessel function. Draws are
    exact, by the method of `Wood (1994) <https://doi.org/10.1080/03610919408813161>`__. `rsample`
    has unbiased gradients in both parameters: through a reflection for m, and by implicit
    reparameterisation for k. For d = 1 the law has two points and no `rsample`.

    Args:
        loc: The mean direction m, of shape (..., d) and length 1. Its rounding error is normalised
            away, so its gradient is tangent to the sphere.
        concentration: k, of shape (...) and at least 0; 0 gives the uniform law.
        validate_args: Whether to check the parameters and the arguments of `log_prob`.

    Example:
        >>> law = VonMisesFisher([0.0, 0.6, 0.8], 10.0)
        >>> law.rsample((5,)).shape
        torch.Size([5, 3])
        >>> law.mean
        tensor([0.0000, 0.5400, 0.7200])
        >>> torch.distributions.kl_divergence(law, VonMisesFisher.uniform(3))
        tensor(1.9957)
    """

    arg_constraints = {  # noqa: RUF012
        "loc": unit_sphere,
        "concentration": constraints.nonnegative,
    }
    support = unit_sphere
    _batched: ClassVar[dict[str, int]] = {"loc": 1, "concentration": 0}
    _read_at_each_call = ("concentration",)
    _chunk_elements = WHOLE_ELEMENTS  # each chunk pays for its own rejection rounds

    loc: Tensor = argument()
    concentration: Tensor = argument()

    def __init__(
        self, loc: TensorLike, concentration: TensorLike, validate_args: bool | None = None
    ) -> None:
        self._follow(validate_args, loc=loc, concentration=concentration)

    def _build(self, loc: TensorLike, concentration: TensorLike) -> None:
        (loc, concentration), placement = as_parameters(loc=loc, concentration=concentration)
        self._dim = check_vector("loc", loc)
        batch_shape = broadcast_batch(loc=loc.shape[:-1], concentration=concentration.shape)
        if self._validate_args:
            check_unit("loc", loc)
            check_non_negative("concentration", concentration)
        # The private names stay unexpanded, so that work on a shared parameter is done once.
        self.loc = self._loc = loc / length(loc, keepdim=True)
        self.concentration = self._concentration = concentration
        self.has_rsample = self._dim > 1
        self._declare(batch_shape, self._dim, placement)

    @classmethod
    def uniform(cls, dim: int, *, dtype: torch.dtype | None = None, device: Device = None) -> Self:
        """The uniform law on the unit sphere in R^dim, the prior of a hyperspherical VAE."""
        dtype, device = place(dtype=dtype, device=device)
        pole = torch.eye(1, check_int("dim", dim, 1), dtype=dtype, device=device)[0]
        return cls(pole, 0.0)

    def kl_to_uniform(self) -> Tensor:
        """The KL divergence from this law to the uniform one, in nats."""
        law = self._current()
        return law._summary(law._kl_to_uniform, law.batch_shape)

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        loc = self._loc
        if self._dim == 1:
            opposite = uniform(shape, loc, generator) < (-2 * self._concentration).sigmoid()
            return torch.where(opposite[..., None], -loc, loc)
        angle = draw_angle(self._concentration, shape, self._dim, generator)[..., None]
        noise = nonzero_normals(shape + self.event_shape, loc, generator)
        noise[..., 0] = 0
        scale = angle.sin() / length(noise, keepdim=True)
        # The noise is orthogonal to e1. Reflecting it along loc + sign e1 makes it orthogonal to
        # loc.
        sign = torch.where(loc[..., :1] > _POLE_SWITCH, 1, -1)
        overlap = torch.einsum("...i,...i->...", noise, loc)[..., None]
        reflected = scale * overlap / (1 + sign * loc[..., :1])
        draws = (noise * scale).addcmul_(angle.cos() - reflected, loc)
        draws[..., :1].sub_(sign * reflected)
        return draws

    def _log_prob(self, value: Tensor) -> Tensor:
        concentration = self._concentration.to(value.dtype)
        log_normalizer = _log_scaled_normalizer(concentration, self._dim)
        exponent = -concentration * _versine_between(value, self.loc)
        return exponent - log_normalizer - log_sphere_area(self._dim)

    def _kl_to_uniform(self) -> Tensor:
        concentration, (_, versine) = self._concentration, self._mean_cosine_and_versine()
        return -concentration * versine - _log_scaled_normalizer(concentration, self._dim)

    def _entropy(self) -> Tensor:
        return log_sphere_area(self._dim) - self._kl_to_uniform()

    def _mean(self) -> Tensor:
        return _mean_cosine(self._concentration, self._dim)[..., None] * self._loc

    def _mode(self) -> Tensor:
        return self._loc.clone()

    def _variance(self) -> Tensor:
        versines, probabilities = versine_law(self._concentration, self._dim)

        def expectation(values: Tensor) -> Tensor:
            return (values * probabilities).sum(-1, keepdim=True)

        along = expectation((versines - expectation(versines)).square())
        across = expectation(versines * (2 - versines)) / max(self._dim - 1, 1)
        share = self._loc.square()
        return along * share + across * (1 - share)

    def _mean_cosine_and_versine(self) -> tuple[Tensor, Tensor]:
        cosine = _mean_cosine(self._concentration, self._dim)
        return cosine, (1 - cosine).where(
            cosine < 0.5, mean_versine(self._concentration, self._dim)
        )


@register_kl(VonMisesFisher, VonMisesFisher)
def _kl_divergence(p: VonMisesFisher, q: VonMisesFisher) -> Tensor:
    p, q = p._current(), q._current()
    if p._dim != q._dim:
        raise ValueError(f"p and q must have one dimension, got {p._dim} and {q._dim}")
    batch_shape = broadcast_batch(p=p.batch_shape, q=q.batch_shape)
    with no_autocast(p._placement.device):
        cosine, versine = p._mean_cosine_and_versine()
        divergence = (
            (q._concentration - p._concentration) * versine
            + q._concentration * cosine * _versine_between(p._loc, q._loc)
            + _log_scaled_normalizer(q._concentration, q._dim)
            - _log_scaled_normalizer(p._concentration, p._dim)
        )
    dtype = torch.promote_types(p._placement.dtype, q._placement.dtype)
    return divergence.to(dtype).expand(batch_shape)


def _versine_between(first: Tensor, second: Tensor) -> Tensor:
    """1 - first'second for unit vectors, without cancellation when they are close."""
    return (first - second).square().sum(-1) / 2


def _mean_cosine(concentration: Tensor, dim: int) -> Tensor:
    if dim == 1:
        return concentration.tanh()
    return bessel_i_ratio(concentration.new_tensor(dim / 2 - 1), concentration)


def _log_scaled_normalizer(concentration: Tensor, dim: int) -> Tensor:
    """log E[exp(k (cos t - 1))] under the uniform law."""
    if dim == 1:
        return (-2 * concentration).exp().log1p() - math.log(2)
    return log_bessel_i_normalized(concentration.new_tensor(dim / 2 - 1), concentration)
