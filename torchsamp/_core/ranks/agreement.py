"""The collective that opens each call, so that no rank waits for one that has failed."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchsamp._core.ranks.collectives import all_gather_stacked

_COUNTS = ("rows", "num_true", "drawable", "needs_grad", "weighted", "excluded", "hard")


@dataclass
class Agreement:
    """Settings that must be equal on all ranks, and counts that need not be."""

    settings: dict[str, Any] = field(default_factory=dict)
    own: dict[str, int] = field(default_factory=dict)
    by_rank: dict[str, list[int]] = field(default_factory=dict)  # filled when the block ends

    def joining_backward(self, rows: Tensor) -> Tensor:
        """``rows``, made to require grad if any rank's do, since all must run the backward pass."""
        if any(self.by_rank["needs_grad"]) and not rows.requires_grad:
            return rows.detach().requires_grad_()
        return rows


@contextmanager
def agree_across_ranks(
    device: torch.device, group: "dist.ProcessGroup | None"
) -> Iterator[Agreement]:
    """Run checks that may fail on some ranks only, then raise on all or share the counts."""
    call = Agreement()
    error = None
    try:
        yield call
    except Exception as caught:
        error = caught
    digest = zlib.crc32(repr(call.settings).encode())
    header = [error is not None, digest, *(call.own.get(name, 0) for name in _COUNTS)]
    failed, digests, *counts = all_gather_stacked(
        torch.tensor(header, device=device), group
    ).T.tolist()
    if any(failed):
        reports = _gather_objects(_describe(error), group)
        if error is not None:
            error.add_note(f"Raised on rank {dist.get_rank(group)}, and passed to the others.")
            raise error
        rank = failed.index(1)
        kind, message = reports[rank]
        raise kind(f"on rank {rank}: {message}")
    if len(set(digests)) > 1:
        settings = _gather_objects(call.settings, group)
        for name in call.settings:
            values = [each.get(name) for each in settings]
            if values.count(values[0]) < len(values):
                raise ValueError(f"{name} must be the same on every rank, got {values}")
    call.by_rank = dict(zip(_COUNTS, counts, strict=True))


def _describe(error: Exception | None) -> tuple[type[Exception], str]:
    """What the other ranks raise. The error itself may not be picklable."""
    for kind in (TypeError, ValueError):
        if isinstance(error, kind):
            return kind, str(error)
    return RuntimeError, repr(error)


def _gather_objects(value: Any, group: "dist.ProcessGroup | None") -> list[Any]:
    values = [None] * dist.get_world_size(group)
    dist.all_gather_object(values, value, group)
    return values
