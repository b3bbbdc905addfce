"""Orders all classes for each row, block by block: the best few, and the places of the targets."""

import math

import torch
from torch import Tensor

from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.quirks.eager import eager_unless_exporting
from torchsamp.nn._all_classes._blocks import logit_blocks, of_targets
from torchsamp.nn._fast._fused import log_sum_exp2_
from torchsamp.nn._stages._batch import NO_CLASS, Batch
from torchsamp.nn._stages._correction import hits_in_block
from torchsamp.nn._stages._filter import Filter
from torchsamp.nn._stages._logits import Logits
from torchsamp.nn._stages._vectors import Table

_TO_BASE_2 = 1 / math.log(2)
_EVERY_CLASS = Filter()


@eager_unless_exporting  # the compiler would unroll the blocks
def best_logits(
    hidden: Tensor, table: Table, k: int, prior: Tensor | None = None, among: Filter = _EVERY_CLASS
) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's k largest logits in order, their ids, and the log-sum-exp of all."""
    top = hidden.new_empty(hidden.shape[0], 0)
    top_ids, total = top.long(), hidden.new_full((hidden.shape[0], 1), -math.inf)
    with torch.no_grad(), no_autocast(hidden.device):
        for classes, blocks in logit_blocks(hidden, table, prior):
            if classes.start == classes.stop:  # a rank's slice of the table may be empty
                continue
            parts = []
            for rows, logits in blocks:
                listed = (
                    logits if among.is_empty() else among.strike_(logits.clone(), rows, classes)
                )
                values, ids = listed.topk(min(k, logits.shape[1]), sorted=False)
                parts.append((values, ids, log_sum_exp2_(logits.mul_(_TO_BASE_2))[0]))
            values, ids, block_total = (torch.cat(list(each)) for each in zip(*parts, strict=True))
            values, ids = torch.cat([top, values], 1), torch.cat([top_ids, ids + classes.start], 1)
            top, chosen = values.topk(min(k, values.shape[1]))
            top_ids, total = ids.gather(1, chosen), total.logaddexp(block_total)
    if not among.is_empty():
        top_ids = top_ids.masked_fill(top == -math.inf, NO_CLASS)
    return top, top_ids, total


@eager_unless_exporting
def ranks(batch: Batch, table: Table, prior: Tensor | None, among: Filter) -> Tensor:
    """The (N, T) places of the targets: one more than the rivals that score no less."""
    places = torch.ones_like(batch.target)
    with torch.no_grad(), no_autocast(batch.hidden.device):
        true = _lower_bound(of_targets(batch, table, prior))
        # NaN and -inf rank last, but still ahead of the classes that are filtered out.
        lowest = torch.finfo(true.dtype).min
        true = true.nan_to_num(lowest, math.inf, lowest)
        for classes, blocks in logit_blocks(batch.hidden, table, prior):
            for rows, logits in blocks:
                among.strike_(logits.nan_to_num_(math.inf, math.inf, lowest), rows, classes)
                # A target's own column is no rival.
                found, columns = hits_in_block(batch.target[rows], classes)
                assert columns is not None
                places[rows] -= (found & (logits.gather(1, columns) >= true[rows])).long()
                for index, each in enumerate(true[rows].unbind(1)):
                    places[rows, index] += (logits >= each[:, None]).sum(1, dtype=torch.int32)
    return batch.where_kept(places, table.weight.shape[0] + 1)


def _lower_bound(logits: Logits) -> Tensor:
    """The targets' logits less a matrix product's rounding error, so that ties stay ties."""
    true, queries, (vectors, offset, _) = logits.own(logits.num_own), logits.queries, logits.split()
    size = (queries[:, None] * vectors).abs().sum(2) + offset.abs()
    slack = (math.sqrt(queries.shape[1]) * size + 2 * true.abs()) * torch.finfo(true.dtype).eps
    return true - slack.nan_to_num(0, 0)
