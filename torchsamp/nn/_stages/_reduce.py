"""Stage 7: turn the rows' losses into the result."""

from torch import Tensor

from torchsamp._core.arguments.checks import check_choice
from torchsamp.nn._stages._batch import Batch

REDUCTIONS = ("mean", "sum", "none")


def reduce(batch: Batch, losses: Tensor, reduction: str, count: Tensor | None = None) -> Tensor:
    """Reduce (N, 1) losses. A row without a target counts as 0, whatever ``losses`` holds.

    The mean divides by ``count`` if it is given, and otherwise by the rows that have a target.
    """
    check_choice("reduction", reduction, REDUCTIONS)
    if batch.kept is not None:
        has_target = batch.kept.any(1, keepdim=True)
        losses = losses.where(has_target, 0)
        if reduction == "mean" and count is None:
            count = has_target.sum()
    if reduction == "none":
        result = losses.reshape(batch.shape)
    elif reduction == "sum":
        result = losses.sum()
    elif count is None:
        result = losses.mean()
    else:
        result = losses.sum() / count.where(count > 0, 1)
    return result.to(batch.dtype)
