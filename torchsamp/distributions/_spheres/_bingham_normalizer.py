"""The Bingham normaliser and its first two derivatives, by one contour integral.

The integral of exp(-sum(gaps x^2)) over the sphere is 2 pi^(d/2) times the inverse Laplace
transform, at 1, of prod(s + gaps)^(-1/2) (Kume and Wood, 2005). The derivatives are written by hand
because those of ``eigh`` are infinite where eigenvalues repeat, as under rotational symmetry.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.numerics.roots import symmetrize
from torchsamp._core.quirks.gradients import first_order_only
from torchsamp.distributions._spheres._bingham_draw import Spectrum

# The contour is a hyperbola through the saddle, tilted left of the vertical by this angle. Whatever
# the gaps, the integrand is bounded for tilts from 0 to pi / 4, so the trapezoid rule converges
# fastest midway, with error exp(-pi^2 / (4 step)).
_TILT = math.pi / 8
_EXTENT = 6
_NODES = {torch.float32: 48, torch.float64: 96}


def log_normalizer(matrix: Tensor, spectrum: Spectrum) -> Tensor:
    """The log integral of exp(x'Ax - largest) over the sphere, with ``largest`` held constant."""
    return _LogNormalizer.apply(matrix, spectrum)


def second_moment(matrix: Tensor, spectrum: Spectrum) -> Tensor:
    """E[x x'], which is the gradient of `log_normalizer`."""
    return _SecondMoment.apply(matrix, spectrum)


class _Contour(NamedTuple):
    log_integral: Tensor  # (...)
    weights: Tensor  # (..., nodes, 1), complex, with real parts that sum to 1
    shifted: Tensor  # (..., nodes, d), s + gaps


def _integrate(spectrum: Spectrum) -> _Contour:
    saddle, dim = spectrum.saddle, spectrum.gaps.shape[-1]
    distances = saddle + spectrum.gaps
    width = (distances.pow(-2).sum(-1, keepdim=True) / 2).rsqrt()
    count = _NODES[saddle.dtype]
    step = _EXTENT / count
    # Midpoints of the upper half; the lower half is its conjugate.
    u = (torch.arange(count, dtype=saddle.dtype, device=saddle.device) + 0.5) * step
    sin, cos = math.sin(_TILT), math.cos(_TILT)
    offsets = width * torch.complex(sin * (1 - u.cosh()), cos * u.sinh())
    speeds = width * torch.complex(cos * u.cosh(), sin * u.sinh())  # ds / (i du)
    log_factors = (offsets[..., None] / distances[..., None, :]).log1p()
    terms = (offsets - log_factors.sum(-1) / 2).exp() * speeds
    total = terms.real.sum(-1, keepdim=True)
    at_saddle = saddle - distances.log().sum(-1, keepdim=True) / 2
    log_integral = at_saddle + (2 * step * total).log() + (dim / 2 - 1) * math.log(math.pi)
    shifted = offsets[..., None] + distances[..., None, :]
    return _Contour(log_integral[..., 0], (terms / total)[..., None], shifted)


class _LogNormalizer(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, spectrum: Spectrum) -> Tensor:
        ctx.save_for_backward(matrix)
        ctx.spectrum = spectrum
        return _integrate(spectrum).log_integral.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (matrix,) = ctx.saved_tensors
        with no_autocast(matrix.device):
            return grad[..., None, None] * second_moment(matrix, ctx.spectrum), None


class _SecondMoment(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, spectrum: Spectrum) -> Tensor:
        _, weights, shifted = _integrate(spectrum)
        moments = (weights / shifted).real.sum(-2) / 2
        ctx.save_for_backward(matrix, spectrum.vectors, weights, shifted, moments)
        return symmetrize((spectrum.vectors * moments[..., None, :]) @ spectrum.vectors.mT)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        matrix, vectors, weights, shifted, moments = ctx.saved_tensors
        with no_autocast(grad.device):
            # In the eigenbasis, pairs[i, j] is E[x_i^2 x_j^2], or a third of it where i = j.
            pairs = ((weights / shifted).mT @ shifted.reciprocal()).real / 4
            rotated = vectors.mT @ symmetrize(grad) @ vectors
            covariance = pairs - moments[..., None] * moments[..., None, :]
            diagonal = (covariance * rotated.diagonal(dim1=-2, dim2=-1)[..., None, :]).sum(-1)
            gradient = vectors @ (2 * pairs * rotated + diagonal.diag_embed()) @ vectors.mT
        return first_order_only("the second moment of Bingham", gradient, matrix), None
