"""Multiplies out `Logits` and adds up the negatives': by the formula, and by a faster way."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsamp._core.chunks import chunk_limit
from torchsamp._core.eager import is_traced
from torchsamp._core.gradients import recomputed_gradients
from torchsamp._core.precision import no_autocast
from torchsamp.nn._stages._correction import Hits
from torchsamp.nn._stages._logits import LogitForm, Logits, SharedFactors, split_listed
from torchsamp.nn._stages._objectives import Parts, Total, lowest, softplus, total_of

_LOG_2 = math.log(2)
_LARGEST_SIGMOID_CAP = 100
_PAD_FROM = 1 << 16  # scores; fewer fit in the cache anyway


class _Request(NamedTuple):
    total: Total
    hits: Hits | None
    shares: Tensor | None


def score(
    logits: Logits,
    num_true: int,
    total: Total,
    hits: Hits | None = None,
    shares: Tensor | None = None,
) -> Parts:
    """The logits of the targets, and the ``total`` of the negatives that are not hits.

    Given ``shares`` for the negatives, it also adds up their logits with those weights.
    """
    request = _Request(total, hits, shares)
    learned = any(each is not None and each.requires_grad for each in (logits.shift, shares))
    if logits.num_own > num_true:  # each row has its own negatives
        own = logits.own(num_true)
        true, sums = own[:, :num_true], _sums(own[:, num_true:], request)
    else:
        fused = not (learned or is_traced())
        linear, *sums = (_Fused.apply if fused else _by_formula)(*logits[:3], logits, request)
        true = logits.finish_own(linear, num_true)
    if shares is None:
        return Parts(true, sums[0])
    mass = shares.sum(-1, keepdim=True) if hits is None else hits.sum_of_others(shares)
    return Parts(true, sums[0], spread=sums[1], mass=mass.expand_as(sums[0]))


def _sums(negatives: Tensor, request: _Request) -> list[Tensor]:
    total, hits, shares = request
    sums = [total_of(negatives if hits is None else hits.hide_(negatives.clone()), total)]
    if shares is not None:
        negatives = negatives if hits is None else hits.zero_(negatives.clone())
        sums.append((negatives * shares).sum(1, keepdim=True))
    return sums


def _by_formula(
    queries: Tensor, vectors: Tensor, offset: Tensor, rest: Logits, request: _Request
) -> tuple[Tensor, ...]:
    own, shared = Logits(queries, vectors, offset, *rest[3:]).split()
    return own.linear(), *_sums(shared.finished(), request)


class _Fused(torch.autograd.Function):
    """`_by_formula` at little more than the cost of three matrix products.

    Forward overwrites the (N, k) logits with the total's derivative in them, up to a divisor for
    each row. Backward applies that to (N, d) matrices instead. Autograd would allocate and pass
    over several (N, k) temporaries.
    """

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, ...]:
        *factors, logits, (ctx.total, hits, shares) = arguments
        own, shared = logits.split()
        linear = own.linear()  # first, while the gathered vectors are in the cache
        is_softmax = ctx.total is Total.LOG_SUM_EXP
        unit = _LOG_2 if is_softmax else 1  # an exponential in base 2 costs half
        slope, squashed = _finished(shared, 1 / unit)
        spread = []
        if shares is not None:
            visible = slope if hits is None else hits.zero_(slope)
            spread.append(visible.mv(shares * unit).unsqueeze(1))
        if hits is not None:
            hits.hide_(slope)
        total, divisor = log_sum_exp2_(slope) if is_softmax else (_sum_softplus_(slope), None)
        ctx.num_true, ctx.softcap = logits.num_own, shared.softcap
        constants = logits.shift, shares, *(hits or (None, None))
        ctx.save_for_backward(
            *factors, own.vectors, shared.vectors, slope, divisor, squashed, *constants
        )
        return linear, total, *spread

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        queries, vectors, offset, true_vectors, shared_vectors, *saved = ctx.saved_tensors
        slope, divisor, squashed, shift, shares, found, columns = saved
        hits, needs = None if found is None else Hits(found, columns), ctx.needs_input_grad[:3]
        with no_autocast(queries.device):
            if torch.is_grad_enabled():  # a second derivative is wanted
                form = LogitForm(softcap=ctx.softcap)
                logits = Logits(queries, vectors, offset, ctx.num_true, form, shift)
                inputs = *logits[:3], logits, _Request(ctx.total, hits, shares)
                return *recomputed_gradients(_by_formula, inputs, needs, grads), None, None

            grad_true = grads[0]
            scale: Any = grads[1] if divisor is None else grads[1] / divisor
            if shares is not None or squashed is not None:  # then it is no multiple of the slope
                softcap = None if squashed is None else (ctx.softcap, squashed)
                spread = None if shares is None else (grads[2], shares, hits)
                slope, scale = _whole_gradient(slope, scale, spread, softcap), None

            grad_queries = grad_vectors = grad_offset = None
            true_scale = grad_true.unsqueeze(2)
            if needs[0]:
                grad_queries = slope.mm(shared_vectors)
                grad_queries = grad_queries if scale is None else grad_queries.mul_(scale)
                for column in range(ctx.num_true):
                    grad_queries.addcmul_(true_vectors[:, column], true_scale[:, column])
            if needs[1]:
                grad_vectors = vectors.new_empty(vectors.shape)
                true_part, shared_part = split_listed(grad_vectors, grad_true.shape)
                torch.mm(slope.t(), queries if scale is None else queries * scale, out=shared_part)
                torch.mul(queries.unsqueeze(1), true_scale, out=true_part)
            if needs[2]:
                by_column = slope.sum(0) if scale is None else scale.t().mm(slope).flatten()
                grad_offset = torch.cat([grad_true.flatten(), by_column])
        return grad_queries, grad_vectors, grad_offset, None, None


def _finished(factors: SharedFactors, scale: float) -> tuple[Tensor, Tensor | None]:
    """``scale * factors.finished()``, and what a softcap's derivative needs."""
    softcap, shift = factors.softcap, factors.shift
    # With out=, because selective checkpointing may cache a plain product and forbid overwriting.
    if softcap is None:
        scores = factors.linear(scale, out=new_scores(factors.queries, factors.vectors.shape[0]))
        return scores if shift is None else scores.add_(shift, alpha=scale), None
    # In one block: glibc would hand two back to the system after every step, and fault them in.
    scores, squashed = new_scores(factors.queries, factors.vectors.shape[0], 2).tensor_split(2)
    shift = scores.new_zeros(()) if shift is None else shift
    if _uses_sigmoid(scores, softcap):
        factors.linear(2 / softcap, out=squashed).sigmoid_()
        shift, softcap = shift - softcap, 2 * softcap
    else:
        factors.linear(1 / softcap, out=squashed).tanh_()
    return torch.add(shift * scale, squashed, alpha=scale * softcap, out=scores), squashed


