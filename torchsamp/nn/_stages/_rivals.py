"""The rest of stage 5: the negatives that a row scores among its own classes.

A row's targets and hard negatives are hidden from the candidates, which then serve all of its
targets. What each target should still see is added back here, so that it has the negatives that it
would have in a row of its own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsamp.nn._fast._fused import Request, sums_by_formula
from torchsamp.nn._stages._batch import Batch, repeats
from torchsamp.nn._stages._candidates import Candidates
from torchsamp.nn._stages._correction import Hits, hit_mask, is_hard, sums_over_hits
from torchsamp.nn._stages._objectives import Objective, Parts, drop_negligible, log_sum_exp
from torchsamp.nn._stages._softmax_options import SoftmaxForm


def joined(true: Tensor, groups: Sequence[Parts]) -> Parts:
    """The sums over several disjoint ``groups`` of negatives."""
    _, totals, _, *for_smoothing = zip(*groups, strict=True)
    sums = [None if each[0] is None else torch.stack(each).sum(0) for each in for_smoothing]
    return Parts(true, log_sum_exp(torch.cat(totals, 1)), None, *sums)


def hard_parts(batch: Batch, logits: Tensor, form: SoftmaxForm) -> Parts:
    """The sums over the hard negatives that are not targets."""
    assert batch.hard is not None
    hits = Hits(hit_mask(batch.target_ids(), batch.hard) | (batch.hard < 0), None)
    weights = form.smoothing_weights(batch.hard.clamp(min=0), torch.zeros_like(logits), logits)
    request = Request(Objective.SOFTMAX, hits, weights)
    return request.parts(logits, sums_by_formula(logits, request))


def targets_as_negatives(
    batch: Batch, scores: Tensor, candidates: Candidates, hide_hits: bool, form: SoftmaxForm
) -> Parts:
    """The terms that were hidden for each target's class, given its uncorrected ``scores``."""
    log_count = candidates.log_count.to(scores.dtype)
    weights = log_count.neg().exp() * hide_hits
    # The sums of 1 / c and of log(c) / c over the copies that were drawn.
    drawn, corrections = sums_over_hits(batch.target, candidates.ids, weights, weights * log_count)
    if batch.hard is not None:
        certain = is_hard(batch)
        drawn, corrections = drawn.masked_fill(certain, 1), corrections.masked_fill(certain, 0)
    is_absent = drawn == 0
    total = (scores + drawn.masked_fill(is_absent, 1).log()).masked_fill(is_absent, -math.inf)
    class_weights = form.smoothing_weights(batch.target, torch.zeros_like(scores), scores)
    if class_weights is None:
        return Parts(scores, total)
    weighted = drawn * scores.masked_fill(is_absent, 0) - corrections
    return Parts(scores, total, None, class_weights * weighted, class_weights * drawn)


def with_other_targets(batch: Batch, parts: Parts, targets: Parts) -> Parts:
    """``parts`` with (N, T) sums: each target's has all of the row's ``targets`` but its own class.

    ``targets`` has the (N, T) terms that each target's class adds as a negative.
    """
    ids = batch.target_ids()
    is_spare = repeats(ids) | (ids < 0)
    total = _total_without_each(
        parts.total, batch.where_kept(targets.total, -math.inf), ids, is_spare
    )

    def sum_without_each(others: Tensor | None, terms: Tensor | None) -> Tensor | None:
        if others is None or terms is None:
            return None
        everything = others + terms.masked_fill(is_spare, 0).sum(1, keepdim=True)
        return everything - batch.where_kept(terms, 0)

    weighted_logits = sum_without_each(parts.weighted_logits, targets.weighted_logits)
    total_weight = sum_without_each(parts.total_weight, targets.total_weight)
    return Parts(parts.true, total, parts.true_log_count, weighted_logits, total_weight)


def _total_without_each(others: Tensor, logits: Tensor, ids: Tensor, is_spare: Tensor) -> Tensor:
    """The log-sum-exp of ``others`` and the distinct ``logits``, less each of those, in O(N T)."""
    # Taking away the largest term could cancel every digit, so its rivals are added up afresh.
    # Any other term is at most half of the sum.
    is_largest = ids == ids.gather(1, logits.argmax(1, keepdim=True))
    everything, without_largest = (
        log_sum_exp(torch.cat([others, logits.masked_fill(hidden, -math.inf)], 1))
        for hidden in (is_spare, is_spare | is_largest)
    )
    share = drop_negligible(logits.masked_fill(is_largest, -math.inf) - everything).exp()
    # The cap matters only for logits so large that their differences are rounded away.
    return without_largest.where(is_largest, everything + share.clamp(max=0.75).neg().log1p())
