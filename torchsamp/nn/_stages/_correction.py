"""Stage 5: undo the sampler's preferences, and find the negatives that are a row's own target."""

import math

import torch
from torch import Tensor

from torchsamp.nn._stages._batch import Batch
from torchsamp.nn._stages._candidates import Candidates
from torchsamp.nn._stages._logits import Logits, list_classes

# An (N, k) mask, or for each target a column and what to add to it: -inf if it is a hit, or 0.
Hits = Tensor | tuple[Tensor, Tensor]

_SEARCH_FROM = 1 << 14  # comparisons; fewer cost less than the search's own operations


def subtract_log_counts(logits: Logits, candidates: Candidates) -> Logits:
    assert candidates.target_log_count is not None
    log_counts = list_classes(candidates.target_log_count, candidates.log_count)
    return logits.minus(log_counts.to(logits.offset.dtype))


def find_hits(batch: Batch, ids: Tensor) -> Hits:
    """Where the (k,) or (N, k) ``ids`` are among a row's targets."""
    target = batch.where_kept(batch.target, -1)
    if _can_search(target, ids):
        sorted_ids, order = ids.sort()
        if sorted_ids.diff().all():  # then each target has at most one column to hide
            columns = order.take(torch.searchsorted(sorted_ids[:-1], target.contiguous()))
            return columns, torch.where(ids.take(columns) == target, -math.inf, 0.0)
    if target.shape[1] == 1:
        return target == ids
    return (target.unsqueeze(2) == ids.unsqueeze(-2)).any(1)


def hide_(scores: Tensor, hits: Hits | None) -> Tensor:
    """Set the hits of the (N, k) ``scores`` to -inf, in place."""
    if isinstance(hits, tuple):
        return scores.scatter_add_(1, hits[0], hits[1].to(scores.dtype))
    return scores if hits is None else scores.masked_fill_(hits, -math.inf)


def _can_search(target: Tensor, ids: Tensor) -> bool:
    """A search is O(N log k) and a mask O(N k), but an accelerator would wait for the search."""
    if torch.compiler.is_compiling() or ids.dim() > 1 or not ids.is_cpu:
        return False
    return target.numel() * ids.shape[0] >= _SEARCH_FROM
