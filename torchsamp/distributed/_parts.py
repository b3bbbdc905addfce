"""Runs the stages on one slice of the classes, and combines the slices' results across ranks."""

import math

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from torchsamp._core.ranks.collectives import all_gather_rows, exchange_rows
from torchsamp.nn._all_classes import _blocks as _all_classes
from torchsamp.nn._all_classes import _ranking
from torchsamp.nn._stages import _sampled
from torchsamp.nn._stages._batch import Batch
from torchsamp.nn._stages._candidates import Candidates
from torchsamp.nn._stages._correction import IGNORED_LOG_COUNT
from torchsamp.nn._stages._objectives import Parts, log_sum_exp, lowest
from torchsamp.nn._stages._softmax_options import SoftmaxForm
from torchsamp.nn._stages._vectors import Table


def of_slice(
    joined: Batch,
    table: Table,
    candidates: Candidates | None,
    hide_hits: bool,
    form: SoftmaxForm,
    classes: range,
) -> Parts:
    """The slice's parts of every row, with 0 for the targets that it does not hold.

    The sums are over ``candidates``, or over the whole slice if there are none.
    """
    # In training each target has its own sums, so that is what every slice sends.
    shape = joined.target.shape if candidates is not None else (len(joined.target), 1)
    if not classes:
        # These zeros depend on every input, so that backward runs the same collectives here too.
        nothing = table.restricted(joined.target.new_empty(0), joined.hidden.dtype)
        zero = _all_classes.all_logits(joined.hidden, nothing).sum(1, keepdim=True)
        zeros, smoothed = zero.expand(joined.target.shape), zero if form.label_smoothing else None
        parts = Parts(zeros, zero - math.inf, zeros, smoothed, smoothed)
    elif candidates is None:
        parts = _all_classes.softmax_parts(joined, table)
    else:
        ids, log_count, target_log_count = candidates
        if len(ids) == 0:  # scoring needs a column, so give it one of no weight
            ids, log_count = ids.new_zeros(1), log_count.new_full((1,), IGNORED_LOG_COUNT)
        if form.class_weight is not None:
            form = form._replace(class_weight=form.class_weight[classes.start : classes.stop])
        candidates = Candidates(ids, log_count, target_log_count)
        parts = _sampled.softmax_parts(joined, table, candidates, hide_hits, form)
    log_count_sent = None
    if parts.true_log_count is not None and form.needs_log_counts():
        log_count_sent = joined.where_kept(parts.true_log_count, 0)
    sums = parts.total, parts.weighted_logits, parts.total_weight
    total, *for_smoothing = (each if each is None else each.expand(shape) for each in sums)
    assert total is not None
    return Parts(joined.where_kept(parts.true, 0), total, log_count_sent, *for_smoothing)


def combine(
    parts: Parts, batch: Batch, sizes: list[int], group: "dist.ProcessGroup | None"
) -> Parts:
    """Exchange the results of `of_slice`, and total them over the slices for this rank's rows."""
    sent = {name: value for name, value in parts._asdict().items() if value is not None}
    received = exchange_rows(torch.cat(list(sent.values()), 1), sizes, group)
    pieces = received.split([value.shape[1] for value in sent.values()], 2)
    combined = {}
    for name, piece in zip(sent, pieces, strict=True):
        piece = piece[..., : batch.target.shape[1]]  # another rank's rows may have more targets
        is_total = name == "total"
        combined[name] = (
            log_sum_exp(piece.flatten(1).T).view(piece.shape[1:]) if is_total else piece.sum(0)
        )
    return Parts(**combined)


def topk(
    rows: Tensor,
    table: Table,
    k: int,
    classes: range,
    sizes: list[int],
    group: "dist.ProcessGroup | None",
) -> tuple[Tensor, Tensor]:
    """The k best log probabilities and ids over all slices, for this rank's ``rows``."""
    best, ids, total = _ranking.best_logits(all_gather_rows(rows, sizes, group), table, k)
    padding = (0, k - best.shape[1])  # a slice may have fewer than k classes
    values = torch.cat([F.pad(best, padding), total], 1)
    values = exchange_rows(values, sizes, group).transpose(0, 1)
    ids = exchange_rows(F.pad(ids + classes.start, padding, value=-1), sizes, group)
    ids, logits = ids.transpose(0, 1).flatten(1), values[..., :k].flatten(1)
    # Padding must lose even to a class whose logit is -inf.
    chosen = logits.clamp(min=lowest(logits)).masked_fill_(ids < 0, -math.inf).topk(k).indices
    return logits.gather(1, chosen) - log_sum_exp(values[..., k]), ids.gather(1, chosen)
