"""The product of each query with its own vectors, with a fast path for several of them."""

from typing import Any

import torch
from torch import Tensor

from torchsamp._core.eager import is_traced
from torchsamp._core.precision import no_autocast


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
        return queries.unsqueeze(1).bmm(vectors.mT).squeeze(1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (queries, vectors), needs = ctx.saved_tensors, ctx.needs_input_grad
        with no_autocast(grad.device):
            return (
                grad.unsqueeze(1).bmm(vectors).squeeze(1) if needs[0] else None,
                grad.unsqueeze(2) * queries.unsqueeze(1) if needs[1] else None,
            )
