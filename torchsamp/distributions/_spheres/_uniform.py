"""Uniform draws on a simplex and a sphere, and in a ball and an ellipsoid."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import (
    Shape,
    broadcast_batch,
    check_choice,
    check_finite,
    check_int,
    check_shape,
    check_square,
    check_vector,
)
from torchsamp._core.arguments.parameters import Device, Placement, TensorLike, as_parameters, place
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.numerics.roots import apply_matrix, cholesky
from torchsamp._core.random.chunks import draw_in_chunks
from torchsamp._core.random.noise import Generator, exponential, uniform
from torchsamp.distributions._spheres._geometry import directions

_Draw = Callable[[torch.Size, Placement, Generator], Tensor]


def uniform_simplex(
    dim: int,
    sample_shape: Shape = (),
    *,
    method: str = "exponential",
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    """Uniform draws of ``dim`` non-negative numbers that sum to 1: Dirichlet(1, ..., 1).

    Args:
        dim: The number of coordinates, at least 1.
        sample_shape: The result has shape ``sample_shape + (dim,)``.
        method: ``"exponential"`` divides exponential draws by their sum. ``"spacings"`` takes the
            gaps between sorted uniforms, which is slower and gives an exact 0 where two tie.
        generator: The source of randomness, if not torch's global one.
        dtype: Of the result; torch's default if omitted.
        device: Of the result; torch's default if omitted.

    Example:
        >>> torch.allclose(uniform_simplex(3, (5,)).sum(-1), torch.ones(5))
        True
    """
    methods = {"exponential": _normalized_exponentials, "spacings": _spacings}
    draw = methods[check_choice("method", method, list(methods))]
    return _draw_all(draw, sample_shape, _event(dim), place(dtype=dtype, device=device), generator)


def uniform_sphere(
    dim: int,
    sample_shape: Shape = (),
    *,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    r"""Uniform unit vectors in ``dim`` dimensions.

    A draw is :math:`z / \lVert z \rVert` for a standard normal vector z, as in
    `Muller (1959) <https://doi.org/10.1145/377939.377946>`__.

    Args:
        dim: The number of coordinates, at least 1; 2 gives the circle.
        sample_shape: The result has shape ``sample_shape + (dim,)``.
        generator: The source of randomness, if not torch's global one.
        dtype: Of the result; torch's default if omitted.
        device: Of the result; torch's default if omitted.

    Example:
        >>> torch.allclose(uniform_sphere(3, (5,)).norm(dim=-1), torch.ones(5))
        True
    """
    placement = place(dtype=dtype, device=device)
    return _draw_all(directions, sample_shape, _event(dim), placement, generator)


def uniform_ball(
    dim: int,
    sample_shape: Shape = (),
    *,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    r"""Uniform points in the unit ball in ``dim`` dimensions.

    A draw is a uniform direction times :math:`U^{1 / \mathrm{dim}}`, for U uniform on (0, 1).

    Args:
        dim: The number of coordinates, at least 1.
        sample_shape: The result has shape ``sample_shape + (dim,)``.
        generator: The source of randomness, if not torch's global one.
        dtype: Of the result; torch's default if omitted.
        device: Of the result; torch's default if omitted.

    Example:
        >>> uniform_ball(3, (5,)).shape
        torch.Size([5, 3])
    """
    placement = place(dtype=dtype, device=device)
    return _draw_all(_ball, sample_shape, _event(dim), placement, generator)


def uniform_ellipsoid(
    loc: TensorLike,
    shape_matrix: TensorLike,
    sample_shape: Shape = (),
    *,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    r"""Uniform points in a solid ellipsoid, with pathwise gradients.

    .. math:: (x - m)^\top S^{-1} (x - m) \le 1

    The squared semi-axes are the eigenvalues of S, and the covariance is :math:`S / (d + 2)`.

    Args:
        loc: The centre m, of shape (..., d).
        shape_matrix: The positive definite S, of shape (..., d, d).
        sample_shape: The result has shape ``sample_shape + batch_shape + (d,)``.
        generator: The source of randomness, if not torch's global one.
        dtype: Of the result; the parameters' if omitted.
        device: Of the result; the parameters' if omitted.

    Example:
        >>> uniform_ellipsoid([1.0, 2.0], [[4.0, 1.0], [1.0, 1.0]], (5,)).shape
        torch.Size([5, 2])
    """
    (center, matrix), placement = as_parameters(
        loc=loc, shape_matrix=shape_matrix, dtype=dtype, device=device
    )
    dim = check_square("shape_matrix", matrix, check_vector("loc", center))
    batch = broadcast_batch(loc=center.shape[:-1], shape_matrix=matrix.shape[:-2])
    check_finite("loc", center)
    with no_autocast(placement.device):
        tril = cholesky("shape_matrix", matrix)

    def draw(shape: torch.Size, like: Placement, generator: Generator) -> Tensor:
        return center + apply_matrix(tril, _ball(shape, like, generator))

    return _draw_all(draw, sample_shape, batch + _event(dim), placement, generator)


def _event(dim: int) -> torch.Size:
    return torch.Size([check_int("dim", dim, 1)])


def _draw_all(
    draw: _Draw,
    sample_shape: Shape,
    draw_shape: torch.Size,
    placement: Placement,
    generator: Generator,
) -> Tensor:
    def chunk(shape: torch.Size, generator: Generator) -> Tensor:
        return draw(shape + draw_shape, placement, generator).to(placement.dtype)

    with no_autocast(placement.device):
        shape = check_shape(sample_shape)
        return draw_in_chunks(chunk, shape, draw_shape.numel(), placement.device, generator)


def _normalized_exponentials(shape: torch.Size, like: Placement, generator: Generator) -> Tensor:
    draws = exponential(shape, like, generator)
    return draws.div_(draws.sum(-1, keepdim=True))


def _spacings(shape: torch.Size, like: Placement, generator: Generator) -> Tensor:
    cuts = uniform((*shape[:-1], shape[-1] - 1), like, generator).sort().values
    start = cuts.new_zeros(*shape[:-1], 1)
    return cuts.diff(prepend=start, append=start + 1)


def _ball(shape: torch.Size, like: Placement, generator: Generator) -> Tensor:
    radius = uniform((*shape[:-1], 1), like, generator).log_().div_(shape[-1]).exp_()
    return directions(shape, like, generator).mul_(radius)
