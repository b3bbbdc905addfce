"""The polar decomposition."""

from typing import Any

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_finite
from torchsamp._core.arguments.parameters import TensorLike, as_parameters
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.numerics.roots import symmetrize


def polar(x: TensorLike) -> tuple[Tensor, Tensor]:
    r"""The polar decomposition ``x = u @ p`` of real matrices, which torch.linalg lacks.

    .. math:: x = u p, \qquad p = (x^\top x)^{1/2}

    ``u`` is the nearest matrix to x with orthonormal columns (rows, if x is wide), and ``p`` is
    positive semidefinite; see `Higham (1986) <https://doi.org/10.1137/0907079>`__. Derivatives of
    every order are finite where singular values repeat, unlike those of ``torch.linalg.svd``. Below
    full rank ``u`` is not unique, and its gradient leaves out the directions of zero singular
    values.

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
        tall = matrix.mT if wide else matrix
        frame = _NearestFrame.apply(tall, *torch.linalg.svd(tall.detach(), full_matrices=False))
        frame = frame.mT if wide else frame
        p = symmetrize(frame.mT @ matrix)
    return frame.to(placement.dtype), p.to(placement.dtype)


class _NearestFrame(torch.autograd.Function):
    """W V' for a tall W S V'. Its derivative divides by sums of singular values, not by gaps."""

    @staticmethod
    def forward(matrix: Tensor, left: Tensor, values: Tensor, right: Tensor) -> Tensor:
        return left @ right

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        matrix, _, values, right = inputs
        ctx.save_for_backward(matrix, output, values, right)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        matrix, frame, values, right = ctx.saved_tensors
        with no_autocast(grad.device):
            p, inside = symmetrize(frame.mT @ matrix), frame.mT @ grad
            result = frame @ _Lyapunov.apply(p, inside - inside.mT, values, right, True)
            if frame.shape[-2] > frame.shape[-1]:
                twice = 2 * torch.eye(frame.shape[-1], dtype=frame.dtype, device=frame.device)
                inverse = _Lyapunov.apply(p, twice.expand_as(p), values, right, False)
                result = result + (grad - frame @ inside) @ inverse
        return result, None, None, None


class _Lyapunov(torch.autograd.Function):
    """Solves P Y + Y P = C, given P = V S V'. Its derivative is another such solve."""

    @staticmethod
    def forward(p: Tensor, target: Tensor, values: Tensor, right: Tensor, skew: bool) -> Tensor:
        rotated, sums = right @ target @ right.mT, values[..., None] + values[..., None, :]
        if skew:  # or a small singular value would magnify the rounding left on the diagonal
            rotated = (rotated - rotated.mT) / 2
        return right.mT @ (rotated / sums).where(sums > 0, 0) @ right

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        p, _, values, right, ctx.skew = inputs
        ctx.save_for_backward(p, output, values, right)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None, None, None]:
        p, solution, values, right = ctx.saved_tensors
        with no_autocast(grad.device):
            adjoint = _Lyapunov.apply(p, grad, values, right, ctx.skew)
            return -(adjoint @ solution.mT + solution.mT @ adjoint), adjoint, None, None, None
