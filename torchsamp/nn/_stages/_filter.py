"""The classes that a caller removes from a ranking, and the lists of ids that rows are given."""

import math
from collections.abc import Set
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_tensor
from torchsamp.nn._stages._batch import NO_CLASS, check_ids
from torchsamp.nn._stages._correction import hits_in_block


class Filter(NamedTuple):
    excluded: Tensor | None = None  # (N, E) ids, padded with NO_CLASS
    banned: Tensor | None = None  # (V,), true for a class that no row may have

    def is_empty(self) -> bool:
        return self.excluded is None and self.banned is None

    def strike_(self, values: Tensor, rows: slice, classes: slice) -> Tensor:
        """Set a block's filtered entries to -inf, whatever they hold."""
        if self.banned is not None:
            values.masked_fill_(self.banned[classes], -math.inf)
        if self.excluded is not None:
            found, columns = hits_in_block(self.excluded[rows], classes)
            assert columns is not None
            values.nan_to_num_(math.inf, math.inf, -math.inf)  # a minimum would keep NaN
            ceilings = torch.where(found, -math.inf, math.inf).to(values.dtype)
            values.scatter_reduce_(1, columns, ceilings, "amin")
        return values


def make_filter(
    exclude: Any, allow: Any, hidden: Tensor, num_classes: int, ignore_index: int
) -> Filter:
    """Check the ``exclude`` and ``allow`` of ``topk`` and ``rank``, and make their filter."""
    excluded = banned = None
    if allow is not None:
        banned = ~_mask("allow", _as_tensor("allow", allow).to(hidden.device), num_classes)
    if exclude is not None:
        rows = hidden.shape[:-1], hidden.device
        excluded = ids_of_rows("exclude", exclude, *rows, num_classes, ignore_index)
    return Filter(excluded, banned)


def ids_of_rows(
    name: str,
    given: Any,
    shape: torch.Size,
    device: torch.device,
    num_classes: int,
    ignore_index: int,
    *,
    can_share: bool = True,
    wait: bool = False,
) -> Tensor | None:
    """(N, E) ids for rows of that ``shape``, padded with NO_CLASS, or None if E is 0.

    Args:
        can_share: Whether a vector is one list for all rows. If not, it has one id for each.
        wait: As for `check_ids`.
    """
    ids = _as_tensor(name, _padded(name, given)).to(device)
    if not can_share and ids.shape == shape:
        ids = ids.unsqueeze(-1)
    if ids.dim() == 0 or (ids.shape[:-1] != shape and not (can_share and ids.dim() == 1)):
        other = "shape (E,)" if can_share else "one id for each row"
        raise ValueError(
            f"{name} must have {other}, or hidden's leading shape {tuple(shape)} and then E; "
            f"got {tuple(ids.shape)}"
        )
    check_tensor(name, ids, floating=False)
    _refuse_mask(name, ids, num_classes, "give the ids of each row")
    ids = ids.long()
    # If ignore_index is a valid id, it is not padding: the caller may mean to list it.
    if not 0 <= ignore_index < num_classes:
        ids = ids.masked_fill(ids == ignore_index, NO_CLASS)
    check_ids(name, ids.masked_fill(ids == NO_CLASS, 0), num_classes, wait=wait)
    count, width = math.prod(shape), ids.shape[-1]
    return ids.expand(*shape, width).reshape(count, width) if width else None


def _mask(name: str, classes: Tensor, num_classes: int) -> Tensor:
    is_mask = classes.dtype == torch.bool
    if classes.dim() != 1 or (is_mask and classes.shape[0] != num_classes):
        raise ValueError(
            f"{name} must be a vector of ids or a boolean mask of shape ({num_classes},), got "
            f"{classes.dtype} of shape {tuple(classes.shape)}"
        )
    if is_mask:
        return classes
    ids, _ = check_ids(name, classes, num_classes)
    _refuse_mask(name, ids, num_classes, "make it boolean")
    return ids.new_zeros(num_classes, dtype=torch.bool).index_fill_(0, ids, True)


def _refuse_mask(name: str, ids: Tensor, num_classes: int, remedy: str) -> None:
    """Refuse an integer mask, whose V zeros and ones would be read as the ids 0 and 1."""
    if torch.compiler.is_compiling() or not (ids.shape[-1] == num_classes > 2 and ids.numel()):
        return
    if ids.min() >= 0 and ids.max() == 1:
        raise ValueError(f"{name} must be class ids, but looks like a mask of 0 and 1; {remedy}")


def _padded(name: str, ids: Any) -> Any:
    """Lists of unequal lengths as one matrix; anything else as it is."""
    if isinstance(ids, Tensor):
        return ids
    is_list = isinstance(ids, (list, tuple)) or getattr(ids, "dtype", None) == np.dtype(object)
    if not (is_list and any(_is_collection(each) for each in ids)):
        return ids
    rows = [_as_tensor(f"each row of {name}", each) for each in ids]
    for row in rows:
        if row.dim() != 1 or row.is_floating_point() or row.dtype == torch.bool:
            raise ValueError(
                f"each row of {name} must be a list of ids, got {row.dtype} of shape "
                f"{tuple(row.shape)}"
            )
    device = next((row.device for row in rows if len(row)), None)
    rows = [row.to(device, torch.int64) for row in rows]
    return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=NO_CLASS)


def _is_collection(value: Any) -> bool:
    is_array = getattr(value, "ndim", 0) > 0
    return is_array or isinstance(value, (list, tuple, Set, range))


def _as_tensor(name: str, ids: Any) -> Tensor:
    if not isinstance(ids, Tensor):
        values = list(ids) if isinstance(ids, Set) else ids
        try:
            ids = torch.tensor(values.tolist() if hasattr(values, "tolist") else values)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"{name} must be one list of class ids, got {ids!r:.60}") from error
    elif ids.layout != torch.strided:
        raise TypeError(f"{name} must be a dense tensor of class ids, got {ids.layout}")
    return ids if ids.numel() else ids.long()
