"""The softmax loss of two-tower models, whose negatives are the other items of the batch."""

from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn

from torchsamp._core.arguments.checks import (
    check_choice,
    check_int,
)
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.quirks.eager import eager
from torchsamp._core.random.discrete import look_up
from torchsamp._core.ranks.agreement import agree_across_ranks
from torchsamp.nn._fast._fused import Request, score
from torchsamp.nn._losses._in_batch_inputs import (
    ANONYMOUS,
    Call,
    Inputs,
    Items,
    check_call,
    gather_items,
    is_first,
)
from torchsamp.nn._losses._options import HasOptions
from torchsamp.nn._samplers._frequencies import KnownFrequencies, StreamingFrequencies
from torchsamp.nn._stages._batch import NO_CLASS, NO_TARGET, Batch, check_ids
from torchsamp.nn._stages._candidates import Candidates
from torchsamp.nn._stages._correction import IGNORED_LOG_COUNT, find_hits
from torchsamp.nn._stages._logits import Classes, LogitForm
from torchsamp.nn._stages._objectives import Objective, Parts
from torchsamp.nn._stages._reduce import REDUCTIONS, reduce
from torchsamp.nn._stages._softmax_options import Smoothing, SoftmaxForm
from torchsamp.nn._workarounds._process_group_copy import copy_sharing_group

_MOST_ITEMS = 2**63 - 1


