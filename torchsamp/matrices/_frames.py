"""Routes to uniform n x k matrices with orthonormal columns, real or complex.

Each returns ``shape + (n, k)``, with any strides; all but the two by QR need a one-axis ``shape``.
``special`` asks for determinant 1, of real square matrices. Every route multiplies Householder
reflections, which are orthogonal whatever was drawn.
"""

import torch
from torch import Tensor

from torchsamp._core.arguments.parameters import Placement
from torchsamp._core.quirks.devices import is_apple
from torchsamp._core.random.noise import Generator, normal

# Added to each vector's first entry, so that an all-zero draw still has a direction. It is below
# the rounding of any other draw, and its square is a normal float32.
_NUDGE = 1e-18


def by_qr(
    shape: torch.Size, n: int, k: int, special: bool, like: Placement, generator: Generator
) -> Tensor:
    """The QR factor of a Gaussian matrix for which R has a positive diagonal (Mezzadri, 2007)."""
    packed, scales = torch.geqrf(_to_factorize((*shape, n, k), like, generator))
    # LAPACK's R has a real diagonal, also for complex input.
    diagonal = packed.diagonal(0, -2, -1)
    signs = _signs(diagonal.real if like.dtype.is_complex else diagonal)
    if special:  # a scale of 0 stands for the identity, any other for a reflection
        signs[..., -1].mul_(signs.where(scales == 0, -signs).prod(-1))
    frames = _assemble(packed, scales, signs)
    return frames.to(like.device) if is_apple(like.device) else frames


def by_plain_qr(
    shape: torch.Size, n: int, k: int, special: bool, like: Placement, generator: Generator
) -> Tensor:
    """`by_qr`, using only operations that vmap and the compiler support."""
    frames, triangle = torch.linalg.qr(_to_factorize((*shape, n, k), like, generator))
    frames = frames * torch.where(triangle.diagonal(0, -2, -1).real < 0, -1, 1).unsqueeze(-2)
    if special:
        signs = torch.linalg.slogdet(frames).sign[..., None, None]
        frames = torch.cat([frames[..., :-1], frames[..., -1:] * signs], -1)
    return frames.to(like.device)


def by_reflections(
    shape: torch.Size, n: int, k: int, special: bool, like: Placement, generator: Generator
) -> Tensor:
    """Draws the reflections that QR would find, which are independent (Stewart, 1980)."""
    vectors = _gaussian_trapezoid(shape[0], k, n, like, generator)
    heads = vectors.diagonal(0, 1, 2)
    phases, lengths = _phases(heads), _row_lengths(vectors)
    pivots = heads.abs().add_(lengths)
    vectors *= (phases.conj() / pivots).unsqueeze(2)
    if special:
        phases[:, -1] *= phases.prod(1)
    return _assemble(vectors.mT, pivots.div_(lengths).to(vectors.dtype), phases.neg_())


def by_panels(
    shape: torch.Size, n: int, k: int, special: bool, like: Placement, generator: Generator
) -> Tensor:
    """`by_reflections` in batched matrix products, which outrun LAPACK's loop over the batch.

    The reflections along the rows of V multiply to I - V' S^-1 V, where S is the lower triangle of
    V V' with its diagonal halved (Joffrain et al., 2006). Panels of rows go from last to first.
    """
    width = 16 if k <= 64 else 32 if k <= 192 else 64 if k <= 512 else 128
    built: Tensor | None = None
    determinants: Tensor | None = None
    for start in reversed(range(0, k, width)):
        size = min(width, k - start)
        vectors = _gaussian((shape[0], size, n - start), like, generator)
        corner = vectors[:, :, :size].triu_()
        heads = corner.diagonal(0, 1, 2)
        phases, lengths = _phases(heads), _row_lengths(vectors)
        heads.addcmul_(phases, lengths)
        if special:
            determinants = phases.prod(1) * (1 if determinants is None else determinants)
            if start == 0:
                phases[:, 0] *= determinants
        gram = vectors @ vectors.mH
        # The diagonal is computed directly. In the product, a long row's large first entry would
        # swamp the terms added after it.
        gram.diagonal(0, 1, 2).copy_(heads.abs().mul_(lengths))
        identity = torch.eye(size, dtype=like.dtype, device=like.device)
        inverse = torch.linalg.solve_triangular(gram, identity.neg_(), upper=False)
        # The rows to reflect are those of block_diag(diag(-phases), built).
        overlaps = corner.mH * phases.neg_().unsqueeze(2)
        if built is not None:
            overlaps = torch.cat([overlaps, built @ vectors[:, :, size:].mH], 1)
        rows = overlaps @ inverse @ vectors
        rows.diagonal(0, 1, 2)[:, :size].add_(phases)
        if built is not None:
            rows[:, size:, size:].add_(built)
        built = rows
    return rows if n == k else rows.mT


