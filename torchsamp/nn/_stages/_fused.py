"""Multiplies out `Logits` and adds up the negatives': by the formula, and by a faster way."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.chunks import chunk_limit
from torchsamp._core.eager import is_traced
from torchsamp._core.gradients import recomputed_gradients
from torchsamp._core.precision import no_autocast
from torchsamp.nn._stages._correction import Hits, hide_
from torchsamp.nn._stages._logits import Logits, SharedLogits, split_listed
from torchsamp.nn._stages._objectives import Total, lowest, softplus

_LOG_2 = math.log(2)
_PAD_FROM = 1 << 16  # scores; fewer fit in the cache anyway


def true_and_total(
    logits: Logits, num_true: int, total: Total, hits: Hits | None = None
) -> tuple[Tensor, Tensor]:
    """The (N, T) logits of the targets, and the (N, 1) ``total`` of the negatives not hidden."""
    if logits.num_own > num_true or is_traced():
        return _by_formula(logits, num_true, total, hits)
    return _Fused.apply(*logits, total, hits)


def _by_formula(
    logits: Logits, num_true: int, total: Total, hits: Hits | None
) -> tuple[Tensor, Tensor]:
    own, shared = logits.split()
    true = own.compute()
    if logits.num_own > num_true:  # each row has its own negatives
        true, negatives = true[:, :num_true], true[:, num_true:].clone()
    else:
        negatives = shared.compute()
    return true, total.of(hide_(negatives, hits))


class _Fused(torch.autograd.Function):
    """`_by_formula` for shared negatives, at little more than the cost of three matrix products.

    Forward overwrites the (N, k) logits with the total's derivative in them, up to a divisor for
    each row. Backward applies that to (N, d) matrices instead. Autograd would allocate and pass
    over several (N, k) temporaries.
    """

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, Tensor]:
        *factors, ctx.num_true, ctx.total, ctx.hits = arguments
        own, shared = Logits(*arguments[:4]).split()
        true = own.compute()  # first, while the gathered vectors are in the cache
        if ctx.total is Total.LOG_SUM_EXP:
            slope = hide_(_compute(shared, 1 / _LOG_2), ctx.hits)
            total, divisor = log_sum_exp2_(slope)
        else:
            slope = hide_(_compute(shared, 1), ctx.hits)
            total, divisor = _sum_softplus_(slope), None
        ctx.save_for_backward(*factors, own.vectors, shared.vectors, slope, divisor)
        return true, total

    @staticmethod
    def backward(ctx: Any, grad_true: Tensor, grad_total: Tensor) -> tuple[Tensor | None, ...]:
        *factors, true_vectors, shared_vectors, slope, divisor = ctx.saved_tensors
        queries, vectors, _ = factors
        needs = ctx.needs_input_grad[:3]
        with no_autocast(queries.device):
            if torch.is_grad_enabled():  # a second derivative is wanted

                def formula(*factors: Tensor) -> tuple[Tensor, Tensor]:
                    logits = Logits._make([*factors, ctx.num_true])
                    return _by_formula(logits, ctx.num_true, ctx.total, ctx.hits)

                grads = recomputed_gradients(formula, factors, needs, (grad_true, grad_total))
                return *grads, None, None, None

            scale = grad_total if divisor is None else grad_total / divisor
            grad_queries = grad_vectors = grad_offset = None
            true_scale = grad_true.unsqueeze(2)
            if needs[0]:
                grad_queries = slope.mm(shared_vectors).mul_(scale)
                for column in range(ctx.num_true):
                    grad_queries.addcmul_(true_vectors[:, column], true_scale[:, column])
            if needs[1]:
                grad_vectors = vectors.new_empty(vectors.shape)
                true_part, shared_part = split_listed(grad_vectors, grad_true.shape)
                torch.mm(slope.t(), queries * scale, out=shared_part)
                torch.mul(queries.unsqueeze(1), true_scale, out=true_part)
            if needs[2]:
                grad_offset = torch.cat([grad_true.flatten(), scale.t().mm(slope).flatten()])
        return grad_queries, grad_vectors, grad_offset, None, None, None


def _compute(logits: SharedLogits, scale: float) -> Tensor:
    rows, columns = logits.queries.shape[0], logits.vectors.shape[0]
    if not (logits.queries.is_cpu and columns % 128 == 0 and rows * columns >= _PAD_FROM):
        return logits.compute(scale)
    # Rows a power of two apart compete for the same cache sets, which slows the CPU's products.
    padded = logits.queries.new_empty_strided((rows, columns), (columns + 16, 1))
    return logits.compute(scale, out=padded)


def log_sum_exp2_(scores: Tensor) -> tuple[Tensor, Tensor]:
    """The (N, 1) log-sum-exp of logits given in base 2, whose exponential costs half.

    Leaves the softmax in ``scores``, up to the divisor that is returned second.
    """
    peak = scores.amax(1, keepdim=True).clamp_(min=lowest(scores))
    divisor = scores.sub_(peak).exp2_().sum(1, keepdim=True).clamp_(min=1)  # 0 if all are hidden
    return divisor.log().add_(peak, alpha=_LOG_2), divisor


def _sum_softplus_(scores: Tensor) -> Tensor:
    """Leaves the sigmoid in ``scores``. Blocks spare a second (N, k) matrix."""
    blocks = scores.split(max(1, chunk_limit(scores.device) // scores.shape[1]))
    total = torch.cat([softplus(block).sum(1, keepdim=True) for block in blocks])
    scores.sigmoid_()
    return total
