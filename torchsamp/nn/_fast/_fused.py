"""Multiplies out `Logits` and totals the negatives, either by the formula or by a fast path."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.quirks.eager import is_traced
from torchsamp._core.quirks.gradients import is_graph_retained, recomputed_gradients
from torchsamp._core.random.chunks import chunk_limit
from torchsamp.nn._fast._row_products import row_products
from torchsamp.nn._stages._correction import Hits
from torchsamp.nn._stages._forms import MARGINS, uses_only
from torchsamp.nn._stages._logits import LogitForm, Logits, SharedFactors, split_listed
from torchsamp.nn._stages._objectives import (
    SOFTPLUS_IS_LINEAR,
    Objective,
    Parts,
    drop_negligible,
    lowest,
    total_of,
)
from torchsamp.nn._stages._products import narrowed, product

_LOG_2 = math.log(2)
_LARGEST_SIGMOID_CAP = 100
_PAD_FROM = 1 << 16  # scores; fewer fit in the cache, and are faster without gaps


class Request(NamedTuple):
    """What to add up: the objective's total of the negatives that are not hits."""

    objective: Objective
    hits: Hits | None = None
    weights: Tensor | None = None  # for a second sum, of their logits times these

    def parts(self, true: Tensor, sums: Sequence[Tensor]) -> Parts:
        _, hits, weights = self
        if weights is None:
            return Parts(true, sums[0])
        total = weights.sum(-1, keepdim=True) if hits is None else hits.sum_of_others(weights)
        return Parts(true, sums[0], None, sums[1], total.expand_as(sums[0]))


class Probabilities(NamedTuple):
    """A total's derivative in the (N, k) logits, stored in the memory that held them."""

    unnormalized: Tensor
    divisor: Tensor | None  # (N, 1)
    squashed: Tensor | None  # for a softcap's derivative


def can_fuse(form: LogitForm) -> bool:
    is_known = uses_only(form, "normalize", "temperature", "softcap", *MARGINS)
    return is_known and form.route != "formula" and not is_traced()


def score(logits: Logits, num_true: int, request: Request) -> Parts:
    """The logits of the targets, and the sums over the shared negatives."""
    linear, sums = multiply(logits, num_true, request)
    return request.parts(logits.finish_own(linear, num_true), sums)


def multiply(logits: Logits, num_listed: int, request: Request) -> tuple[Tensor, list[Tensor]]:
    """`Logits.linear_own`, and the sums over the classes after each row's first ``num_listed``."""
    if logits.num_own > num_listed:  # each row has its own negatives
        linear = logits.linear_own()
        return linear, sums_by_formula(logits.finish_own(linear, 0)[:, num_listed:], request)
    constants = logits.shift, request.weights
    learned = any(each is not None and each.requires_grad for each in constants)
    route = _Fused.apply if can_fuse(logits.form) and not learned else _by_formula
    linear, *sums = route(logits.queries, logits.vectors, logits.offset, logits, request)
    return linear, sums


def sums_by_formula(negatives: Tensor, request: Request) -> list[Tensor]:
    objective, hits, weights = request
    sums = [total_of(objective, negatives if hits is None else hits.hide_(negatives.clone()))]
    if weights is not None:
        negatives = negatives if hits is None else hits.zero_(negatives.clone())
        sums.append((negatives * weights).sum(1, keepdim=True))
    return sums


def _by_formula(
    queries: Tensor, vectors: Tensor, offset: Tensor, logits: Logits, request: Request
) -> tuple[Tensor, ...]:
    logits = Logits(queries, vectors, offset, logits.num_own, logits.form, logits.shift)
    own_vectors, own_offset, shared = logits.split()
    linear = row_products(queries, own_vectors) + own_offset
    return linear, *sums_by_formula(shared.finished(), request)


