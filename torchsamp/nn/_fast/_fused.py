"""Multiplies out `Logits` and totals the negatives, either by the formula or by a fast path."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.quirks.eager import is_traced
from torchsamp._core.quirks.gradients import is_graph_retained, recomputed_gradients
from torchsamp._core.random.chunks import chunk_limit
from torchsamp.nn._stages._correction import Hits
from torchsamp.nn._stages._logits import LogitForm, Logits, SharedFactors, split_listed
from torchsamp.nn._stages._objectives import Parts, Total, lowest, softplus, total_of
from torchsamp.nn._stages._products import narrowed, product

_LOG_2 = math.log(2)
_LARGEST_SIGMOID_CAP = 100
_PAD_FROM = 1 << 16  # scores; fewer fit in the cache anyway


class Request(NamedTuple):
    """What to add up; see `score`."""

    total: Total
    hits: Hits | None
    shares: Tensor | None

    def parts(self, true: Tensor, sums: Sequence[Tensor]) -> Parts:
        hits, shares = self.hits, self.shares
        if shares is None:
            return Parts(true, sums[0])
        mass = shares.sum(-1, keepdim=True) if hits is None else hits.sum_of_others(shares)
        return Parts(true, sums[0], spread=sums[1], mass=mass.expand_as(sums[0]))


class Slopes(NamedTuple):
    """What the gradient of a total needs, stored in the memory that held the (N, k) logits."""

    slope: Tensor  # the total's derivative in the logits, times the divisor
    divisor: Tensor | None  # (N, 1)
    squashed: Tensor | None  # for a softcap's derivative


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
    request = Request(total, hits, shares)
    learned = any(each is not None and each.requires_grad for each in (logits.shift, shares))
    if logits.num_own > num_true:  # each row has its own negatives
        own = logits.own(num_true)
        true, sums = own[:, :num_true], sums_by_formula(own[:, num_true:], request)
    else:
        fused = not (learned or is_traced())
        linear, *sums = (_Fused.apply if fused else _by_formula)(*logits[:3], logits, request)
        true = logits.finish_own(linear, num_true)
    return request.parts(true, sums)


def sums_by_formula(negatives: Tensor, request: Request) -> list[Tensor]:
    total, hits, shares = request
    sums = [total_of(negatives if hits is None else hits.hide_(negatives.clone()), total)]
    if shares is not None:
        negatives = negatives if hits is None else hits.zero_(negatives.clone())
        sums.append((negatives * shares).sum(1, keepdim=True))
    return sums


def _by_formula(
    queries: Tensor, vectors: Tensor, offset: Tensor, logits: Logits, request: Request
) -> tuple[Tensor, ...]:
    own, shared = Logits(queries, vectors, offset, *logits[3:]).split()
    return own.linear(), *sums_by_formula(shared.finished(), request)


class _Fused(torch.autograd.Function):
    """`_by_formula` at little more than the cost of three matrix products.

    Forward overwrites the (N, k) logits with the total's derivative in them, up to a divisor for
    each row. Backward applies the divisor to the smaller (N, d) matrices. Autograd would allocate
    and pass over several (N, k) temporaries.
    """

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, ...]:
        *factors, logits, request = arguments
        own, shared = logits.split()
        # First, while the gathered vectors are in the cache.
        linear = own.linear() if logits.num_own else own.offset.new_empty(own.offset.shape)
        sums, slopes = add_up(shared, request)
        ctx.num_true, ctx.softcap, ctx.total = logits.num_own, shared.softcap, request.total
        ctx.operands = shared.operands
        constants = logits.shift, request.shares, *(request.hits or (None, None))
        ctx.save_for_backward(*factors, own.vectors, shared.vectors, *slopes, *constants)
        return linear, *sums

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        queries, vectors, offset, true_vectors, shared_vectors, *saved = ctx.saved_tensors
        *slopes, shift, shares, found, columns = saved
        request = Request(ctx.total, None if found is None else Hits(found, columns), shares)
        needs = ctx.needs_input_grad[:3]
        with no_autocast(queries.device):
            if torch.is_grad_enabled():  # a second derivative is wanted
                form = LogitForm(softcap=ctx.softcap, operands=ctx.operands)
                logits = Logits(queries, vectors, offset, ctx.num_true, form, shift)
                inputs = *logits[:3], logits, request
                return *recomputed_gradients(_by_formula, inputs, needs, grads), None, None

            grad_true, *grad_sums = grads
            slope, scale = product_gradient(
                Slopes(*slopes), grad_sums, request, ctx.softcap, overwrite=not is_graph_retained()
            )
            grad_queries = grad_vectors = grad_offset = None
            true_scale, operand = grad_true.unsqueeze(2), narrowed(slope, ctx.operands)
            if needs[0]:
                grad_queries = product(operand, shared_vectors, ctx.operands)
                grad_queries = grad_queries if scale is None else grad_queries.mul_(scale)
                for column in range(ctx.num_true):
                    grad_queries.addcmul_(true_vectors[:, column], true_scale[:, column])
            if needs[1]:
                grad_vectors = vectors.new_empty(vectors.shape)
                true_part, shared_part = split_listed(grad_vectors, grad_true.shape)
                scaled = queries if scale is None else queries * scale
                product(operand.t(), scaled, ctx.operands, shared_part)
                torch.mul(queries.unsqueeze(1), true_scale, out=true_part)
            if needs[2]:
                by_column = slope.sum(0) if scale is None else scale.t().mm(slope).flatten()
                grad_offset = torch.cat([grad_true.flatten(), by_column])
        return grad_queries, grad_vectors, grad_offset, None, None


def add_up(
    factors: SharedFactors, request: Request, out: Tensor | None = None
) -> tuple[list[Tensor], Slopes]:
    """The logits' (N, 1) total and, given shares, their weighted sum. Records no gradients.

    ``out`` is from `new_scores`, with two copies under a softcap.
    """
    total, hits, shares = request
    is_softmax = total is Total.LOG_SUM_EXP
    unit = _LOG_2 if is_softmax else 1  # an exponential in base 2 costs half
    # With out=, because selective checkpointing may cache a plain product and forbid overwriting.
    if out is None:
        copies = 1 if factors.softcap is None else 2
        out = new_scores(factors.queries, factors.vectors.shape[0], copies)
    slope, squashed = _finished(factors, 1 / unit, out)
    spread = []
    if shares is not None:
        visible = slope if hits is None else hits.zero_(slope)
        spread.append(visible.mv(shares * unit).unsqueeze(1))
    if hits is not None:
        hits.hide_(slope)
    first, divisor = log_sum_exp2_(slope) if is_softmax else (_sum_softplus_(slope), None)
    return [first, *spread], Slopes(slope, divisor, squashed)


def _finished(factors: SharedFactors, scale: float, out: Tensor) -> tuple[Tensor, Tensor | None]:
    """``scale * factors.finished()``, and what a softcap's derivative needs."""
    softcap, shift = factors.softcap, factors.shift
    if softcap is None:
        scores = factors.linear(scale, out=out)
        return scores if shift is None else scores.add_(shift, alpha=scale), None
    # One allocation: glibc would return two to the system after each step, causing page faults.
    scores, squashed = out.tensor_split(2)
    shift = scores.new_zeros(()) if shift is None else shift
    if _uses_sigmoid(scores, softcap):
        factors.linear(2 / softcap, out=squashed).sigmoid_()
        shift, softcap = shift - softcap, 2 * softcap
    else:
        factors.linear(1 / softcap, out=squashed).tanh_()
    return torch.add(shift * scale, squashed, alpha=scale * softcap, out=scores), squashed


