"""Exact softmax quantities, computed in blocks so that no (N, V) matrix is ever held."""

import math
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsamp._core.eager import eager
from torchsamp._core.precision import no_autocast
from torchsamp.nn._batch import Batch

_BLOCK_ROWS = 1024
_BLOCK_ELEMENTS = 1 << 22


def _blocks(
    hidden: Tensor, weight: Tensor, bias: Tensor | None
) -> Iterator[tuple[slice, slice, Tensor, Tensor]]:
    """Yield each block's rows, classes, class vectors and logits."""
    num_rows, width = hidden.shape
    step = max(1, _BLOCK_ELEMENTS // max(min(num_rows, _BLOCK_ROWS), width))
    for first_class in range(0, len(weight), step):
        classes = slice(first_class, first_class + step)
        vectors = weight[classes].to(hidden.dtype)
        offset = None if bias is None else bias[classes].to(hidden.dtype)
        for first_row in range(0, num_rows, _BLOCK_ROWS):
            rows = slice(first_row, first_row + _BLOCK_ROWS)
            yield rows, classes, vectors, F.linear(hidden[rows], vectors, offset)


def _accumulate(log_total: Tensor, logits: Tensor) -> None:
    """Fold a block into a running log-sum-exp, overwriting the block."""
    peak = logits.amax(1).clamp_(min=torch.finfo(logits.dtype).min)
    block_total = logits.sub_(peak[:, None]).exp_().sum(1).log_().add_(peak)
    torch.logaddexp(log_total, block_total, out=log_total)


class _LogPartition(torch.autograd.Function):
    """Log-sum-exp over all classes. Backward recomputes each block instead of storing it."""

    @staticmethod
    def forward(ctx: Any, hidden: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        log_total = hidden.new_full((len(hidden),), -math.inf)
        for rows, _, _, logits in _blocks(hidden, weight, bias):
            _accumulate(log_total[rows], logits)
        ctx.save_for_backward(hidden, weight, bias, log_total)
        return log_total

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, log_total = ctx.saved_tensors
        hidden, weight, bias = inputs
        grad_hidden, grad_weight, grad_bias = (
            torch.zeros_like(tensor, dtype=hidden.dtype) if needed else None
            for tensor, needed in zip(inputs, ctx.needs_input_grad, strict=True)
        )
        with no_autocast(hidden.device):
            for rows, classes, vectors, logits in _blocks(hidden, weight, bias):
                slope = logits.sub_(log_total[rows, None]).exp_() * grad[rows, None]
                if grad_hidden is not None:
                    grad_hidden[rows] += slope @ vectors
                if grad_weight is not None:
                    grad_weight[classes] += slope.T @ hidden[rows]
                if grad_bias is not None:
                    grad_bias[classes] += slope.sum(0)
        return grad_hidden, grad_weight, grad_bias


@eager  # the compiler would unroll the block loop
def cross_entropy(batch: Batch, weight: Tensor, bias: Tensor | None) -> Tensor:
    """(N,) exact cross-entropy, averaged over each row's true classes."""
    hidden = batch.hidden
    with no_autocast(hidden.device):
        true = (F.embedding(batch.target, weight).to(hidden.dtype) * hidden[:, None]).sum(-1)
        if bias is not None:
            true = true + bias[batch.target].to(hidden.dtype)
        log_partition = _LogPartition.apply(hidden, weight, bias)
        return batch.average_over_targets(log_partition[:, None] - true)


@eager
def topk(hidden: Tensor, weight: Tensor, bias: Tensor | None, k: int) -> tuple[Tensor, Tensor]:
    """(N, k) log probabilities and ids of each row's likeliest classes, best first."""
    log_total = hidden.new_full((len(hidden),), -math.inf)
    best = hidden.new_empty(len(hidden), k)
    best_ids = torch.empty_like(best, dtype=torch.int64)
    with torch.no_grad(), no_autocast(hidden.device):
        for rows, classes, _, logits in _blocks(hidden, weight, bias):
            held = min(k, classes.start)
            values, ids = logits.topk(min(k, logits.shape[1]), sorted=False)
            values = torch.cat([best[rows, :held], values], 1)
            ids = torch.cat([best_ids[rows, :held], ids + classes.start], 1)
            held = min(k, values.shape[1])
            best[rows, :held], chosen = values.topk(held)
            best_ids[rows, :held] = ids.gather(1, chosen)
            _accumulate(log_total[rows], logits)
    return best - log_total[:, None], best_ids