def across_batch(
    shape: torch.Size, n: int, k: int, special: bool, like: Placement, generator: Generator
) -> Tensor:
    """`by_reflections` with the batch as the last axis, for matrices too small for LAPACK.

    Working back from the last column, each step draws a unit vector one entry longer than before,
    and reflects the columns built so far into its orthogonal complement.
    """
    count, lengths = shape[0], range(n - k + 1, n + 1)
    noise = _gaussian((sum(lengths), count), like, generator)
    frames = noise.new_empty(n, k, count)
    determinants = noise.new_ones(count) if special else None
    for column, vector in zip(reversed(range(k)), noise.split(list(lengths)), strict=True):
        phases = _phases(vector[0])
        if determinants is not None:
            determinants *= phases
        squares = _as_real(vector).square().sum(0)
        unit = frames[column:, column]
        if vector.is_complex():
            torch.mul(vector, (squares[:, 0] + squares[:, 1]).rsqrt_(), out=unit)
        else:
            torch.div(vector, squares.sqrt_(), out=unit)
        if column < k - 1:
            built, tail = frames[column + 1 :, column + 1 :], unit[1:, None]
            overlaps = _contract(tail.conj().resolve_conj(), built)
            torch.mul(overlaps, -phases, out=frames[column, column + 1 :])
            overlaps *= (unit[0] * phases.conj()).real.add(1).reciprocal_()
            built.addcmul_(tail, overlaps, value=-1)
    if determinants is not None:
        frames[:, -1] *= determinants
    return frames.view(n * k, count).T.view(count, n, k)


def _assemble(vectors: Tensor, scales: Tensor, phases: Tensor) -> Tensor:
    frames = torch.linalg.householder_product(vectors, scales).mul_(phases.unsqueeze(-2))
    # A square matrix has the law of its transpose, which is the contiguous one.
    return frames.mT if vectors.size(-2) == vectors.size(-1) else frames


def _contract(weights: Tensor, rows: Tensor) -> Tensor:
    """``(weights * rows).sum(0)``. Large rows on the CPU are looped over, to save a temporary."""
    if not rows.is_cpu or rows[0].numel() < 1 << 13:
        return (weights * rows).sum(0)
    total = weights[0] * rows[0]
    for weight, row in zip(weights[1:], rows[1:], strict=True):
        total.addcmul_(weight, row)
    return total


def _gaussian(shape: tuple[int, ...], like: Placement, generator: Generator) -> Tensor:
    if not like.dtype.is_complex:
        return normal(shape, like, generator)
    parts = Placement(torch.empty(0, dtype=like.dtype).real.dtype, like.device)
    return torch.view_as_complex(normal((*shape, 2), parts, generator))


def _to_factorize(shape: tuple[int, ...], like: Placement, generator: Generator) -> Tensor:
    """Gaussian matrices, on the CPU if the device is Apple's, which lacks ``geqrf``."""
    noise = _gaussian(shape, like, generator)
    return noise.cpu() if is_apple(like.device) else noise


def _gaussian_trapezoid(
    count: int, k: int, n: int, like: Placement, generator: Generator
) -> Tensor:
    """Gaussian (count, k, n) matrices that are 0 below the diagonal, from few wasted draws."""
    top = k // 2 + 1
    bottom = k - top
    upper = _gaussian((count, top, n), like, generator)
    vectors = upper.new_empty(count, k, n)
    vectors[:, :top] = upper
    # The upper rows' draws below the diagonal are unused, so they fill the lower rows' triangle.
    vectors[:, top:, top:k] = upper[:, 1 : bottom + 1, :bottom].mT
    if n > k:
        vectors[:, top:, k:] = _gaussian((count, bottom, n - k), like, generator)
    return vectors.triu_()


def _phases(heads: Tensor) -> Tensor:
    """Move ``heads`` off 0, in place, and return their signs or complex phases."""
    real = heads.real
    signs = _signs(real)
    real.add_(signs, alpha=_NUDGE)
    if not heads.is_complex():
        return signs
    return heads * real.square().addcmul_(heads.imag, heads.imag).rsqrt_()


def _signs(values: Tensor) -> Tensor:
    """Unlike ``torch.sign``, never 0."""
    return torch.ones_like(values).copysign_(values)


def _row_lengths(vectors: Tensor) -> Tensor:
    return _as_real(vectors).flatten(2).square().sum(2).sqrt_()


def _as_real(values: Tensor) -> Tensor:
    return torch.view_as_real(values) if values.is_complex() else values
