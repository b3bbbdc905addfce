"""Stage 1: check ``hidden`` and ``target``, once, and flatten them into rows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_tensor, check_values, check_values_async
from torchsamp._core.arguments.precision import cast, is_autocasting, working_dtype

NO_TARGET = -100
NO_CLASS = -1

_INVERSE_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Batch(NamedTuple):
    """N rows with T true classes each."""

    hidden: Tensor  # (N, d), in the dtype to compute in
    target: Tensor  # (N, T), all valid ids
    kept: Tensor | None  # (N, T), false where the target is ignored; None if none is
    shape: torch.Size  # the caller's leading dimensions
    dtype: torch.dtype  # of the result
    given: Tensor | None = None  # `hidden` in the caller's dtype, if available
    # What else is known; see `_known`. The ids are padded with NO_CLASS.
    weights: Tensor | None = None  # (N, T), 0 where the target is ignored
    excluded: Tensor | None = None  # (N, E), never a target of the row
    hard: Tensor | None = None  # (N, m), distinct and not excluded; a target may be among them

    def where_kept(self, values: Tensor, fill: Tensor | float) -> Tensor:
        """(N, T) values, with ``fill`` at the ignored targets."""
        return values if self.kept is None else values.where(self.kept, fill)

    def target_ids(self) -> Tensor:
        """The targets, padded with NO_CLASS."""
        return self.where_kept(self.target, NO_CLASS)

    def ids_to_hide(self, targets: bool = True) -> Tensor | None:
        """The ids that a row must not see among the candidates, padded with NO_CLASS."""
        lists = self.target_ids() if targets else None, self.excluded, self.hard
        ids = [each for each in lists if each is not None]
        return torch.cat(ids, 1) if len(ids) > 1 else ids[0] if ids else None

    def is_plain(self) -> bool:
        """Whether all that is known of a row is one target."""
        is_bare = self.weights is None and self.excluded is None and self.hard is None
        return is_bare and self.target.shape[1] == 1

    def rows(self, rows: slice | Tensor) -> "Batch":
        """Some of the rows."""
        hidden, optional = self.hidden[rows], (self.kept, self.weights, self.excluded, self.hard)
        kept, *known = (None if each is None else each[rows] for each in optional)
        return Batch(hidden, self.target[rows], kept, hidden.shape[:1], self.dtype, None, *known)

    def spread_rows(self, count: int, skip: int = 0) -> Tensor:
        """Up to ``count`` rows that have a target, spread evenly over the batch.

        Golden-ratio steps cannot line up with any sequence length. ``skip`` omits that many picks
        from the start of the series.
        """
        hidden = self.hidden.detach()
        if len(hidden) == 0:
            return hidden.new_zeros(1, hidden.shape[1])
        turns = torch.arange(skip + 1, skip + 1 + min(count, len(hidden)), device=hidden.device)
        so_far = self.where_kept(torch.ones_like(self.target), 0).amax(1).cumsum(0)
        places = (turns * _INVERSE_GOLDEN_RATIO % 1 * so_far[-1]).long()
        return hidden[torch.searchsorted(so_far, places, right=True).clamp_(max=len(hidden) - 1)]

    def num_counted(self) -> Tensor:
        """How many rows have a target."""
        if self.kept is None:
            return self.target.new_full((), self.target.shape[0])
        return self.kept.any(1).sum()

    def sum_over_targets(self, values: Tensor) -> Tensor:
        """(N, T) to (N, 1), by the targets' weights. By default the kept ones share 1 equally."""
        if self.weights is not None:
            finite = values.where(values.isfinite() | (self.weights > 0), 0)  # not 0 times inf
            return (finite * self.weights).sum(1, keepdim=True)
        if values.shape[1] == 1:
            return values
        if self.kept is None:
            return values.mean(1, keepdim=True)
        count = self.kept.sum(1, keepdim=True).clamp(min=1)
        return values.where(self.kept, 0).sum(1, keepdim=True) / count