class InBatchSoftmaxLoss(HasOptions):
    r"""Softmax over the distinct items of a batch, for two-tower retrieval models.

    The loss of row i is

    .. math::

        \ell_i = -z_{ii} + \log \sum_j e^{z_{ij}}, \qquad
        z_{ij} = \frac{\text{query}_i \cdot \text{item}_j}{\text{temperature}} - \log c_j.

    The sum has the row's own item and each other id once, so an item is never its own negative.
    Because repeats count once, :math:`c_j` is the chance that item j is a negative at least once:

    .. math:: c_j = 1 - (1 - q_j)^{N - 1} (1 - r_j),

    for N rows, an item frequency q and a chance r of being among any sampled negatives. An item
    that is among the batch's hard negatives has c = 1.

    Subtracting :math:`\log c` is the log-Q correction of
    `Yi et al. (2019) <https://doi.org/10.1145/3298689.3346996>`__, and adding sampled negatives
    follows `Yang et al. (2020) <https://doi.org/10.1145/3366424.3386195>`__. With the correction
    the scores approach :math:`\log p(\text{item} \mid \text{query})` plus a constant. Without it
    they approach :math:`\log p - \log c`, which ranks popular items too low.

    ``normalize``, ``temperature`` and the options after them are `SampledSoftmaxLoss`'s, except
    that labels are smoothed over the distinct items that a row sees.

    Args:
        num_items: V. Item ids run from 0 to V - 1. Without it there is no correction, and the
            call needs no ids, as is usual for text embeddings.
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
        >>> pairs = ts.nn.InBatchSoftmaxLoss()
        >>> pairs(query, item, hard_negatives=torch.zeros(4, 1, 8)).exp()  # four and four
        tensor(8.)
    """

    def __init__(
        self,
        num_items: int | None = None,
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
        if num_items is not None:
            num_items = check_int("num_items", num_items, 1, _MOST_ITEMS)
        elif counts is not None:
            raise ValueError("counts has an entry for each item, so num_items must be given")
        self.num_items = num_items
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
        if num_items is not None and counts is not None:
            self._frequencies = KnownFrequencies(num_items, counts)
        elif num_items is not None and correction:
            self._frequencies = StreamingFrequencies(num_items)

    __deepcopy__ = copy_sharing_group

    def forward(
        self,
        query: Tensor,
        item: Tensor,
        target: Tensor | None = None,
        *,
        negatives: Tensor | None = None,
        candidates: Candidates | None = None,
        hard_negatives: Tensor | None = None,
        hard_ids: Tensor | None = None,
        hard_mask: Tensor | None = None,
        exclude: Any = None,
    ) -> Tensor:
        """Return the loss. In ``eval()`` nothing is counted or gathered.

        Args:
            query: The query tower's output, of shape ``(..., d)``.
            item: The item tower's output for each query's true item, of the same shape.
            target: The ids of those items, of shape ``(...)``. Without it all count as different.
            negatives: The item tower's output for ``candidates.ids``, of shape ``(k, d)``.
            candidates: Extra negatives from ``sampler.sample(k, target)``, without replacement.
            hard_negatives: The vectors of m mined items for each row, of shape ``(..., m, d)``.
                Every query sees those of all rows.
            hard_ids: Their ids, of shape ``(..., m)`` and padded with -1 or ``ignore_index``. With
                them a mined item counts once, and is no negative of a row whose target it is.
            hard_mask: Boolean, of shape ``(..., m)``, and false where a hard negative is padding.
            exclude: Ids that are not to be a row's negatives, in the forms that
                `SampledHead.rank` takes. A row's own target is never removed.
        """
        call = Call(
            query, item, target, negatives, candidates, hard_negatives, hard_ids, hard_mask, exclude
        )
        if self.gather and self.training and dist.is_available() and dist.is_initialized():
            inputs, pool, mined, start, num_ranks = self._gather_inputs(call)
        else:
            inputs = self._check_inputs(call)
            pool, mined, start, num_ranks = inputs.items, inputs.mined, 0, 1
        batch, logit_form = inputs.batch, self._logit_form(self.training, item)
        with no_autocast(query.device):
            global_batch = self._global_batch(batch, pool.ids)
            columns, is_seen = self._columns(global_batch, pool, inputs.sampled, mined)
            form = self._softmax_form(batch.hidden)
            # Take this rank's targets from the global batch, where they have been checked.
            own = slice(start, start + len(batch.hidden))
            batch = Batch(batch.hidden, global_batch.target[own], *batch[2:])
            true = Items(batch.target[:, 0], inputs.items.vectors, columns.log_count[own])
            parts, smoothing = _score(batch, true, columns, is_seen, logit_form, form)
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
        if self.num_items is None:
            raise ValueError("class_weight has an entry for each item, so num_items must be given")
        return self.num_items

    def _check_inputs(self, call: Call) -> Inputs:
        if call.target is None and self._frequencies is not None:
            raise ValueError(
                "the correction needs each item's id, so target must be given; for pairs without "
                "ids, leave out num_items"
            )
        has_anonymous = call.hard_negatives is not None and call.hard_ids is None
        if self.class_weight is not None and (call.target is None or has_anonymous):
            raise ValueError("class_weight needs target, and hard_ids with any hard_negatives")
        return check_call(call, self.num_items or _MOST_ITEMS, self.ignore_index)

    @eager
    def _gather_inputs(self, call: Call) -> tuple[Inputs, Items, Items, int, int]:
        """Own inputs, all ranks' true and mined items, where own rows start, and the rank count."""
        group = self.process_group
        devices = (each.device for each in call if isinstance(each, Tensor))
        with agree_across_ranks(next(devices, torch.device("cpu")), group) as agreed:
            inputs = self._check_inputs(call)
            (ids, vectors, log_count), mined = inputs.items, inputs.mined
            needs_grad = vectors.requires_grad or mined.vectors.requires_grad
            agreed.own |= {"rows": len(ids), "hard": len(mined.ids), "needs_grad": needs_grad}
            agreed.settings |= {
                "num_items": self.num_items,
                "ignore_index": self.ignore_index,
                "whether target is given": call.target is not None,
                "the width of query": vectors.shape[1],
                "the dtype to compute in": str(vectors.dtype),
                "the number of sampled negatives": len(inputs.sampled.ids),
                "grad mode": torch.is_grad_enabled(),
                "the options": self._describe_options(),
            }
        items, rows = (
            Items(ids, agreed.joining_backward(vectors), log_count),
            agreed.by_rank["rows"],
        )
        pool, mined = gather_items(items, mined, rows, agreed.by_rank["hard"], group)
        return inputs, pool, mined, sum(rows[: dist.get_rank(group)]), len(rows)

    def _global_batch(self, batch: Batch, ids: Tensor) -> Batch:
        """The targets of all ranks. Checked after gathering, so that a bad one fails on all."""
        if batch.kept is None:  # pairs without ids, which are numbered here
            target, kept = torch.arange(ids.shape[0], device=ids.device), None
        else:
            target, _ = check_ids("target", ids, self.num_items or _MOST_ITEMS, self.ignore_index)
            kept = (ids != self.ignore_index)[:, None]
        return Batch(batch.hidden, target[:, None], kept, target.shape, batch.dtype)

    def _columns(
        self, everyone: Batch, pool: Items, sampled: Items, mined: Items
    ) -> tuple[Items, Tensor]:
        """All negatives with their log c, and which of them are neither padding nor repeats."""
        queries, target = everyone.hidden, everyone.target[:, 0]
        ids = torch.cat([everyone.target_ids()[:, 0], sampled.ids])
        if self._frequencies is None:
            log_count = queries.new_zeros(ids.shape)
        else:
            assert everyone.kept is not None
            kept = everyone.kept[:, 0]
            frequency = self._frequencies(queries, target, kept, sampled.ids).to(queries.dtype)
            log_count = torch.cat([pool.log_count, sampled.log_count])
            log_count = _log_inclusion(frequency, (kept.sum() - 1).clamp(min=0), log_count)
            if mined.ids.shape[0]:  # given what was mined, such an item is certain to be a negative
                log_count = log_count.masked_fill(_is_among(ids, mined.ids), 0)
        ids = torch.cat([ids, mined.ids])
        is_named = is_first(ids) & (ids >= 0)
        # Placeholder ids: distinct, so that a search can find hits, and below NO_CLASS.
        unused = NO_CLASS - 1 - torch.arange(len(ids), device=ids.device)
        vectors = torch.cat([pool.vectors, sampled.vectors, mined.vectors])
        columns = Items(
            ids.where(is_named, unused), vectors, torch.cat([log_count, mined.log_count])
        )
        return columns, is_named | (ids == ANONYMOUS)


def _score(
    batch: Batch,
    true: Items,
    columns: Items,
    is_seen: Tensor,
    logit_form: LogitForm,
    form: SoftmaxForm,
) -> tuple[Parts, Smoothing]:
    ids, log_count, rows = (
        columns.ids,
        columns.log_count,
        torch.cat([true.vectors, columns.vectors]),
    )
    if len(ids) == 0:  # scoring needs a column, so give it one that no row sees
        ids, log_count = ids.new_full((1,), NO_CLASS - 1), log_count.new_zeros(1)
        rows, is_seen = F.pad(rows, (0, 0, 0, 1)), is_seen.new_zeros(1)
    unseen = torch.full_like(log_count, IGNORED_LOG_COUNT).masked_fill(is_seen, 0)
    logits = logit_form.logits(batch.hidden, Classes(rows, None), 1)
    logits = logits.minus(torch.cat([true.log_count, log_count + unseen]))
    weights = form.smoothing_weights(ids.clamp(min=0), unseen, rows)
    hits = find_hits(batch.ids_to_hide(), ids)
    assert hits is not None
    parts = score(logits, 1, Request(Objective.SOFTMAX, hits, weights))
    num_seen = is_seen.sum().clamp(min=1)
    if batch.excluded is not None and weights is not None:
        num_seen = 1 + hits.sum_of_others(is_seen.to(rows.dtype))
    return parts.with_log_count(true.log_count[:, None]), Smoothing(num_seen, has_all_targets=True)


def _is_among(ids: Tensor, others: Tensor) -> Tensor:
    """``isin``, without a host sync."""
    ordered = others.sort().values
    return look_up(ordered, torch.searchsorted(ordered[:-1], ids)) == ids


def _log_inclusion(frequency: Tensor, num_others: Tensor, log_count: Tensor) -> Tensor:
    """Log chance of being another row's target or a sampled negative."""
    log_absent = torch.special.xlog1py(num_others.to(frequency.dtype), -frequency)
    log_absent = log_absent + log_count.clamp(max=0).exp().neg().log1p()
    return log_absent.expm1().neg().clamp(min=torch.finfo(frequency.dtype).tiny).log()
