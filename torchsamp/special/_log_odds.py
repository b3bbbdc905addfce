"""The log odds of `_log_f` and their inverse, differentiable to any order in every argument."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsamp._core.quirks.gradients import is_tracked
from torchsamp.special import _log_f
from torchsamp.special._opaque import evaluate

# At fixed v the log odds are smooth in the logarithm of a shape, however large or small it is. So
# one relative step suits all shapes, and keeps truncation and rounding errors near 1e-10.
_STEP = 2.0**-8


class Method(NamedTuple):
    """How to evaluate: to float64 accuracy or float32, and from tables or directly."""

    precise: bool
    tabulated: bool


def log_odds(a: Tensor, b: Tensor, v: Tensor, method: Method) -> Tensor:
    if is_tracked(a, b, v):
        return _LogOdds.apply(a, b, v, method)
    return evaluate(a, b, v, False, *method)


def quantile(a: Tensor, b: Tensor, odds: Tensor, method: Method) -> Tensor:
    if is_tracked(a, b, odds):
        return _Quantile.apply(a, b, odds, method)
    return evaluate(a, b, odds, True, *method)


def probability(odds: Tensor) -> Tensor:
    """The sigmoid, with a gradient that does not round to 0 as the result nears 1."""
    return logsigmoid(odds).exp() if is_tracked(odds) else odds.sigmoid()


class _Function(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        *tensors, ctx.method = inputs
        ctx.save_for_backward(*tensors, output)


class _LogOdds(_Function):
    @staticmethod
    def forward(a: Tensor, b: Tensor, v: Tensor, method: Method) -> Tensor:
        return evaluate(a, b, v, False, *method)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        a, b, v, odds = ctx.saved_tensors
        grad_v = grad * _log_slope(a, b, v, odds).exp() if ctx.needs_input_grad[2] else None
        return *_shape_gradients(ctx, a, b, v, grad), grad_v, None


class _Quantile(_Function):
    @staticmethod
    def forward(a: Tensor, b: Tensor, odds: Tensor, method: Method) -> Tensor:
        return evaluate(a, b, odds, True, *method)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        a, b, odds, v = ctx.saved_tensors
        grad = grad * (-_log_slope(a, b, v, odds)).clamp(max=700).exp()
        return *_shape_gradients(ctx, a, b, v, -grad), grad, None


def _log_slope(a: Tensor, b: Tensor, v: Tensor, odds: Tensor) -> Tensor:
    """The logarithm of the derivative of the log odds in ``v``."""
    return _log_f.log_density(a, b, v) - logsigmoid(odds) - logsigmoid(-odds)


def _shape_gradients(
    ctx: Any, a: Tensor, b: Tensor, v: Tensor, grad: Tensor
) -> list[Tensor | None]:
    """``grad`` times the derivatives of the log odds in a and b, by fourth-order differences."""
    method = Method(True, ctx.method.tabulated)

    def difference(shape: int, step: float) -> Tensor:
        above, below = (
            log_odds(a * scale, b, v, method) if shape == 0 else log_odds(a, b * scale, v, method)
            for scale in (1 + step, 1 - step)
        )
        return above - below

    return [
        grad * (8 * difference(shape, _STEP / 2) - difference(shape, _STEP)) / (6 * _STEP * value)
        if ctx.needs_input_grad[shape]
        else None
        for shape, value in enumerate((a, b))
    ]
