"""Checks and flattens the inputs of a loss, and reduces its per-row values."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp._core.checks import check_choice, check_tensor, check_values_async
from torchsamp._core.precision import is_autocasting, working_dtype

NO_TARGET = -100
REDUCTIONS = ("mean", "sum", "none")


def check_ids(name: str, ids: Tensor, num_classes: int, ignore_index: int | None = None) -> Tensor:
    """Return ``ids`` as valid int64 class ids; ignored entries become an arbitrary one."""
    check_tensor(name, ids, floating=False)
    ids = ids.long()
    # Clamping also keeps a gather in bounds until a device-side assert fires.
    clamped = ids.clamp(0, num_classes - 1)
    valid = clamped == ids
    allowed = "class ids in [0, num_classes)"
    if not torch.compiler.is_compiling():  # a symbolic size cannot be put in a message
        allowed = f"class ids from 0 to {num_classes - 1}"
        allowed += "" if ignore_index is None else f", or ignore_index ({ignore_index})"
    if ignore_index is not None:
        valid = valid | (ids == ignore_index)
    check_values_async(name, ids, valid, allowed)
    return clamped


def check_hidden(hidden: Tensor, weight: Tensor) -> None:
    check_tensor("hidden", hidden, floating=True)
    if hidden.dim() == 0 or hidden.shape[-1] != weight.shape[1]:
        raise ValueError(
            f"hidden must have shape (..., {weight.shape[1]}), got {tuple(hidden.shape)}"
        )
    if hidden.device != weight.device:
        raise ValueError(f"hidden must be on {weight.device} like weight, got {hidden.device}")


def result_dtype(hidden: Tensor, weight: Tensor) -> torch.dtype:
    """The inputs' common dtype, but at least float32 under autocast, like ``cross_entropy``."""
    dtype = torch.promote_types(hidden.dtype, weight.dtype)
    return working_dtype(dtype) if is_autocasting(hidden.device) else dtype


def flatten_hidden(hidden: Tensor, weight: Tensor) -> Tensor:
    """``hidden`` as rows in the dtype to compute in."""
    check_hidden(hidden, weight)
    return hidden.reshape(-1, hidden.shape[-1]).to(working_dtype(result_dtype(hidden, weight)))


class Batch(NamedTuple):
    """N rows with T true classes each."""

    hidden: Tensor  # (N, d)
    target: Tensor  # (N, T), all valid ids
    kept: Tensor  # (N, T), false where the target is ignored
    shape: torch.Size  # the caller's leading dimensions
    dtype: torch.dtype  # of the result

    def average_over_targets(self, values: Tensor) -> Tensor:
        """(N, T) to (N,), giving a row's kept targets equal weight."""
        return values.where(self.kept, 0).sum(1) / self.kept.sum(1).clamp(min=1)

    def reduce(self, losses: Tensor, reduction: str) -> Tensor:
        check_choice("reduction", reduction, REDUCTIONS)
        counted = self.kept.any(1)
        losses = losses.where(counted, 0)
        if reduction == "none":
            return losses.reshape(self.shape).to(self.dtype)
        total = losses.sum()
        return (total if reduction == "sum" else total / counted.sum().clamp(min=1)).to(self.dtype)


def make_batch(hidden: Tensor, weight: Tensor, target: Tensor, ignore_index: int) -> Batch:
    rows = flatten_hidden(hidden, weight)
    ids = check_ids("target", target, weight.shape[0], ignore_index)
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
    flat = (rows.shape[0], num_true)
    kept = target.long().reshape(flat) != ignore_index
    return Batch(rows, ids.reshape(flat), kept, shape, result_dtype(hidden, weight))
