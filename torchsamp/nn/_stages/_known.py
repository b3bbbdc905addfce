"""The rest of stage 1: what else a caller knows of each row, checked and added to the batch."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_values, check_values_async
from torchsamp.nn._stages._batch import NO_CLASS, Batch, repeats
from torchsamp.nn._stages._correction import hit_mask
from torchsamp.nn._stages._filter import ids_of_rows


class Known(NamedTuple):
    """The arguments of a call that describe its rows, as the caller gave them."""

    target_weights: Any = None
    exclude: Any = None
    hard_negatives: Any = None


NOTHING = Known()


def with_known(
    batch: Batch,
    known: Known,
    target_shape: torch.Size,
    num_classes: int,
    ignore_index: int,
    *,
    wait: bool = False,
) -> Batch:
    """``batch`` with its weights, excluded ids and hard negatives. ``wait`` is `check_ids`'s."""
    weights, excluded, hard = known
    if weights is None and excluded is None and hard is None:
        return batch
    if weights is not None:
        weights = _checked_weights(weights, batch, target_shape, wait)
    rows = batch.shape, batch.hidden.device, num_classes, ignore_index
    if excluded is not None:
        excluded = ids_of_rows("exclude", excluded, *rows, wait=wait)
    if excluded is not None:
        excluded = excluded.masked_fill(hit_mask(batch.target_ids(), excluded), NO_CLASS)
    if hard is not None:
        hard = ids_of_rows("hard_negatives", hard, *rows, can_share=False, wait=wait)
    if hard is not None:
        is_spare = repeats(hard) if excluded is None else repeats(hard) | hit_mask(excluded, hard)
        hard = hard.masked_fill(is_spare, NO_CLASS)
    hidden, target, kept, shape, dtype, given, *_ = batch  # torch 2.9 cannot compile `_replace`
    return Batch(hidden, target, kept, shape, dtype, given, weights, excluded, hard)


def _checked_weights(weights: Any, batch: Batch, shape: torch.Size, wait: bool) -> Tensor:
    name, device = "target_weights", batch.hidden.device
    if not isinstance(weights, Tensor) or weights.is_complex():
        found = weights.dtype if isinstance(weights, Tensor) else type(weights).__name__
        raise TypeError(f"{name} must be a tensor of real numbers, got {found}")
    if weights.shape != shape:
        raise ValueError(
            f"{name} must have target's shape {tuple(shape)}, got {tuple(weights.shape)}"
        )
    if weights.device != device:
        raise ValueError(f"{name} must be on {device} like target, got {weights.device}")
    weights = batch.where_kept(weights.to(batch.hidden.dtype).reshape(batch.target.shape), 0)
    valid = (weights >= 0) & (weights < math.inf)
    (check_values if wait else check_values_async)(name, weights, valid, "finite and non-negative")
    return weights
