"""Products and lengths row by row, with fast paths that avoid autograd's temporaries."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.quirks.eager import is_traced
from torchsamp._core.quirks.gradients import recomputed_gradients

_SHORTEST = 1e-12  # as in F.normalize


def with_length(rows: Tensor, length: Tensor | float = 1.0) -> Tensor:
    """``F.normalize`` of an (N, d) matrix, times the number ``length``."""
    return _with_length(rows, length) if is_traced() else _WithLength.apply(rows, length)


def _with_length(rows: Tensor, length: Tensor | float) -> Tensor:
    return F.normalize(rows, eps=_SHORTEST) * length


def row_products(queries: Tensor, vectors: Tensor) -> Tensor:
    """(N, d) with (N, m, d) gives (N, m)."""
    if vectors.shape[1] <= 1 or is_traced():
        return torch.linalg.vecdot(vectors, queries.unsqueeze(1))
    return _RowProducts.apply(queries, vectors)


class _RowProducts(torch.autograd.Function):
    """Makes one (N, m, d) tensor where autograd makes three, in a third of the time."""

    @staticmethod
    def forward(ctx: Any, queries: Tensor, vectors: Tensor) -> Tensor:
        ctx.save_for_backward(queries, vectors)
        ctx.save_for_forward(queries, vectors)
        return queries.unsqueeze(1).bmm(vectors.mT).squeeze(1)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        queries, vectors = ctx.saved_tensors
        return row_products(tangents[0], vectors) + row_products(queries, tangents[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (queries, vectors), needs = ctx.saved_tensors, ctx.needs_input_grad
        with no_autocast(grad.device):
            return (
                grad.unsqueeze(1).bmm(vectors).squeeze(1) if needs[0] else None,
                grad.unsqueeze(2) * queries.unsqueeze(1) if needs[1] else None,
            )


class _WithLength(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, length: Tensor | float) -> Tensor:
        norm = torch.linalg.vector_norm(rows, dim=1, keepdim=True).clamp_(min=_SHORTEST)
        ctx.length = None if isinstance(length, Tensor) else length
        ctx.save_for_backward(rows, norm, length if isinstance(length, Tensor) else None)
        return rows * (length / norm)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        rows, norm, length = ctx.saved_tensors
        length, needs = ctx.length if length is None else length, ctx.needs_input_grad
        with no_autocast(grad.device):
            if torch.is_grad_enabled():  # a second derivative is wanted
                return tuple(recomputed_gradients(_with_length, [rows, length], needs, grad))
            result = grad * rows
            along = result.sum(1, keepdim=True).div_(norm)  # the gradient's part along each row
            torch.addcmul(grad, rows, along / norm, value=-1, out=result).mul_(length / norm)
            return result, along.sum() if needs[1] else None
