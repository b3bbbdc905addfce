"""The softmax loss of two-tower models, whose negatives are the other items of the batch."""

import math
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn

from torchsamp._core.arguments.checks import (
    check_choice,
    check_int,
    check_tensor,
    check_values_async,
    check_vector,
)
from torchsamp._core.arguments.precision import no_autocast, working_dtype
from torchsamp._core.quirks.eager import eager
from torchsamp._core.ranks.agreement import agree_across_ranks
from torchsamp._core.ranks.collectives import all_gather_rows
from torchsamp.nn._fast._fused import Request, score
from torchsamp.nn._losses._options import HasOptions
from torchsamp.nn._samplers._frequencies import KnownFrequencies, StreamingFrequencies
from torchsamp.nn._stages._batch import NO_TARGET, Batch, check_ids, result_dtype
from torchsamp.nn._stages._candidates import Candidates, check_candidates
from torchsamp.nn._stages._correction import IGNORED_LOG_COUNT, find_hits
from torchsamp.nn._stages._logits import Classes, LogitForm
from torchsamp.nn._stages._objectives import Objective, Parts
from torchsamp.nn._stages._reduce import REDUCTIONS, reduce
from torchsamp.nn._stages._softmax_options import Smoothing, SoftmaxForm
from torchsamp.nn._workarounds._process_group_copy import copy_sharing_group


class _Items(NamedTuple):
    """M items that may serve as negatives."""

    ids: Tensor  # (M,)
    vectors: Tensor  # (M, d)
    log_count: Tensor  # (M,): log chance of being among the sampled negatives


class _Inputs(NamedTuple):
    """What one rank was given, checked and in the dtype to compute in."""

    batch: Batch
    items: _Items
    sampled: _Items


