"""Stage 5: subtract log expected counts, and find the negatives that are a row's own target."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp._core.random.discrete import look_up
from torchsamp.nn._stages._candidates import Candidates
from torchsamp.nn._stages._logits import Logits, list_classes

# As a log count, it gives a column no weight. Infinity would make NaN of a weighted sum.
IGNORED_LOG_COUNT = 1e30

_SEARCH_FROM = 1 << 14  # comparisons; fewer cost less than the search's own operations


def subtract_log_counts(logits: Logits, candidates: Candidates) -> Logits:
    assert candidates.target_log_count is not None
    log_counts = list_classes(candidates.target_log_count, candidates.log_count)
    return logits.minus(log_counts.to(logits.offset.dtype))


class Hits(NamedTuple):
    """The negatives that equal a row's own target.

    Without ``columns``, ``found`` is an (N, k) mask. Otherwise ``columns`` has the one column that
    could match each target, and ``found`` says whether it does.
    """

    found: Tensor
    columns: Tensor | None

    def hide_(self, scores: Tensor) -> Tensor:
        if self.columns is None:
            return scores.masked_fill_(self.found, -math.inf)
        penalty = torch.where(self.found, -math.inf, 0.0).to(scores.dtype)
        return scores.scatter_add_(1, self.columns, penalty)

    def zero_(self, scores: Tensor) -> Tensor:
        if self.columns is None:
            return scores.masked_fill_(self.found, 0)
        if not scores.is_cpu:  # `nonzero` would make an accelerator wait
            rows, spare = scores.shape  # a column past the last takes the misses
            is_hit = self.found.new_zeros(rows, spare + 1)
            is_hit.scatter_(1, self.columns.where(self.found, spare), True)
            return scores.masked_fill_(is_hit[:, :spare], 0)
        scores[self.found.nonzero()[:, 0], self.columns[self.found]] = 0
        return scores

    def sum_of_others(self, values: Tensor) -> Tensor:
        """(N, 1) sums of the (k,) or (N, k) ``values`` over the columns that are not hits."""
        if self.columns is not None and self.columns.shape[1] == 1:
            return values.sum() - values[self.columns] * self.found
        return self.zero_(values.expand(len(self.found), -1).clone()).sum(1, keepdim=True)


def find_hits(target: Tensor, ids: Tensor) -> Hits:
    """Where the (k,) or (N, k) ``ids`` are in a row of the (N, T) ``target``, padded with -1."""
    if _can_search(target, ids):
        sorted_ids, order = ids.sort()
        if sorted_ids.diff().all():  # then each target has at most one column to hide
            columns = look_up(order, torch.searchsorted(sorted_ids[:-1], target.contiguous()))
            return Hits(look_up(ids, columns) == target, columns)
    if target.shape[1] == 1:
        return Hits(target == ids, None)
    return Hits((target.unsqueeze(2) == ids.unsqueeze(-2)).any(1), None)


def hits_in_block(ids: Tensor, block: slice) -> Hits:
    """Where the (N, m) ``ids`` lie in a run of classes. A negative id lies in none."""
    columns = ids - block.start
    inside = columns.clamp(0, block.stop - block.start - 1)
    return Hits(inside == columns, inside)


def _can_search(target: Tensor, ids: Tensor) -> bool:
    """A search is O(N log k) and a mask O(N k), but an accelerator would wait for the search."""
    if torch.compiler.is_compiling() or ids.dim() > 1 or not ids.is_cpu:
        return False
    return target.numel() * ids.shape[0] >= _SEARCH_FROM
