"""Stage 2: the sampled classes, as a sampler draws them or a caller passes them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_tensor
from torchsamp.nn._stages._batch import Batch, check_ids


class Candidates(NamedTuple):
    """Sampled classes, with the logs of how often each is expected among them.

    Attributes:
        ids: The sampled classes: int64 of shape ``(k,)`` when a batch shares them, or
            ``(..., k)`` with one set for each example.
        log_count: Log expected count of each sampled class, shaped like ``ids``.
        target_log_count: Log expected count of each target among the ``k`` samples, shaped like
            the targets. ``None`` if the sampler was given no targets.
    """

    ids: Tensor
    log_count: Tensor
    target_log_count: Tensor | None


def check_candidates(
    candidates: Candidates,
    batch: Batch,
    target_shape: torch.Size,
    num_classes: int,
    *,
    per_example: bool = True,
    counts: bool = True,
    wait: bool = False,
) -> Candidates:
    """A caller's candidates in the shapes of a draw: ids (k,) or (N, k), target counts (N, T).

    Args:
        per_example: Whether a set for each example is allowed.
        counts: Whether the log counts will be used. If not, they are passed on unread.
        wait: As for `check_ids`.
    """
    if not isinstance(candidates, Candidates):
        raise TypeError(f"candidates must be a Candidates, got {type(candidates).__name__}")
    ids, _ = check_ids("candidates.ids", candidates.ids, num_classes, wait=wait)
    shape = ids.shape
    if not per_example and ids.dim() != 1:
        raise ValueError(f"candidates.ids must have shape (k,), got {tuple(shape)}")
    if per_example and (
        ids.dim() == 0 or shape[-1] == 0 or (ids.dim() > 1 and shape[:-1] != batch.shape)
    ):
        raise ValueError(
            f"candidates.ids must have shape (k,), or hidden's leading shape {tuple(batch.shape)} "
            f"and then k, with k at least 1; got {tuple(shape)}"
        )
    _check_device("ids", ids, batch)
    ids = ids.flatten(0, -2) if ids.dim() > 2 else ids
    if not counts:
        return Candidates(ids, candidates.log_count, None)
    true = _log_count("target_log_count", candidates.target_log_count, target_shape, batch)
    sampled = _log_count("log_count", candidates.log_count, shape, batch)
    return Candidates(ids, sampled.reshape(ids.shape), true.reshape(batch.target.shape))


def _log_count(name: str, log_count: Tensor | None, shape: torch.Size, batch: Batch) -> Tensor:
    if log_count is None:
        raise MissingCountsError(
            f"candidates.{name} is None: pass the target, as in sampler.sample(k, target)"
        )
    check_tensor(f"candidates.{name}", log_count, floating=True)
    if log_count.shape != shape:
        raise ValueError(
            f"candidates.{name} must have shape {tuple(shape)}, got {tuple(log_count.shape)}"
        )
    _check_device(name, log_count, batch)
    # A count of 0 becomes the smallest positive one, which keeps the loss finite.
    dtype = batch.hidden.dtype
    return log_count.to(dtype).clamp(min=math.log(torch.finfo(dtype).tiny))


def _check_device(name: str, values: Tensor, batch: Batch) -> None:
    if values.device != batch.hidden.device:
        raise ValueError(f"candidates.{name} must be on {batch.hidden.device}, got {values.device}")


class MissingCountsError(TypeError, ValueError):
    """Callers catch it as a ValueError from the plain losses, and a TypeError from the sharded."""
