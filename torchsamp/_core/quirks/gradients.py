"""Helps hand-written backward passes give a right second derivative, or refuse to give one."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchsamp._core.quirks import private
from torchsamp._core.quirks.eager import is_traced


def recomputed_gradients(
    function: Callable[..., Any], inputs: Sequence[Any], needs: Sequence[bool], grad_outputs: Any
) -> list[Any]:
    """Inside a backward pass, autograd's gradients of ``function(*inputs)``.

    There is one for each of the first ``len(needs)`` inputs, ``None`` where it is not needed.
    """
    create_graph = torch.is_grad_enabled()
    inputs, wanted = list(inputs), [index for index, needed in enumerate(needs) if needed]
    with torch.enable_grad():
        for index in wanted:
            # Without a new node, an input computed from another input would be counted twice.
            value = inputs[index]
            inputs[index] = value[...] if create_graph else value.detach().requires_grad_()
        outputs = function(*inputs)
    if isinstance(outputs, tuple):
        pairs = [pair for pair in zip(outputs, grad_outputs, strict=True) if pair[0].requires_grad]
        outputs, grad_outputs = zip(*pairs, strict=True)
    leaves = [inputs[index] for index in wanted]
    grads = iter(torch.autograd.grad(outputs, leaves, grad_outputs, create_graph=create_graph))
    return [next(grads) if needed else None for needed in needs]


def is_tracked(*tensors: Tensor) -> bool:
    """Whether autograd may be recording any of the tensors. vmap hides ``requires_grad``."""
    return torch.is_grad_enabled() and (any(each.requires_grad for each in tensors) or is_traced())


def bounded(values: Tensor, low: float | None = None, high: float | None = None) -> Tensor:
    """``clamp`` that keeps the gradient of a value exactly on a bound, as torch 2.14's does not."""
    inside = values.clamp(low, high)
    return values.where(inside == values, inside) if is_tracked(values) else inside


def is_graph_retained() -> bool:
    """Whether the running backward pass must leave its saved tensors unchanged."""
    return private.keeps_graph()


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
