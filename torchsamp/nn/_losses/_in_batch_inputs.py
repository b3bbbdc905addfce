"""Checks the arguments of an in-batch loss's call, and joins the items of all ranks."""

import math
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torchsamp._core.arguments.checks import check_tensor, check_values_async, check_vector
from torchsamp._core.arguments.precision import working_dtype
from torchsamp._core.ranks.collectives import all_gather_rows
from torchsamp.nn._stages._batch import NO_CLASS, Batch, check_ids, result_dtype
from torchsamp.nn._stages._candidates import Candidates, check_candidates
from torchsamp.nn._stages._known import Known, with_known

ANONYMOUS = -2  # the id of a mined negative that was given none; padding has NO_CLASS


class Call(NamedTuple):
    """The arguments, as given."""

    query: Tensor
    item: Tensor
    target: Tensor | None
    negatives: Tensor | None
    candidates: Candidates | None
    hard_negatives: Tensor | None
    hard_ids: Tensor | None
    hard_mask: Tensor | None
    exclude: Any


class Items(NamedTuple):
    """M items that may serve as negatives."""

    ids: Tensor  # (M,)
    vectors: Tensor  # (M, d)
    log_count: Tensor  # (M,): log chance of being among the sampled or the mined negatives


class Inputs(NamedTuple):
    """A call, checked and in the dtype to compute in. The targets are checked after gathering."""

    batch: Batch
    items: Items
    mined: Items
    sampled: Items


def check_call(call: Call, num_items: int, ignore_index: int) -> Inputs:
    query, target = call.query, call.target
    check_tensor("query", query, floating=True)
    check_vector("query", query)
    _check_like("item", call.item, query.shape, query)
    dtype = result_dtype(query, call.item)
    queries = query.reshape(-1, query.shape[-1]).to(working_dtype(dtype))
    vectors = call.item.reshape(queries.shape).to(queries.dtype)
    if target is None:
        for name in "candidates", "hard_ids", "exclude":
            if getattr(call, name) is not None:
                raise ValueError(f"{name} names items by id, so target must be given too")
        ids, kept = queries.new_zeros(queries.shape[0], dtype=torch.int64), None
    else:
        _check_like("target", target, query.shape[:-1], query, floating=False)
        ids = target.long().flatten()
        kept = (ids != ignore_index)[:, None]
        # Padding may hold NaN, which a weight of zero would not remove.
        queries, vectors = queries.where(kept, 0), vectors.where(kept, 0)
    batch = Batch(queries, ids[:, None], kept, query.shape[:-1], dtype)
    sampled, log_count = _sampled(call, batch, num_items)
    batch = with_known(batch, Known(exclude=call.exclude), batch.shape, num_items, ignore_index)
    mined = _mined(call, batch, num_items, ignore_index)
    return Inputs(batch, Items(ids, vectors, log_count), mined, sampled)


def gather_items(
    items: Items, mined: Items, rows: list[int], hard: list[int], group: "dist.ProcessGroup | None"
) -> tuple[Items, Items]:
    """All ranks' ``items`` and ``mined``, of which rank r has ``rows[r]`` and ``hard[r]``."""
    if not any(hard):
        return Items(*(all_gather_rows(each, rows, group) for each in items)), mined
    # Sent together, so that the backward pass has one collective, whatever needs a gradient.
    sizes = [size for pair in zip(rows, hard, strict=True) for size in pair]
    totals = [one + other for one, other in zip(rows, hard, strict=True)]
    parts = [
        all_gather_rows(torch.cat(pair), totals, group).split(sizes)
        for pair in zip(items, mined, strict=True)
    ]
    return (
        Items(*(torch.cat(each[::2]) for each in parts)),
        Items(*(torch.cat(each[1::2]) for each in parts)),
    )


