"""The heavy arithmetic of a sampled loss, with a hand-written backward for shared negatives."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsamp._core.chunks import chunk_limit
from torchsamp._core.precision import no_autocast

_LOG_2 = math.log(2)


def softplus(scores: Tensor) -> Tensor:
    # Past the default threshold of 20 the linear shortcut is not yet exact in float64.
    return F.softplus(scores, threshold=40)


def lowest(values: Tensor) -> float:
    """A finite stand-in for -inf, whose differences are never NaN."""
    return torch.finfo(values.dtype).min


def row_products(hidden: Tensor, rows: Tensor) -> Tensor:
    """(N, d) with (N, m, d) gives (N, m)."""
    return (rows * hidden[:, None]).sum(-1)


def split_rows(rows: Tensor, target_shape: torch.Size) -> tuple[Tensor, Tensor]:
    """Views of the (N, T, d) vectors of the targets and of those that follow them."""
    count = target_shape[0] * target_shape[1]
    true_rows, sampled_rows = rows.split([count, rows.shape[0] - count])
    return true_rows.unflatten(0, target_shape), sampled_rows


def _scores(hidden: Tensor, rows: Tensor, offset: Tensor, scale: float) -> Tensor:
    """``scale * (hidden @ rows.T + offset)``."""
    # Rows a power of two apart compete for the same cache sets, which slows the CPU's products.
    stride = len(rows) + (16 if hidden.is_cpu and len(rows) % 128 == 0 else 0)
    scores = hidden.new_empty_strided((len(hidden), len(rows)), (stride, 1))
    return scores.copy_(offset * scale).addmm_(hidden, rows.T, alpha=scale)


def _reduce_sampled(
    hidden: Tensor,
    rows: Tensor,
    offset: Tensor,
    hit_columns: Tensor | None,
    hit_penalty: Tensor | None,
    softmax: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Row-wise log-sum-exp or summed softplus of ``hidden @ rows.T + offset``.

    Also returns its derivative in those scores, as an (N, k) slope and a scale for each row.
    """
    if not softmax:
        scores = _scores(hidden, rows, offset, 1)
        # In blocks, which spares a second (N, k) matrix.
        blocks = scores.split(max(1, chunk_limit(scores.device) // len(rows)))
        value = torch.cat([softplus(block).sum(1) for block in blocks])
        return value, scores.sigmoid_(), torch.ones_like(value)
    # In base 2, which the product scales to for free and whose exponential costs half.
    scores = _scores(hidden, rows, offset, 1 / _LOG_2)
    if hit_columns is not None and hit_penalty is not None:
        scores.scatter_add_(1, hit_columns, hit_penalty)
    peak = scores.detach().amax(1).clamp(min=lowest(scores))
    slope = scores.sub_(peak[:, None]).exp2_()
    total = slope.sum(1)
    total = total.where(total > 0, 1)  # a row with only hits
    return total.log() + peak * _LOG_2, slope, total.reciprocal()


class FusedScores(torch.autograd.Function):
    """The targets' products and `_reduce_sampled`, for little more than three matrix products.

    Forward leaves the slope where the scores were, and backward applies the row scale to (N, d)
    matrices instead. Autograd would allocate and pass over several (N, k) temporaries.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(
        hidden: Tensor,
        rows: Tensor,
        offset: Tensor,
        hit_columns: Tensor | None,
        hit_penalty: Tensor | None,
        target_shape: torch.Size,
        softmax: bool,
    ) -> tuple[Tensor, ...]:
        true_rows, sampled_rows = split_rows(rows, target_shape)
        return row_products(hidden, true_rows), *_reduce_sampled(
            hidden, sampled_rows, offset, hit_columns, hit_penalty, softmax
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        *tensors, ctx.target_shape, ctx.softmax = inputs
        ctx.save_for_backward(*tensors, *output[2:])
        ctx.mark_non_differentiable(*output[2:])
        ctx.set_materialize_grads(False)  # would fill an (N, k) gradient for the slope

    @staticmethod
    def backward(
        ctx: Any, grad_true: Tensor | None, grad_rest: Tensor | None, *_: None
    ) -> tuple[Tensor | None, ...]:
        hidden, rows, offset, hit_columns, hit_penalty, slope, scale = ctx.saved_tensors
        true_rows, sampled_rows = split_rows(rows, ctx.target_shape)
        needs_hidden, needs_rows, needs_offset = ctx.needs_input_grad[:3]
        grad_hidden = grad_rows = None
        with no_autocast(hidden.device):
            if torch.is_grad_enabled():  # a second derivative needs the slope's own graph
                slope, scale = _reduce_sampled(
                    hidden, sampled_rows, offset, hit_columns, hit_penalty, ctx.softmax
                )[1:]
            scale = scale * (0 if grad_rest is None else grad_rest)
            if grad_true is None:
                grad_true = hidden.new_zeros(ctx.target_shape)
            if needs_rows:
                grad_rows = _rows_gradient(hidden, slope, scale, grad_true)
            if needs_hidden:
                grad_hidden = (slope @ sampled_rows).mul_(scale[:, None])
                for column in range(grad_true.shape[1]):
                    grad_hidden.addcmul_(true_rows[:, column], grad_true[:, column, None])
            grad_offset = scale @ slope if needs_offset else None
        return grad_hidden, grad_rows, grad_offset, None, None, None, None


def _rows_gradient(hidden: Tensor, slope: Tensor, scale: Tensor, grad_true: Tensor) -> Tensor:
    if torch.is_grad_enabled():  # out= has no derivative
        true_part = (hidden[:, None] * grad_true[..., None]).flatten(0, 1)
        return torch.cat([true_part, slope.T @ (hidden * scale[:, None])])
    gradient = hidden.new_empty(grad_true.numel() + slope.shape[1], hidden.shape[1])
    true_part, sampled_part = split_rows(gradient, grad_true.shape)
    scaled_hidden = torch.mul(hidden, scale[:, None], out=gradient[: len(hidden)])  # as scratch
    torch.mm(slope.T, scaled_hidden, out=sampled_part)
    torch.mul(hidden[:, None], grad_true[..., None], out=true_part)
    return gradient
