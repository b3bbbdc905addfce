"""The polar decomposition."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchsamp._core.checks import check_finite
from torchsamp._core.parameters import TensorLike, as_parameters
from torchsamp._core.precision import no_autocast
from torchsamp._core.roots import symmetrize


def polar(x: TensorLike) -> tuple[Tensor, Tensor]:
    """Split real matrices as ``x = u @ p``, which torch.linalg does not offer.

    ``u`` is the nearest matrix to x with orthonormal columns (rows, if x is wide), and ``p`` is
    the semidefinite square root of x'x (Higham, 1986). The gradient is finite where singular values
    repeat, unlike that of ``torch.linalg.svd``. There is no second derivative. Below full rank
    ``u`` is one of many, and its gradient leaves out the directions of zero singular values.

    Args:
        x: Finite, of shape (..., n, k).

    Returns:
        ``u`` of shape (..., n, k), and the exactly symmetric ``p`` of shape (..., k, k).

    Example:
        >>> u, p = ts.matrices.polar([[0.0, -3.0], [2.0, 0.0]])
        >>> p.diagonal()
        tensor([2., 3.])
    """
    (matrix,), placement = as_parameters(x=x)
    if matrix.dim() < 2:
        raise ValueError(f"x must have shape (..., n, k), got {tuple(matrix.shape)}")
    check_finite("x", matrix)
    with no_autocast(placement.device):
        wide = matrix.shape[-2] < matrix.shape[-1]
        frame = _NearestFrame.apply(matrix.mT).mT if wide else _NearestFrame.apply(matrix)
        stretch = symmetrize(frame.mT @ matrix)
    return frame.to(placement.dtype), stretch.to(placement.dtype)


class _NearestFrame(torch.autograd.Function):
    """W V' for a tall W S V'. Its derivative divides by sums of singular values, not by gaps."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        ctx.save_for_backward(left, values, right)
        return left @ right

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        left, values, right = ctx.saved_tensors
        with no_autocast(grad.device):
            turned = grad @ right.mT
            inside = left.mT @ turned
            values = values.unsqueeze(-2)
            result = left @ _divide(inside - inside.mT, values + values.mT)
            if left.shape[-2] > left.shape[-1]:
                result += _divide(turned - left @ inside, values)
            return result @ right


def _divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    return (numerator / denominator).where(denominator > 0, 0)
