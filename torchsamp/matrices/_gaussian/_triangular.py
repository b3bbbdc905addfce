"""Products and solves with many lower-triangular matrices.

BLAS pays a fixed cost for each matrix, which dwarfs the arithmetic of a tiny one. Batches stored
with the batch innermost in memory are updated in place instead, one column at a time for the whole
batch.
"""

import torch
from torch import Tensor

from torchsamp._core.quirks.eager import can_read, is_traced

_HALVE_FROM = 96  # rows; below, the extra launches cost more than skipping the zeros saves


def _is_columnwise(factors: Tensor, other: Tensor) -> bool:
    """Whether ``factors`` has its batch innermost, and no gradient forbids working in place."""
    if factors.dim() == 2 or is_traced():
        return False
    needs_grad = torch.is_grad_enabled() and (factors.requires_grad or other.requires_grad)
    return factors.stride(-1) > factors.shape[-1] and not needs_grad


def _is_worth_halving(factors: Tensor) -> bool:
    return factors.shape[-1] >= _HALVE_FROM and can_read(factors) and not factors.requires_grad


def multiply(tril: Tensor, factors: Tensor) -> Tensor:
    """``tril @ factors``, where ``tril`` broadcasts to the shape of ``factors``."""
    if not _is_columnwise(factors, tril):
        if tril.dim() == 2 and _is_worth_halving(factors) and not tril.requires_grad:
            return _multiply_by_halves(tril, factors)
        if tril.dim() == 2 < factors.dim():
            return (factors.mT @ tril.mT).mT  # folds into a single product
        return tril @ factors
    if tril.dim() == 2:
        columns = factors.movedim((-1, -2), (0, 1))
        product = torch.bmm(tril.expand(len(tril), -1, -1), columns.flatten(2))
        return product.view(columns.shape).movedim((0, 1), (-1, -2))
    product = torch.zeros_like(factors)
    for k in range(factors.shape[-1]):
        product[..., k:, : k + 1].addcmul_(tril[..., k:, k, None], factors[..., k, None, : k + 1])
    return product


def divide(tril: Tensor, factors: Tensor) -> Tensor:
    """``tril @ factors^-1``, where ``tril`` broadcasts to the shape of ``factors``."""
    if not _is_columnwise(factors, tril):
        return torch.linalg.solve_triangular(factors, tril, upper=False, left=False)
    quotient = torch.empty_like(factors).copy_(tril)
    for k in reversed(range(factors.shape[-1])):
        column = quotient[..., k:, k, None].div_(factors[..., k, k, None, None])
        quotient[..., k:, :k].addcmul_(column, factors[..., k, None, :k], value=-1)
    return quotient


def gram(factors: Tensor) -> Tensor:
    """``factors @ factors.mT``, exactly symmetric."""
    product = factors @ factors.mT
    # The two triangles may round differently. Their maximum takes one pass and cannot overflow,
    # unlike their mean.
    return torch.maximum(product, product.mT)


def gram_(factors: Tensor) -> Tensor:
    """`gram`, which may overwrite ``factors``."""
    if not _is_columnwise(factors, factors):
        return _gram_by_halves(factors) if _is_worth_halving(factors) else gram(factors)
    stored = factors.movedim((-2, -1), (0, 1))
    # From the last column back, so that each is read before a sum takes its place.
    for k in reversed(range(len(stored))):
        head, below = stored[k, k], stored[k + 1 :, k]
        stored[k + 1 :, k + 1 :].addcmul_(below[:, None], below)
        below.mul_(head)
        head.square_()
    for k in range(len(stored) - 1):
        stored[k, k + 1 :] = stored[k + 1 :, k]
    return factors


def _multiply_by_halves(tril: Tensor, factors: Tensor) -> Tensor:
    """`multiply` by one matrix, skipping the zeros above the later columns."""
    half, columns = len(tril) // 2, factors.mT
    first = columns[..., :half, :] @ tril.mT
    product = first.new_empty(columns.shape)
    product[..., :half, :], product[..., half:, :half] = first, 0
    product[..., half:, half:] = columns[..., half:, half:] @ tril[half:, half:].mT
    return product.mT


def _gram_by_halves(factors: Tensor) -> Tensor:
    """`gram` in half the arithmetic, by skipping one quarter of zeros and mirroring another."""
    half = factors.shape[-1] // 2
    head, bottom = factors[..., :half, :half], factors[..., half:, :]
    corner = bottom[..., :half] @ head.mT
    product = factors.new_empty(factors.shape)
    product[..., :half, :half] = gram(head)
    product[..., half:, half:] = gram(bottom)
    product[..., half:, :half], product[..., :half, half:] = corner, corner.mT
    return product
