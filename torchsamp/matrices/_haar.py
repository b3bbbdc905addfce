"""Uniform (Haar) draws of orthogonal and unitary matrices, and of orthonormal frames."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import Shape, check_choice, check_int, check_shape
from torchsamp._core.arguments.parameters import Device, Placement, place
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.quirks.devices import is_apple
from torchsamp._core.quirks.eager import is_traced
from torchsamp._core.random.chunks import SMALL_ELEMENTS, draw_in_chunks
from torchsamp._core.random.noise import Generator
from torchsamp.matrices._frames import across_batch, by_panels, by_plain_qr, by_qr, by_reflections

_CHUNK_ELEMENTS = 1 << 20


def orthogonal(
    n: int,
    sample_shape: Shape = (),
    *,
    method: str = "auto",
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    r"""Uniform draws from O(n), the real n x n matrices with :math:`Q^\top Q = I`.

    This is the Haar law, the only one that every fixed rotation or reflection leaves unchanged.
    Draws are products of random Householder reflections, as in
    `Stewart (1980) <https://doi.org/10.1137/0717034>`__. The Q that ``torch.linalg.qr`` gives for a
    Gaussian matrix is not uniform until its signs are corrected; see
    `Mezzadri (2007) <https://arxiv.org/abs/math-ph/0609050>`__.

    Args:
        n: The size, at least 1.
        sample_shape: The leading axes of the result.
        method: "qr" is the sign-corrected QR of a Gaussian matrix. "auto" takes the fastest route
            to the same law.
        generator: The source of randomness; torch's global one by default.
        dtype: A floating-point dtype; torch's default one by default.
        device: Where to draw; torch's default device by default.

    Example:
        >>> q = ts.matrices.orthogonal(3, (1000,))
        >>> torch.allclose(q.mT @ q, torch.eye(3), atol=1e-5)
        True
    """
    n = check_int("n", n, 1)
    return _draw(n, n, sample_shape, method, generator, place(dtype=dtype, device=device))


def special_orthogonal(
    n: int,
    sample_shape: Shape = (),
    *,
    method: str = "auto",
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    """Uniform draws from SO(n), the rotations: orthogonal matrices with determinant 1.

    The arguments are those of `orthogonal`. The determinant's sign is read off the reflections, so
    it costs no further factorisation.

    Example:
        >>> torch.linalg.det(ts.matrices.special_orthogonal(3, (4,))).round()
        tensor([1., 1., 1., 1.])
    """
    n, placement = check_int("n", n, 1), place(dtype=dtype, device=device)
    return _draw(n, n, sample_shape, method, generator, placement, special=True)


def unitary(
    n: int,
    sample_shape: Shape = (),
    *,
    method: str = "auto",
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    """Uniform draws from U(n), the complex n x n matrices with :math:`U^H U = I`.

    The arguments are those of `orthogonal`, except that ``dtype`` is a complex dtype or the
    matching real one: float64 gives complex128, and narrower real dtypes give complex64.

    Example:
        >>> ts.matrices.unitary(3, (5,), dtype=torch.float64).dtype
        torch.complex128
    """
    n = check_int("n", n, 1)
    if isinstance(dtype, torch.dtype) and dtype.is_complex:
        placement = Placement(dtype, place(device=device).device)
    elif dtype is None or (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
        real = place(dtype=dtype, device=device)
        is_wide = real.working == torch.float64
        placement = Placement(torch.complex128 if is_wide else torch.complex64, real.device)
    else:
        raise TypeError(f"dtype must be a complex or floating-point torch.dtype, got {dtype!r}")
    return _draw(n, n, sample_shape, method, generator, placement)


def stiefel(
    n: int,
    k: int,
    sample_shape: Shape = (),
    *,
    method: str = "auto",
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    r"""Uniform draws from the Stiefel manifold, the real n x k matrices with :math:`Q^\top Q = I`.

    They have the law of the first ``k`` columns of `orthogonal`, for k from 1 to n, and take
    O(n k^2) time and O(n k) memory. The other arguments are those of `orthogonal`.

    Example:
        >>> ts.matrices.stiefel(100_000, 2).shape
        torch.Size([100000, 2])
    """
    n = check_int("n", n, 1)
    k = check_int("k", k, 1, n)
    return _draw(n, k, sample_shape, method, generator, place(dtype=dtype, device=device))


def _draw(
    n: int,
    k: int,
    sample_shape: Shape,
    method: str,
    generator: Generator,
    placement: Placement,
    special: bool = False,
) -> Tensor:
    shape, device = check_shape(sample_shape), placement.device
    check_choice("method", method, ("auto", "qr"))
    like = Placement(placement.working, device)

    def chunk(shape: torch.Size, generator: Generator) -> Tensor:
        count = shape.numel()
        choose = _fastest_route if device.type == "cpu" else _batched_route
        route = by_qr if method == "qr" else choose(count, n, k, like)
        if route is by_qr or len(shape) == 1:
            frames = route(shape, n, k, special, like, generator)
        else:
            frames = route(torch.Size([count]), n, k, special, like, generator).view(*shape, n, k)
        return frames if frames.dtype == placement.dtype else frames.to(placement.dtype)

    with no_autocast(device):
        if is_traced():
            return by_plain_qr(shape, n, k, special, like, generator).to(placement.dtype)
        if shape.numel() * n * k <= SMALL_ELEMENTS:
            return chunk(shape, generator).contiguous()
        return draw_in_chunks(chunk, shape, n * k, device, generator, _CHUNK_ELEMENTS).contiguous()


def _fastest_route(count: int, n: int, k: int, like: Placement) -> Callable[..., Tensor]:
    """The thresholds are where the routes' times cross on a CPU."""
    if count * (n * k + 16) < 6000:
        return by_qr  # the fewest launches
    if k <= 16 and n * k <= 256 and count >= 100 * k:
        return across_batch
    if (k > 32 or n >= 12 * k) and count * n * k >= 1 << 17 and _has_exact_products(like.device):
        return by_panels
    return by_reflections


def _batched_route(count: int, n: int, k: int, like: Placement) -> Callable[..., Tensor]:
    """For accelerators, where ``householder_product`` is one call of the solver for each matrix."""
    if count <= 1 and not is_apple(like.device):
        return by_qr
    if k <= 4 and n <= 16:
        return across_batch
    if is_apple(like.device):  # whose products are exact, and whose triangular solve is real
        return by_qr if like.dtype.is_complex else by_panels
    return by_panels if _has_exact_products(like.device) else _by_panels_in_float64


def _by_panels_in_float64(
    shape: torch.Size, n: int, k: int, special: bool, like: Placement, generator: Generator
) -> Tensor:
    """`by_panels` in float64, where TF32 does not round the products."""
    wide = Placement(torch.promote_types(like.dtype, torch.float64), like.device)
    return by_panels(shape, n, k, special, wide, generator)


def _has_exact_products(device: torch.device) -> bool:
    """False where ``set_float32_matmul_precision`` may let matrix products round their inputs."""
    backends = {"cpu": [torch.backends.mkldnn], "cuda": [torch.backends.cuda]}
    return all(
        getattr(getattr(each, "matmul", None), "fp32_precision", None) in ("none", "ieee")
        for each in backends.get(device.type, [torch.backends.mkldnn, torch.backends.cuda])
    )
