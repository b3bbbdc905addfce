"""The log odds of `_log_f` and their inverse, differentiable to any order in every argument."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsamp.special import _log_f, _quantiles, _tables, _tails
from torchsamp.special._elementwise import is_tracked, map_chunks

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
    return _evaluate(_tails.log_odds, a, b, v, method)


def quantile(a: Tensor, b: Tensor, odds: Tensor, method: Method) -> Tensor:
    if is_tracked(a, b, odds):
        return _Quantile.apply(a, b, odds, method)
    return _evaluate(_quantiles.quantile, a, b, odds, method)


def probability(odds: Tensor) -> Tensor:
    """The sigmoid, with a gradient that does not round to 0 as the result nears 1."""
    return logsigmoid(odds).exp() if is_tracked(odds) else odds.sigmoid()


def _evaluate(kernel: _tables.Kernel, a: Tensor, b: Tensor, at: Tensor, method: Method) -> Tensor:
    function = functools.partial(_tables.interpolate, kernel) if method.tabulated else kernel
    return map_chunks(lambda a, b, at: function(a, b, at, method.precise), at.dtype, a, b, at)


class _Function(torch.autograd.Function):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        *tensors, ctx.method = inputs
        ctx.save_for_backward(*tensors, output)


class _LogOdds(_Function):
    @staticmethod
    def forward(a: Tensor, b: Tensor, v: Tensor, method: Method) -> Tensor:
        return _evaluate(_tails.log_odds, a, b, v, method)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        a, b, v, odds = ctx.saved_tensors
        grad_v = grad * _log_slope(a, b, v, odds).exp() if ctx.needs_input_grad[2] else None
        return *_shape_gradients(ctx, a, b, v, grad), grad_v, None


class _Quantile(_Function):
    @staticmethod
    def forward(a: Tensor, b: Tensor, odds: Tensor, method: Method) -> Tensor:
        return _evaluate(_quantiles.quantile, a, b, odds, method)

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
    method = ctx.method._replace(precise=True)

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