class _Fused(torch.autograd.Function):
    """`_by_formula` at little more than the cost of three matrix products.

    Forward overwrites the (N, k) logits with the total's derivative in them, up to a divisor for
    each row. Backward applies the divisor to the smaller (N, d) matrices. Autograd would allocate
    and pass over several (N, k) temporaries.
    """

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, ...]:
        *factors, logits, request = arguments
        own_vectors, own_offset, shared = logits.split()
        linear = own_offset.new_empty(own_offset.shape)
        if logits.num_own:  # first, while the gathered vectors are in the cache
            linear = row_products(logits.queries, own_vectors) + own_offset
        sums, probs = add_up(shared, request)
        ctx.num_own, ctx.form, ctx.objective = logits.num_own, logits.form, request.objective
        constants = logits.shift, request.weights, *(request.hits or (None, None))
        ctx.save_for_backward(*factors, own_vectors, shared.vectors, *probs, *constants)
        return linear, *sums

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        queries, vectors, offset, own_vectors, shared_vectors, *saved = ctx.saved_tensors
        *probs, shift, weights, found, columns = saved
        request = Request(ctx.objective, None if found is None else Hits(found, columns), weights)
        needs, operands = ctx.needs_input_grad[:3], ctx.form.operands_for(queries)
        with no_autocast(queries.device):
            if torch.is_grad_enabled():  # a second derivative is wanted
                logits = Logits(queries, vectors, offset, ctx.num_own, ctx.form, shift)
                inputs = queries, vectors, offset, logits, request
                return *recomputed_gradients(_by_formula, inputs, needs, grads), None, None

            grad_own, *grad_sums = grads
            kept, can_overwrite = Probabilities(*probs), not is_graph_retained()
            grad, scale = product_gradient(kept, grad_sums, request, ctx.form, can_overwrite)
            grad_queries = grad_vectors = grad_offset = None
            own_scale, operand = grad_own.unsqueeze(2), narrowed(grad, operands)
            if needs[0]:
                grad_queries = product(operand, shared_vectors, operands)
                grad_queries = grad_queries if scale is None else grad_queries.mul_(scale)
                if ctx.num_own == 1:
                    grad_queries.addcmul_(own_vectors[:, 0], grad_own)
                elif ctx.num_own:
                    grad_queries.unsqueeze(1).baddbmm_(grad_own.unsqueeze(1), own_vectors)
            if needs[1]:
                grad_vectors = vectors.new_empty(vectors.shape)
                own_part, shared_part = split_listed(grad_vectors, grad_own.shape)
                scaled = queries if scale is None else queries * scale
                product(operand.t(), scaled, operands, shared_part)
                torch.mul(queries.unsqueeze(1), own_scale, out=own_part)
            if needs[2]:
                by_column = grad.sum(0) if scale is None else scale.t().mm(grad).flatten()
                grad_offset = torch.cat([grad_own.flatten(), by_column])
        return grad_queries, grad_vectors, grad_offset, None, None


def add_up(
    factors: SharedFactors, request: Request, out: Tensor | None = None
) -> tuple[list[Tensor], Probabilities]:
    """The (N, 1) sums that are requested. Records no gradients.

    ``out`` is from `new_scores`, with two copies under a softcap.
    """
    objective, hits, weights = request
    is_softmax = objective is Objective.SOFTMAX
    unit = _LOG_2 if is_softmax else 1  # an exponential in base 2 costs half
    # With out=, because selective checkpointing may cache a plain product and forbid overwriting.
    if out is None:
        copies = 1 if factors.form.softcap is None else 2
        out = new_scores(factors.queries, factors.vectors.shape[0], copies)
    scores, squashed = _finished(factors, 1 / unit, out)
    weighted = []
    if weights is not None:
        visible = scores if hits is None else hits.zero_(scores)
        weighted.append(visible.mv(weights * unit).unsqueeze(1))
    if hits is not None:
        hits.hide_(scores)
    total, divisor = log_sum_exp2_(scores) if is_softmax else (_sum_softplus_(scores), None)
    return [total, *weighted], Probabilities(scores, divisor, squashed)


def _finished(factors: SharedFactors, scale: float, out: Tensor) -> tuple[Tensor, Tensor | None]:
    """``scale * factors.finished()``, and what a softcap's derivative needs."""
    softcap, shift = factors.form.softcap, factors.shift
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
    probs: Probabilities, grads: Sequence[Tensor], request: Request, form: LogitForm, reuse: bool
) -> tuple[Tensor, Tensor | None]:
    """The gradient of `add_up`'s products: an (N, k) matrix, perhaps times a scale for each row.

    ``grads`` are those of its sums. With ``reuse``, the result may overwrite ``probs``.
    """
    (grad, divisor, squashed), (_, hits, weights), softcap = probs, request, form.softcap
    scale = grads[0] if divisor is None else grads[0] / divisor
    if weights is None and softcap is None:
        return grad, scale
    by_sigmoid = softcap is not None and _uses_sigmoid(grad, softcap)
    gain = 4 if by_sigmoid else 1  # the derivative of 2 sigmoid(2 x) over that of the sigmoid
    grad = torch.mul(grad, gain * scale, out=grad if reuse else None)
    if weights is not None:
        grad.addcmul_(grads[1], weights, value=gain)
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
    drop_negligible(scores.sub_(peak), _LOG_2, inplace=True)
    divisor = scores.exp2_().sum(1, keepdim=True).clamp_(min=1)  # 0 if all are hidden
    return divisor.log().add_(peak, alpha=_LOG_2), divisor


def _sum_softplus_(scores: Tensor) -> Tensor:
    """Leaves the sigmoid in ``scores``. Works in blocks to avoid a second (N, k) matrix."""
    totals = []
    for block in scores.split(max(1, chunk_limit(scores.device) // scores.shape[1])):
        drop_negligible(block, inplace=True)
        totals.append(F.softplus(block, threshold=SOFTPLUS_IS_LINEAR).sum(1, keepdim=True))
        block.clamp_(max=SOFTPLUS_IS_LINEAR).sigmoid_()  # whose exp(-x) could be subnormal
    return torch.cat(totals)