class InBatchSoftmaxLoss(HasOptions):
    r"""Softmax over the distinct items of a batch, for two-tower retrieval models.

    The loss of row i is

    .. math::

        \ell_i = -z_{ii} + \log \sum_j e^{z_{ij}}, \qquad
        z_{ij} = \frac{\text{query}_i \cdot \text{item}_j}{\text{temperature}} - \log c_j.

    The sum has the row's own item and each other id once, so an item is never its own negative.
    Because repeats count once, :math:`c_j` is the chance that item j is a negative at least once:

    .. math:: c_j = 1 - (1 - q_j)^{N - 1} (1 - r_j),

    for N rows, an item frequency q and a chance r of being among any sampled negatives.

    Subtracting :math:`\log c` is the log-Q correction of
    `Yi et al. (2019) <https://doi.org/10.1145/3298689.3346996>`__, and adding sampled negatives
    follows `Yang et al. (2020) <https://doi.org/10.1145/3366424.3386195>`__. With the correction
    the scores approach :math:`\log p(\text{item} \mid \text{query})` plus a constant. Without it
    they approach :math:`\log p - \log c`, which ranks popular items too low.

    ``normalize``, ``temperature`` and the options after them are `SampledSoftmaxLoss`'s, except
    that labels are smoothed over the distinct items that a row sees.

    Args:
        num_items: V. Item ids run from 0 to V - 1.
        counts: How often each item is a target, up to a factor. By default the targets of calls
            in training mode are counted, and the counts are in the ``state_dict``.
        correction: Whether to subtract log c. If not, no table of size V is kept.
        gather: Whether, in training mode, the items of all ranks are negatives. Every rank must
            then call the loss and run backward. ``"mean"`` is scaled so that its average over the
            ranks, which DistributedDataParallel differentiates, is the joined batch's mean. Bad
            input on one rank raises on all.
        process_group: The ranks to gather from; by default all.
        ignore_index: The target of a padding row, which is neither a query nor a negative.
        reduction: ``"mean"`` over the rows that have a target, ``"sum"`` or ``"none"``.

    Example:
        >>> loss = ts.nn.InBatchSoftmaxLoss(3, counts=[1, 1, 1])
        >>> query, item = torch.zeros(4, 8), torch.zeros(4, 8)
        >>> loss(query, item, torch.tensor([0, 2, 2, 2])).exp()  # two distinct items
        tensor(2.)
    """

    def __init__(
        self,
        num_items: int,
        *,
        counts: Any = None,
        correction: bool = True,
        gather: bool = False,
        process_group: "dist.ProcessGroup | None" = None,
        ignore_index: int = NO_TARGET,
        reduction: str = "mean",
        normalize: bool = False,
        temperature: float | nn.Parameter = 1.0,
        softcap: float | None = None,
        label_smoothing: float = 0.0,
        class_weight: Any = None,
        z_loss: float = 0.0,
        angular_margin: float = 0.0,
        cosine_margin: float = 0.0,
    ) -> None:
        super().__init__()
        self.num_items = check_int("num_items", num_items, 1, 2**63 - 1)
        self._set_logit_options(normalize, temperature, softcap)
        self._set_softmax_options(
            label_smoothing, class_weight, z_loss, angular_margin, cosine_margin
        )
        self.gather = gather
        self.process_group = process_group
        self.ignore_index = check_int("ignore_index", ignore_index, -(2**63), 2**63 - 1)
        self.reduction = check_choice("reduction", reduction, REDUCTIONS)
        if counts is not None and not correction:
            raise ValueError("counts must be None with correction=False, which would not use them")
        if process_group is not None and not gather:
            raise ValueError("process_group must be None with gather=False, which would not use it")
        self._frequencies: nn.Module | None = None
        if counts is not None:
            self._frequencies = KnownFrequencies(self.num_items, counts)
        elif correction:
            self._frequencies = StreamingFrequencies(self.num_items)

    __deepcopy__ = copy_sharing_group

    def forward(
        self,
        query: Tensor,
        item: Tensor,
        target: Tensor,
        *,
        negatives: Tensor | None = None,
        candidates: Candidates | None = None,
    ) -> Tensor:
        """Return the loss. In ``eval()`` nothing is counted or gathered.

        Args:
            query: The query tower's output, of shape ``(..., d)``.
            item: The item tower's output for each query's true item, of the same shape.
            target: The ids of those items, of shape ``(...)``.
            negatives: The item tower's output for ``candidates.ids``, of shape ``(k, d)``.
            candidates: Extra negatives from ``sampler.sample(k, target)``, without replacement.
        """
        given = query, item, target, negatives, candidates
        if self.gather and self.training and dist.is_available() and dist.is_initialized():
            (batch, items, sampled), pool, start, num_ranks = self._gather_inputs(*given)
        else:
            batch, items, sampled = self._check_inputs(*given)
            pool, start, num_ranks = items, 0, 1
        logit_form = self._logit_form(self.training, item)
        with no_autocast(query.device):
            ids, log_count, global_batch = self._columns(batch, pool, sampled)
            rows = torch.cat([items.vectors, pool.vectors, sampled.vectors])
            form = self._softmax_form(batch.hidden)
            # Take this rank's targets from the global batch, where they have been checked.
            own = slice(start, start + len(batch.hidden))
            batch = Batch(
                batch.hidden, global_batch.target[own], batch.kept, batch.shape, batch.dtype
            )
            parts = self._score(batch, rows, ids, log_count[own], log_count, logit_form, form)
            smoothing = Smoothing((ids >= 0).sum().clamp(min=1), has_all_targets=True)
            is_mean = self.reduction == "mean"
            losses, divisor = form.losses(
                batch, parts, smoothing, global_batch if is_mean else None
            )
            divisor = global_batch.num_counted().to(losses.dtype) if divisor is None else divisor
            # An average over the ranks then gives the joined batch's mean.
            return reduce(batch, losses, self.reduction, divisor / num_ranks)

    def extra_repr(self) -> str:
        return (
            f"num_items={self.num_items}, correction={self._frequencies is not None}, "
            f"gather={self.gather}{self._options_repr()}"
        )

    def _class_weight_len(self) -> int:
        return self.num_items

    def _check_inputs(
        self,
        query: Tensor,
        item: Tensor,
        target: Tensor,
        negatives: Tensor | None,
        candidates: Candidates | None,
    ) -> _Inputs:
        _check_pairs(query, item, target)
        dtype = result_dtype(query, item)
        queries = query.reshape(-1, query.shape[-1]).to(working_dtype(dtype))
        vectors = item.reshape(queries.shape).to(queries.dtype)
        ids = target.long().flatten()
        kept = (ids != self.ignore_index)[:, None]
        # Padding may hold NaN, which a weight of zero would not remove.
        queries, vectors = queries.where(kept, 0), vectors.where(kept, 0)
        batch = Batch(queries, ids[:, None], kept, target.shape, dtype)
        sampled, log_count = self._sampled_items(batch, negatives, candidates)
        return _Inputs(batch, _Items(ids, vectors, log_count), sampled)

    @eager
    def _gather_inputs(self, *given: Any) -> tuple[_Inputs, _Items, int, int]:
        """This rank's inputs, all ranks' items, where its own start, and the number of ranks."""
        group = self.process_group
        devices = (each.device for each in given if isinstance(each, Tensor))
        with agree_across_ranks(next(devices, torch.device("cpu")), group) as call:
            inputs = self._check_inputs(*given)
            ids, vectors, log_count = inputs.items
            call.own |= {"rows": len(ids), "needs_grad": vectors.requires_grad}
            call.settings |= {
                "num_items": self.num_items,
                "ignore_index": self.ignore_index,
                "the width of query": vectors.shape[1],
                "the dtype to compute in": str(vectors.dtype),
                "the number of sampled negatives": len(inputs.sampled.ids),
                "grad mode": torch.is_grad_enabled(),
                "the options": self._describe_options(),
            }
        items = ids, call.joining_backward(vectors), log_count
        sizes = call.by_rank["rows"]
        pool = _Items(*(all_gather_rows(values, sizes, group) for values in items))
        return inputs, pool, sum(sizes[: dist.get_rank(group)]), len(sizes)

    def _sampled_items(
        self, batch: Batch, negatives: Tensor | None, candidates: Candidates | None
    ) -> tuple[_Items, Tensor]:
        """The extra negatives, and each target's log chance of being among them."""
        queries = batch.hidden
        if negatives is None and candidates is None:
            never = queries.new_full((len(queries),), -math.inf)
            return _Items(batch.target[:0, 0], queries.detach()[:0], never[:0]), never
        if negatives is None or candidates is None:
            raise ValueError("negatives and candidates must be given together, got only one")
        ids, log_count, target_log_count = check_candidates(
            candidates, batch, batch.shape, self.num_items, per_example=False
        )
        assert target_log_count is not None
        _check_like("negatives", negatives, (len(ids), queries.shape[1]), queries)
        # An expected count is a chance only if no id can be drawn twice.
        check_values_async(
            "candidates.ids", ids, _is_first(ids), "distinct: draw them without replacement"
        )
        sampled = _Items(ids, negatives.to(queries), log_count.detach())
        return sampled, target_log_count.detach().flatten()

    def _columns(self, batch: Batch, pool: _Items, sampled: _Items) -> tuple[Tensor, Tensor, Batch]:
        """Each column's id (negative for padding and repeats), its log c, and the global batch."""
        # Checked after gathering, so that a bad target fails on every rank and none hangs.
        target, _ = check_ids("target", pool.ids, self.num_items, self.ignore_index)
        kept = pool.ids != self.ignore_index
        queries, num_rows = batch.hidden, kept.sum()
        global_batch = Batch(queries, target[:, None], kept[:, None], target.shape, batch.dtype)
        ids = torch.cat([target.where(kept, -1), sampled.ids])
        # Placeholder ids: distinct, so that a search can find hits, and below an ignored row's -1.
        unused = -2 - torch.arange(len(ids), device=ids.device)
        ids = ids.where(_is_first(ids) & (ids >= 0), unused)
        if self._frequencies is None:
            return ids, queries.new_zeros(ids.shape), global_batch
        frequency = self._frequencies(queries, target, kept, sampled.ids).to(queries.dtype)
        log_count = torch.cat([pool.log_count, sampled.log_count])
        return ids, _log_inclusion(frequency, (num_rows - 1).clamp(min=0), log_count), global_batch

    def _score(
        self,
        batch: Batch,
        rows: Tensor,
        ids: Tensor,
        true_log_count: Tensor,
        log_count: Tensor,
        logit_form: LogitForm,
        form: SoftmaxForm,
    ) -> Parts:
        """``rows`` holds the vectors of the true items, then those of ``ids``."""
        if len(ids) == 0:  # scoring needs a column, so give it one that no row sees
            ids, log_count = ids.new_full((1,), -2), log_count.new_zeros(1)
            rows = F.pad(rows, (0, 0, 0, 1))
        unseen = torch.zeros_like(log_count).masked_fill(ids < 0, IGNORED_LOG_COUNT)
        logits = logit_form.logits(batch.hidden, Classes(rows, None), 1)
        logits = logits.minus(torch.cat([true_log_count, log_count + unseen]))
        weights = form.smoothing_weights(ids.clamp(min=0), unseen, rows)
        hits = find_hits(batch.where_kept(batch.target, -1), ids)
        parts = score(logits, 1, Request(Objective.SOFTMAX, hits, weights))
        return parts.with_log_count(true_log_count[:, None])