def product_gradient(
    slopes: Slopes,
    grad_sums: Sequence[Tensor],
    request: Request,
    softcap: float | None,
    *,
    overwrite: bool,
) -> tuple[Tensor, Tensor | None]:
    """The gradient of `add_up`'s products: an (N, k) matrix, perhaps times a scale for each row."""
    (slope, divisor, squashed), (_, hits, shares) = slopes, request
    scale = grad_sums[0] if divisor is None else grad_sums[0] / divisor
    if shares is None and softcap is None:
        return slope, scale
    by_sigmoid = softcap is not None and _uses_sigmoid(slope, softcap)
    gain = 4 if by_sigmoid else 1  # the derivative of 2 sigmoid(2 x) over that of the sigmoid
    grad = torch.mul(slope, gain * scale, out=slope if overwrite else None)
    if shares is not None:
        grad.addcmul_(grad_sums[1], shares, value=gain)
        grad = grad if hits is None else hits.zero_(grad)
    if softcap is not None:
        through = torch.ops.aten.sigmoid_backward if by_sigmoid else torch.ops.aten.tanh_backward
        through.grad_input(grad, squashed, grad_input=grad)
    return grad, None


def _uses_sigmoid(scores: Tensor, softcap: float) -> bool:
    """Whether to compute tanh x as 2 sigmoid(2 x) - 1, which takes the CPU a quarter of the time.

    Every logit then has the rounding error of one at the cap, so large caps use tanh.
    """
    return scores.is_cpu and softcap <= _LARGEST_SIGMOID_CAP


def new_scores(queries: Tensor, columns: int, copies: int = 1) -> Tensor:
    rows = copies * queries.shape[0]
    if not queries.is_cpu or rows * columns < _PAD_FROM:
        return queries.new_empty(rows, columns)
    # The CPU's products are slower if rows start inside a cache line, or if they are a power of two
    # apart and so compete for the same cache sets.
    stride = -(-columns // 16) * 16
    return queries.new_empty_strided((rows, columns), (stride + 16 * (stride % 128 == 0), 1))


def log_sum_exp2_(scores: Tensor) -> tuple[Tensor, Tensor]:
    """The (N, 1) log-sum-exp of logits given in base 2, whose exponential costs half.

    Leaves the softmax in ``scores``, up to the divisor that is returned second.
    """
    peak = scores.amax(1, keepdim=True).clamp_(min=lowest(scores))
    divisor = scores.sub_(peak).exp2_().sum(1, keepdim=True).clamp_(min=1)  # 0 if all are hidden
    return divisor.log().add_(peak, alpha=_LOG_2), divisor


def _sum_softplus_(scores: Tensor) -> Tensor:
    """Leaves the sigmoid in ``scores``. Works in blocks to avoid a second (N, k) matrix."""
    blocks = scores.split(max(1, chunk_limit(scores.device) // scores.shape[1]))
    total = torch.cat([softplus(block).sum(1, keepdim=True) for block in blocks])
    scores.sigmoid_()
    return total
