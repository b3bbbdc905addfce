"""Keeps a hand-written gradient from being differentiated into a wrong second derivative."""

from typing import Any, NoReturn

import torch
from torch import Tensor


def first_order_only(what: str, gradient: Tensor, *inputs: Tensor) -> Tensor:
    """``gradient``, made to raise if it is differentiated in the ``inputs`` that it depends on.

    torch's ``once_differentiable`` cuts the graph instead, so a Hessian silently loses terms.
    """
    return _Refuse.apply(what, gradient, *inputs) if torch.is_grad_enabled() else gradient


class _Refuse(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, what: str, gradient: Tensor, *inputs: Tensor) -> Tensor:
        ctx.what = what
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> NoReturn:
        raise NotImplementedError(f"{ctx.what} has no second derivative")