def _check_like(
    name: str, value: Tensor, shape: tuple[int, ...], query: Tensor, floating: bool = True
) -> None:
    check_tensor(name, value, floating=floating)
    if value.shape != shape:
        raise ValueError(f"{name} must have shape {tuple(shape)}, got {tuple(value.shape)}")
    if value.device != query.device:
        raise ValueError(f"{name} must be on {query.device} like query, got {value.device}")


def _check_pairs(query: Tensor, item: Tensor, target: Tensor) -> None:
    check_tensor("query", query, floating=True)
    check_vector("query", query)
    _check_like("item", item, query.shape, query)
    _check_like("target", target, query.shape[:-1], query, floating=False)


def _is_first(ids: Tensor) -> Tensor:
    """True at the first copy of each id. Unlike ``unique``, it needs no host sync."""
    sorted_ids, order = ids.sort(stable=True)
    is_new = sorted_ids.diff(prepend=sorted_ids[:1] - 1) != 0
    return is_new.scatter(0, order, is_new)


def _log_inclusion(frequency: Tensor, num_others: Tensor, log_count: Tensor) -> Tensor:
    """Log chance of being another row's target or a sampled negative."""
    log_absent = torch.special.xlog1py(num_others.to(frequency.dtype), -frequency)
    log_absent = log_absent + log_count.clamp(max=0).exp().neg().log1p()
    return log_absent.expm1().neg().clamp(min=torch.finfo(frequency.dtype).tiny).log()
