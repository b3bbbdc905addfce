"""Stage 5: subtract log expected counts, and find the negatives that a row must not see."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsamp._core.random.discrete import look_up
from torchsamp.nn._stages._batch import Batch
from torchsamp.nn._stages._candidates import Candidates
from torchsamp.nn._stages._logits import Logits, list_classes

# As a log count, it gives a column no weight. Infinity would make NaN of a weighted sum.
IGNORED_LOG_COUNT = 1e30

_SEARCH_FROM = 1 << 14  # comparisons; fewer cost less than the search's own operations


def with_hard_counts(batch: Batch, candidates: Candidates) -> Candidates:
    """A target among its row's hard negatives is certain to be scored, so its count is 1."""
    ids, log_count, true_log_count = candidates
    if batch.hard is None or true_log_count is None:
        return candidates
    return Candidates(ids, log_count, true_log_count.masked_fill(is_hard(batch), 0))


def is_hard(batch: Batch) -> Tensor:
    """(N, T), true at the targets that are among their row's hard negatives."""
    assert batch.hard is not None
    return hit_mask(batch.hard, batch.target)


def subtract_log_counts(logits: Logits, batch: Batch, candidates: Candidates) -> Logits:
    own = candidates.target_log_count
    assert own is not None
    own = own if batch.hard is None else F.pad(own, (0, batch.hard.shape[1]))
    return logits.minus(list_classes(own, candidates.log_count).to(logits.offset.dtype))


class Hits(NamedTuple):
    """The negatives that a row must not see, such as its own target.

    Without ``columns``, ``found`` is an (N, k) mask. Otherwise ``columns`` has the one column that
    could match each of its ids, and ``found`` says whether it does.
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


def find_hits(listed: Tensor | None, ids: Tensor) -> Hits | None:
    """Where the (k,) or (N, k) ``ids`` are in a row's list. The lists are padded with -1."""
    if listed is None:
        return None
    if _can_search(listed, ids):
        sorted_ids, order = ids.sort()
        if sorted_ids.diff().all():  # then each listed id has at most one column to hide
            columns = look_up(order, torch.searchsorted(sorted_ids[:-1], listed.contiguous()))
            return Hits(look_up(ids, columns) == listed, columns)
    return Hits(hit_mask(listed, ids), None)


def hit_mask(listed: Tensor, ids: Tensor) -> Tensor:
    """`find_hits` as an (N, k) mask, without comparing every pair."""
    if listed.shape[1] == 1:
        return listed == ids
    (places, groups), count = _groups_of_equal_ids(listed, ids), listed.shape[0]
    is_listed = listed.new_zeros(count, ids.shape[-1] + 1, dtype=torch.bool)
    return is_listed.scatter(1, places, True).gather(1, groups.expand(count, -1))


def sums_over_hits(listed: Tensor, ids: Tensor, *values: Tensor) -> list[Tensor]:
    """For each listed id, the sums of ``values``, shaped like ``ids``, over the copies of it."""
    places, groups = _groups_of_equal_ids(listed, ids)
    zeros = values[0].new_zeros(*ids.shape[:-1], ids.shape[-1] + 1)
    sums = [zeros.scatter_add(-1, groups, each) for each in values]
    return [each.expand(listed.shape[0], -1).gather(1, places) for each in sums]


def _groups_of_equal_ids(listed: Tensor, ids: Tensor) -> tuple[Tensor, Tensor]:
    """A number below k for each of ``ids``, equal for equal ones, and the same for ``listed``.

    The listed come first. One that is not among ``ids`` gets k.
    """
    ids, listed, k = ids.contiguous(), listed.contiguous(), ids.shape[-1]
    sorted_ids = ids.sort().values
    places = torch.searchsorted(sorted_ids, listed).clamp(max=k - 1)
    found = sorted_ids.expand(listed.shape[0], -1).gather(1, places) == listed
    return places.where(found, k), torch.searchsorted(sorted_ids, ids)


def hits_in_block(ids: Tensor, block: slice) -> Hits:
    """Where the (N, m) ``ids`` lie in a run of classes. A negative id lies in none."""
    columns = ids - block.start
    inside = columns.clamp(0, block.stop - block.start - 1)
    return Hits(inside == columns, inside)


def _can_search(listed: Tensor, ids: Tensor) -> bool:
    """A search is O(N log k) and a mask O(N k), but an accelerator would wait for the search."""
    if torch.compiler.is_compiling() or ids.dim() > 1 or not ids.is_cpu:
        return False
    return listed.numel() * ids.shape[0] >= _SEARCH_FROM
