"""Runs the stages on one slice of the classes, and combines the slices' results across ranks."""

import math

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from torchsamp._core.collectives import all_gather_rows, exchange_rows
from torchsamp.nn._stages import _all_classes, _sampled
from torchsamp.nn._stages._batch import Batch
from torchsamp.nn._stages._candidates import Candidates
from torchsamp.nn._stages._objectives import log_sum_exp, lowest
from torchsamp.nn._stages._vectors import Table


def of_slice(
    joined: Batch, table: Table, candidates: Candidates | None, hide_hits: bool
) -> tuple[Tensor, Tensor]:
    """The logits of the targets that the slice holds, 0 for the rest, and its log-sum-exp.

    That is over ``candidates``, or over the whole slice if there are none.
    """
    if len(table.weight) == 0:
        # Tied to every input, so that this rank runs the same backward collectives as the others.
        nothing = Table(*table.gather(joined.target.new_empty(0), joined.hidden.dtype))
        zero = _all_classes.all_logits(joined.hidden, nothing).sum(1, keepdim=True)
        return zero.expand(joined.target.shape), zero - math.inf
    if candidates is None:
        true, total = _all_classes.softmax_parts(joined, table)
    else:
        ids, log_count, target_log_count = candidates
        if len(ids) == 0:  # scoring needs a column, so give it one of no weight
            ids, log_count = ids.new_zeros(1), log_count.new_full((1,), math.inf)
        candidates = Candidates(ids, log_count, target_log_count)
        true, total = _sampled.softmax_parts(joined, table, candidates, hide_hits)
    return joined.where_kept(true, 0), total


def combine(
    true: Tensor, total: Tensor, batch: Batch, sizes: list[int], group: "dist.ProcessGroup | None"
) -> tuple[Tensor, Tensor]:
    """From each slice's `of_slice` for all rows, that of all slices for this rank's ``batch``."""
    parts = exchange_rows(torch.cat([true, total], 1), sizes, group)
    return parts[..., : batch.target.shape[1]].sum(0), log_sum_exp(parts[..., -1].T)


def topk(
    rows: Tensor,
    table: Table,
    k: int,
    classes: range,
    sizes: list[int],
    group: "dist.ProcessGroup | None",
) -> tuple[Tensor, Tensor]:
    """The k best log probabilities and ids over all slices, for this rank's ``rows``."""
    best, ids, total = _all_classes.best_logits(all_gather_rows(rows, sizes, group), table, k)
    padding = (0, k - best.shape[1])  # a slice may have fewer than k classes
    values = torch.cat([F.pad(best, padding), total], 1)
    values = exchange_rows(values, sizes, group).transpose(0, 1)
    ids = exchange_rows(F.pad(ids + classes.start, padding, value=-1), sizes, group)
    ids, logits = ids.transpose(0, 1).flatten(1), values[..., :k].flatten(1)
    # Padding must lose even to a class whose logit is -inf.
    chosen = logits.clamp(min=lowest(logits)).masked_fill_(ids < 0, -math.inf).topk(k).indices
    return logits.gather(1, chosen) - log_sum_exp(values[..., k]), ids.gather(1, chosen)