def make_batch(
    hidden: Tensor,
    target: Tensor,
    weight: Tensor,
    num_classes: int,
    ignore_index: int,
    *,
    wait: bool = False,
) -> Batch:
    """Check and flatten the inputs. ``wait`` is passed to `check_ids`."""
    given, dtype = _rows_as_given(hidden, weight)
    rows = cast(given, working_dtype(dtype))
    ids, kept = check_ids("target", target, num_classes, ignore_index, wait=wait)
    if target.device != weight.device:
        raise ValueError(f"target must be on {weight.device} like weight, got {target.device}")
    shape = hidden.shape[:-1]
    if target.shape == shape:
        num_true = 1
    elif target.shape[:-1] == shape and target.shape[-1] > 0:
        num_true = target.shape[-1]
    else:
        raise ValueError(
            f"target must have hidden's leading shape {tuple(shape)}, or that and one more axis "
            f"of true classes, got {tuple(target.shape)}"
        )
    ids = ids.reshape(rows.shape[0], num_true)
    kept = None if kept is None else kept.reshape(ids.shape)
    return Batch(rows, ids, kept, shape, dtype, given)


def repeats(ids: Tensor) -> Tensor:
    """True at every copy but one of each id in a row."""
    ids, order = ids.sort(dim=1)
    again = ids.diff(dim=1, prepend=ids[:, :1] - 1) == 0
    return again.scatter(1, order, again)


def flatten_hidden(hidden: Tensor, weight: Tensor) -> tuple[Tensor, torch.dtype]:
    """``hidden`` as rows in the dtype to compute in, and the dtype of results."""
    rows, dtype = _rows_as_given(hidden, weight)
    return rows.to(working_dtype(dtype)), dtype


def _rows_as_given(hidden: Tensor, weight: Tensor) -> tuple[Tensor, torch.dtype]:
    check_tensor("hidden", hidden, floating=True)
    width = weight.shape[1]
    if hidden.dim() == 0 or hidden.shape[-1] != width:
        raise ValueError(f"hidden must have shape (..., {width}), got {tuple(hidden.shape)}")
    if hidden.device != weight.device:
        raise ValueError(f"hidden must be on {weight.device} like weight, got {hidden.device}")
    rows = hidden if hidden.dim() == 2 else hidden.reshape(-1, width)
    return rows, result_dtype(hidden, weight)


def result_dtype(hidden: Tensor, weight: Tensor) -> torch.dtype:
    """The inputs' common dtype, but at least float32 under autocast, like ``cross_entropy``."""
    dtype = torch.promote_types(hidden.dtype, weight.dtype)
    return working_dtype(dtype) if is_autocasting(hidden.device) else dtype


def check_ids(
    name: str, ids: Tensor, num_classes: int, ignore_index: int | None = None, *, wait: bool = False
) -> tuple[Tensor, Tensor | None]:
    """Valid int64 ids, arbitrary where ignored, and a mask of those kept (None if all are).

    On an accelerator a bad id trips a device-side assert, unless ``wait`` asks for an exception.
    """
    check_tensor(name, ids, floating=False)
    ids = ids.long()
    is_compiling = torch.compiler.is_compiling()
    if ids.is_cpu and not is_compiling and ids.numel():
        # On the CPU, reading values needs no sync, and lets a batch without padding skip all masks.
        low, high = map(int, ids.aminmax())
        may_be_ignored = ignore_index is not None and low <= ignore_index <= high
        if low >= 0 and high < num_classes and not may_be_ignored:
            return ids, None
    # Clamping also keeps a gather in bounds until a device-side assert fires.
    clamped = ids.clamp(0, num_classes - 1)
    kept = None if ignore_index is None else ids != ignore_index
    valid = clamped == ids if kept is None else (clamped == ids) >= kept  # in range if kept
    allowed = "class ids in [0, num_classes)"
    if not is_compiling:  # a symbolic size cannot be put in a message
        allowed = f"class ids from 0 to {num_classes - 1}"
        allowed += "" if ignore_index is None else f", or ignore_index ({ignore_index})"
    (check_values if wait else check_values_async)(name, ids, valid, allowed)
    return clamped, kept
