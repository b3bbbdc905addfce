"""What one slice of the classes contributes to each row of the joined batch, and their sum.

A contribution has shape (N, T + 1): the scores of the targets that the slice holds, with zero for
the others, and then a log-sum-exp over the slice.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsamp.nn import _exact
from torchsamp.nn._batch import Batch
from torchsamp.nn._candidates import Candidates
from torchsamp.nn._kernels import lowest, row_products, softplus
from torchsamp.nn._scores import _gather, gather_scores


def sampled_part(
    batch: Batch,
    weight: Tensor,
    bias: Tensor | None,
    candidates: Candidates,
    mask_hits: bool,
    sparse: bool,
) -> Tensor:
    ids, log_count, target_log_count = candidates
    if len(weight) == 0:
        return _empty_part(batch, weight, bias, sparse)
    if len(ids) == 0:  # scoring needs a column, so give it one of no weight
        ids, log_count = ids.new_zeros(1), log_count.new_full((1,), math.inf)
    scores = gather_scores(batch, weight, bias, ids, sparse)
    scores = scores._replace(offset=scores.offset - log_count.to(batch.hidden))
    true, rest = scores.true_and_log_sum_exp(mask_hits)
    if target_log_count is not None:
        true = true - target_log_count.to(true)
    return torch.cat([true.where(batch.kept, 0), rest[:, None]], 1)


def exact_part(batch: Batch, weight: Tensor, bias: Tensor | None) -> Tensor:
    if len(weight) == 0:
        return _empty_part(batch, weight, bias, sparse=False)
    true = _logits_of(batch.target, batch.hidden, weight, bias)
    log_partition = _exact._LogPartition.apply(batch.hidden, weight, bias)
    return torch.cat([true.where(batch.kept, 0), log_partition[:, None]], 1)


def row_losses(true: Tensor, log_sums: Tensor, batch: Batch, sampled: bool) -> Tensor:
    """Each row's loss, from its (n, T) targets' scores and every slice's (W, n) log-sum-exp."""
    rest = log_sums.clamp(min=lowest(log_sums)).logsumexp(0)[:, None]
    if not sampled:
        return batch.average_over_targets(rest - true)
    # Split off the true classes' total, so that softplus keeps a tiny loss accurate.
    all_true = true.where(batch.kept, lowest(true)).logsumexp(1, keepdim=True)
    all_true = all_true.where(batch.kept.any(1, keepdim=True), 0)
    return batch.average_over_targets(softplus(rest - all_true) + (all_true - true))


def best_logits(
    hidden: Tensor, weight: Tensor, bias: Tensor | None, k: int
) -> tuple[Tensor, Tensor]:
    """The slice's k best logits and then its log-sum-exp, with their ids; padded with -inf, -1."""
    values = hidden.new_full((len(hidden), k + 1), -math.inf)
    held = min(k, len(weight))
    if held == 0:
        return values, torch.full_like(values[:, :k], -1, dtype=torch.int64)
    log_probs, ids = _exact.topk(hidden, weight, bias, held)
    # One logit and its log probability give the normaliser without a second pass.
    peak = _logits_of(ids[:, :1], hidden, weight, bias)
    log_total = peak - log_probs[:, :1]
    values[:, :held], values[:, k:] = log_probs + log_total, log_total
    return values.masked_fill_(peak == -math.inf, -math.inf), F.pad(ids, (0, k - held), value=-1)


def _logits_of(ids: Tensor, hidden: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    vectors, offset = _gather(weight, bias, ids.flatten(), hidden.dtype, sparse=False)
    return row_products(hidden, vectors.unflatten(0, ids.shape)) + offset.view(ids.shape)


def _empty_part(batch: Batch, weight: Tensor, bias: Tensor | None, sparse: bool) -> Tensor:
    # Tied to every input, so that this rank runs the same backward collectives as the others.
    no_ids = batch.target.new_empty(0)
    vectors, offset = _gather(weight, bias, no_ids, batch.hidden.dtype, sparse)
    zero = F.linear(batch.hidden, vectors, offset).sum(1, keepdim=True)
    return torch.cat([zero.expand(batch.target.shape), zero - math.inf], 1)