def _whole_gradient(
    slope: Tensor,
    scale: Tensor,
    spread: tuple[Tensor, Tensor, Hits | None] | None,
    softcap: tuple[float, Tensor] | None,
) -> Tensor:
    """The (N, k) gradient of the products, in ``slope`` unless the graph is retained."""
    by_sigmoid = softcap is not None and _uses_sigmoid(slope, softcap[0])
    gain = 4 if by_sigmoid else 1  # the derivative of 2 sigmoid(2 x) over that of the sigmoid
    is_retained = torch._C._autograd._get_current_graph_task_keep_graph()
    grad = torch.mul(slope, gain * scale, out=None if is_retained else slope)
    if spread is not None:
        grad_spread, shares, hits = spread
        grad.addcmul_(grad_spread, shares, value=gain)
        grad = grad if hits is None else hits.zero_(grad)
    if softcap is not None:
        through = torch.ops.aten.sigmoid_backward if by_sigmoid else torch.ops.aten.tanh_backward
        through.grad_input(grad, softcap[1], grad_input=grad)
    return grad


def _uses_sigmoid(scores: Tensor, softcap: float) -> bool:
    """tanh x = 2 sigmoid(2 x) - 1 costs the CPU a quarter, but rounds like a logit at the cap."""
    return scores.is_cpu and softcap <= _LARGEST_SIGMOID_CAP


def new_scores(queries: Tensor, columns: int, copies: int = 1) -> Tensor:
    rows = copies * queries.shape[0]
    # Rows a power of two apart compete for the same cache sets, which slows the CPU's products.
    is_padded = columns % 128 == 0 and rows * columns >= _PAD_FROM and queries.is_cpu
    return queries.new_empty_strided((rows, columns), (columns + 16 * is_padded, 1))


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