def is_first(ids: Tensor) -> Tensor:
    """True at the first copy of each id. Unlike ``unique``, it needs no host sync."""
    sorted_ids, order = ids.sort(stable=True)
    is_new = sorted_ids.diff(prepend=sorted_ids[:1] - 1) != 0
    return is_new.scatter(0, order, is_new)


def _sampled(call: Call, batch: Batch, num_items: int) -> tuple[Items, Tensor]:
    """The sampled negatives, and each target's log chance of being among them."""
    queries, negatives, candidates = batch.hidden, call.negatives, call.candidates
    if negatives is None and candidates is None:
        return _no_items(batch), queries.new_full((len(queries),), -math.inf)
    if negatives is None or candidates is None:
        raise ValueError(
            "negatives and candidates must be given together, got only one; "
            "pass mined negatives as hard_negatives"
        )
    ids, log_count, target_log_count = check_candidates(
        candidates, batch, batch.shape, num_items, per_example=False
    )
    assert target_log_count is not None
    _check_like("negatives", negatives, (len(ids), queries.shape[1]), queries)
    # An expected count is a chance only if no id can be drawn twice.
    check_values_async(
        "candidates.ids", ids, is_first(ids), "distinct: draw them without replacement"
    )
    sampled = Items(ids, negatives.to(queries), log_count.detach())
    return sampled, target_log_count.detach().flatten().to(queries.dtype)


def _mined(call: Call, batch: Batch, num_items: int, ignore_index: int) -> Items:
    """The hard negatives of all rows, in one list."""
    vectors, ids, mask, query = call.hard_negatives, call.hard_ids, call.hard_mask, call.query
    if vectors is None:
        if ids is not None or mask is not None:
            raise ValueError("hard_ids and hard_mask describe hard_negatives, which is not given")
        return _no_items(batch)
    check_tensor("hard_negatives", vectors, floating=True)
    if vectors.dim() != query.dim() + 1:
        raise ValueError(
            f"hard_negatives must have shape (..., m, d) for a query of shape (..., d) = "
            f"{tuple(query.shape)}, got {tuple(vectors.shape)}; for m = 1 use unsqueeze(-2)"
        )
    shape = (*batch.shape, vectors.shape[-2])
    _check_like("hard_negatives", vectors, (*shape, query.shape[-1]), query)
    if ids is None:
        listed = batch.target.new_full(shape, ANONYMOUS)
    else:
        _check_like("hard_ids", ids, shape, query, floating=False)
        listed = ids.long().masked_fill(ids.long() == ignore_index, NO_CLASS)
    if mask is not None:
        if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
            found = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
            raise TypeError(f"hard_mask must be a boolean tensor, false at padding, got {found}")
        _check_place("hard_mask", mask, shape, query)
        listed = listed.where(mask, NO_CLASS)
    listed = batch.where_kept(listed.reshape(batch.target.shape[0], shape[-1]), NO_CLASS).flatten()
    if ids is not None:
        check_ids("hard_ids", listed.masked_fill(listed == NO_CLASS, 0), num_items)
    rows = vectors.reshape(-1, query.shape[-1]).to(batch.hidden.dtype)
    return Items(listed, rows.where(listed[:, None] != NO_CLASS, 0), rows.new_zeros(listed.shape))


def _no_items(batch: Batch) -> Items:
    vectors = batch.hidden.detach()[:0]
    return Items(batch.target[:0, 0], vectors, vectors[:, 0])


def _check_like(
    name: str, value: Tensor, shape: tuple[int, ...], query: Tensor, floating: bool = True
) -> None:
    check_tensor(name, value, floating=floating)
    _check_place(name, value, shape, query)


def _check_place(name: str, value: Tensor, shape: tuple[int, ...], query: Tensor) -> None:
    if value.shape != shape:
        raise ValueError(f"{name} must have shape {tuple(shape)}, got {tuple(value.shape)}")
    if value.device != query.device:
        raise ValueError(f"{name} must be on {query.device} like query, got {value.device}")
