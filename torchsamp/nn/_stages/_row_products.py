"""Products and lengths row by row, with fast paths that spare autograd's temporaries."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsamp._core.eager import is_traced
from torchsamp._core.gradients import recomputed_gradients
from torchsamp._core.precision import no_autocast

_SHORTEST = 1e-12  # as in F.normalize


def unit_rows(rows: Tensor) -> Tensor:
    """``F.normalize`` of an (N, d) matrix."""
    return F.normalize(rows, eps=_SHORTEST) if is_traced() else _UnitRows.apply(rows)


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


class _UnitRows(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> Tensor:
        scale = torch.linalg.vector_norm(rows, dim=1, keepdim=True).clamp(min=_SHORTEST) ** -1
        unit = rows * scale
        ctx.save_for_backward(rows, unit, scale)
        return unit

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        rows, unit, scale = ctx.saved_tensors
        with no_autocast(grad.device):
            if torch.is_grad_enabled():  # a second derivative is wanted
                return recomputed_gradients(F.normalize, [rows], [True], grad)[0]
            result = grad * unit
            along = result.sum(1, keepdim=True)
            return torch.addcmul(grad, unit, along, value=-1, out=result).mul_(scale)
