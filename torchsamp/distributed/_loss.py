"""Sampled softmax over a table whose classes are divided among ranks."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn

from torchsamp._core.arguments.checks import check_choice, check_int
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.numerics.sparse_rows import coalesced_gradients
from torchsamp._core.quirks.eager import eager
from torchsamp._core.ranks.agreement import Agreement, agree_across_ranks
from torchsamp._core.ranks.clipping import clipping_factor, joint_norm, mark_as_slice, scale_
from torchsamp._core.ranks.collectives import all_gather_rows, all_gather_stacked, replicated
from torchsamp.distributed import _parts
from torchsamp.distributed._checkpoint import Layout, OptimizerState, has_rows
from torchsamp.distributed._growth import Growth
from torchsamp.distributed._slices import class_slice, rank_generator, sampler_for, share_samples
from torchsamp.nn._losses._layer import OutputLayer
from torchsamp.nn._samplers._base import CandidateSampler
from torchsamp.nn._stages._batch import NO_CLASS, NO_TARGET, Batch, flatten_hidden, make_batch
from torchsamp.nn._stages._candidates import Candidates, check_candidates
from torchsamp.nn._stages._correction import with_hard_counts
from torchsamp.nn._stages._known import Known, with_known
from torchsamp.nn._stages._objectives import Parts
from torchsamp.nn._stages._reduce import REDUCTIONS, reduce
from torchsamp.nn._stages._softmax_options import SoftmaxForm
from torchsamp.nn._stages._vectors import Table
from torchsamp.nn._workarounds._checkpoint_replay import is_rewound
from torchsamp.nn._workarounds._data_parallel import active_wrapper
from torchsamp.nn._workarounds._process_group_copy import copy_sharing_group

_KEEP_OUTSIDE = (
    "ShardedSampledSoftmaxLoss must be kept outside DistributedDataParallel and FSDP, which take "
    "the ranks' slices for copies of one table; wrap the body only"
)


class ShardedSampledSoftmaxLoss(OutputLayer):
    r"""`SampledSoftmaxLoss` for a table too big for one device: each rank holds a slice of it.

    The ranks' batches are joined, and each rank r scores all rows against the negatives :math:`S_r`
    that it draws from its slice, as in Partial FC, by
    `An et al. (2021) <https://arxiv.org/abs/2010.05222>`__. With scores s and expected counts c,
    the loss for target t is

    .. math::

        \ell = -z_t + \log\Bigl(e^{z_t} + \sum_r \sum_{j \in S_r} e^{z_j}\Bigr),
        \qquad z_i = s_i - \log c_i.

    For a row with T targets each rank sends back 2 T numbers, so traffic does not depend on V.
    Calls and backward passes are collective: every rank must make them in the same order, even if
    it has no rows. Bad input on one rank raises on all.

    The other arguments are `SampledSoftmaxLoss`'s, except ``"auto"`` and ``exact``.

    Args:
        in_features: d, the size of ``hidden``'s last axis.
        num_classes: V, over all ranks.
        num_samples: k, over all ranks, which share it evenly.
        sampler: A built-in sampler over all V classes, whose slice is copied, or any sampler over
            this rank's ``classes``, counted from 0. By default an `AdaptiveUnigramSampler`.
        reduction: ``"mean"`` and ``"sum"`` give every rank the loss of the joined batch, and the
            gradients of that one loss. ``"none"`` gives the losses of this rank's rows, and the
            gradients of the sum of what the ranks call ``backward`` on.
        process_group: The ranks that share the table; all by default.
        data_parallel_body: Set it when ``hidden`` comes from a model under DDP or FSDP. It
            multiplies ``hidden``'s gradient by the number of ranks, to undo their averaging.

    Attributes:
        classes: The ``range`` of ids that this rank holds.
        weight: Their vectors, a plain tensor. The ``state_dict`` has DTensors of all V rows.
        bias: Their biases, or ``None``.

    Example:
        >>> torch.distributed.init_process_group(
        ...     "gloo", store=torch.distributed.HashStore(), rank=0, world_size=1
        ... )
        >>> head = ts.distributed.ShardedSampledSoftmaxLoss(16, 1000, num_samples=64)
        >>> head(torch.randn(8, 16), torch.randint(1000, (8,))).backward()
        >>> head.classes
        range(0, 1000)
        >>> torch.distributed.destroy_process_group()
    """

    _can_draw: bool

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        num_samples: int,
        *,
        sampler: CandidateSampler | None = None,
        bias: bool = True,
        sparse: bool = False,
        ignore_index: int = NO_TARGET,
        reduction: str = "mean",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        remove_accidental_hits: bool = True,
        process_group: dist.ProcessGroup | None = None,
        data_parallel_body: bool = False,
        normalize: bool = False,
        temperature: float | nn.Parameter = 1.0,
        softcap: float | None = None,
        label_smoothing: float = 0.0,
        class_weight: Any = None,
        z_loss: float = 0.0,
        angular_margin: float = 0.0,
        cosine_margin: float = 0.0,
    ) -> None:
        num_classes = check_int("num_classes", num_classes, 1)
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError("call torch.distributed.init_process_group before making this loss")
        if not isinstance(process_group, (dist.ProcessGroup, type(None))):
            raise TypeError(
                f"process_group must be a ProcessGroup that has this rank, got {process_group!r}"
            )
        self.process_group = process_group
        self._rank = dist.get_rank(process_group)
        self._world_size = dist.get_world_size(process_group)
        self.classes = class_slice(num_classes, self._rank, self._world_size)
        super().__init__(
            in_features,
            num_classes,
            num_samples,
            sampler=sampler,
            bias=bias,
            sparse=sparse,
            ignore_index=ignore_index,
            reduction=reduction,
            device=device,
            dtype=dtype,
            normalize=normalize,
            temperature=temperature,
            softcap=softcap,
        )
        self._set_softmax_options(
            label_smoothing, class_weight, z_loss, angular_margin, cosine_margin
        )
        self.remove_accidental_hits = remove_accidental_hits
        self.data_parallel_body = data_parallel_body
        self.register_state_dict_post_hook(_shard_state)
        self.reset_parameters()

    __deepcopy__ = copy_sharing_group

    @eager
    def forward(
        self,
        hidden: Tensor,
        target: Tensor,
        *,
        target_weights: Tensor | None = None,
        exclude: Any = None,
        hard_negatives: Any = None,
        candidates: Candidates | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Return the sampled loss in training mode, and the exact cross-entropy in ``eval()``.

        Args:
            hidden: This rank's features, of shape ``(..., d)``.
            target: Their ids among all V classes, of shape ``(...)`` or ``(..., T)``.
            target_weights: As in `torchsamp.nn.SampledHead.forward`, for this rank's rows.
            exclude: The same, with ids among all V classes.
            hard_negatives: The same. Each is scored by the rank that holds it.
            candidates: Negatives in place of a fresh draw. Each rank uses the ``(k,)`` ids that
                lie in its slice, and ``target_log_count`` belongs to its own ``target``.
            generator: The source of randomness, in place of the global one. Ranks draw
                independently even if their seeds are equal.
        """
        group, given = self.process_group, candidates if self.training else None
        with agree_across_ranks(self.weight.device, group) as call:
            call.settings["call"] = "training" if self.training else "evaluation"
            table = self._table(sampled=self.training)
            batch = self._check_batch(
                call, hidden, target, Known(target_weights, exclude, hard_negatives)
            )
            call.settings["passing candidates"] = given is not None
            if given is not None:
                given = check_candidates(
                    given, batch, target.shape, self.num_classes, per_example=False, wait=True
                )
            elif self.training:
                self._prepare_draw(call, generator)
        with no_autocast(hidden.device):
            joined, joined_ids = self._join(batch, call)
            own = None
            if given is not None:
                own = self._held_candidates(given, joined)
            elif self.training:
                own = self._draw(joined, joined_ids, call.by_rank["drawable"], generator)
            table, form = self._share_temperature(table), self._softmax_form(batch.hidden)
            hides_hits = self.remove_accidental_hits
            parts = _parts.of_slice(joined, table, own, hides_hits, form, self.classes)
            parts = _parts.combine(parts, batch, call.by_rank["rows"], group)
            if given is not None:
                log_count = with_hard_counts(batch, given).target_log_count
                assert log_count is not None
                parts = parts._replace(true=parts.true - log_count, true_log_count=log_count)
            global_batch = joined._replace(target=joined_ids.clamp(min=0), kept=joined_ids >= 0)
            return self._result(batch, parts, form, global_batch, any(call.by_rank["weighted"]))

    @eager
    @torch.no_grad()
    def topk(self, hidden: Tensor, k: int) -> torch.return_types.topk:
        """Exact log probabilities and ids of the k likeliest classes for this rank's rows."""
        group = self.process_group
        with agree_across_ranks(self.weight.device, group) as call:
            k = check_int("k", k, 1, self.num_classes)
            call.settings |= {"call": "topk", "k": k}
            table = self._table()
            rows, dtype = flatten_hidden(hidden, table.weight)
            self._report_rows(call, rows)
        log_probs, ids = _parts.topk(rows, table, k, self.classes, call.by_rank["rows"], group)
        shape = (*hidden.shape[:-1], k)
        return torch.return_types.topk((log_probs.view(shape).to(dtype), ids.view(shape)))

    @torch.no_grad()
    def clip_grad_norm_(
        self, parameters: Tensor | Iterable[Tensor], max_norm: float, norm_type: float = 2.0
    ) -> Tensor:
        """Clip by the norm of the whole model's gradient, and return that norm. Collective.

        `torchsamp.optim.LazyAdamW` does the same when it is given a ``max_grad_norm``.

        Args:
            parameters: This module's and the body's. The norm includes every rank's slice, but
                counts the body's parameters once.
            max_norm: The largest norm that is left unchanged.
            norm_type: The positive order of the norm, or ``inf``.
        """
        with agree_across_ranks(self.weight.device, self.process_group) as call:
            if not max_norm >= 0:
                raise ValueError(f"max_norm must be at least 0, got {max_norm}")
            if not norm_type > 0:
                raise ValueError(f"norm_type must be positive, got {norm_type}")
            call.settings |= {"call": "clipping", "max_norm": max_norm, "norm_type": norm_type}
            chosen = [parameters] if isinstance(parameters, Tensor) else list(parameters)
        self._mark_slices()
        gradients = dict(coalesced_gradients(chosen))
        # Always list this module's slices, so that every rank joins the collective.
        total = joint_norm(dict.fromkeys([*self._slices().values(), *chosen]), gradients, norm_type)
        scale_(list(gradients.values()), clipping_factor(total, max_norm))
        return total

    def resize(self, num_classes: int, *, sampler: CandidateSampler | None = None) -> None:
        """`SampledSoftmaxLoss.resize`. Classes move between the ranks, so make a new optimiser.

        It is a collective. ``sampler`` is as in the constructor, for the new number of classes.
        """
        group, device = self.process_group, self.weight.device
        with agree_across_ranks(device, group) as call:
            num_classes = self._check_growth(num_classes, sampler)
            call.settings |= {
                "call": "resize",
                "num_classes": num_classes,
                "sampler": bool(sampler),
            }
            growth = Growth(self.num_classes, num_classes, device, group)
            if sampler is not None:
                fitted = sampler_for(sampler, growth.classes, num_classes)
        if sampler is None:
            fitted = growth.sampler(self.sampler, self._can_draw)
        self._mark_slices()
        self._grow(
            num_classes,
            growth.classes,
            self.num_classes,
            lambda rows: growth.moved(rows, growth.mean(rows)),
        )
        self.classes = growth.classes
        self.sampler, self._can_draw = fitted[0].train(self.training), fitted[1]

    def optimizer_state(self, optimizer: torch.optim.Optimizer) -> OptimizerState:
        """What to give ``torch.distributed.checkpoint``'s save and load in place of ``optimizer``.

        Given the optimiser itself, it would save one rank's state for this module's parameters
        and load that on all. The optimiser may hold other parameters too.
        """
        if not isinstance(optimizer, torch.optim.Optimizer):
            raise TypeError(f"optimizer must be an Optimizer, got {type(optimizer).__name__}")
        return OptimizerState(optimizer, set(self._slices().values()), self.sparse, self._layout())

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, classes={self.classes}"

    def _num_held(self) -> int:
        return len(self.classes)

    def _initial_generator(self) -> torch.Generator | None:
        """A separate stream for each rank, so that the slices do not start out equal."""
        device = self.weight.device
        return None if self.weight.is_meta else rank_generator(None, device, self.process_group)

    def _fit_sampler(self, sampler: CandidateSampler) -> CandidateSampler:
        own, self._can_draw = sampler_for(sampler, self.classes, self.num_classes)
        if not self.weight.is_meta:  # NCCL could not gather a state_dict's counts from the CPU
            own._move_to(self.weight.device, self.weight.dtype)
        return own

    def _on_fsdp_sharding(self, mesh: Any) -> None:
        raise TypeError(_KEEP_OUTSIDE)

    def _slices(self) -> dict[str, Tensor]:
        """The parameters that have a row for each class held, any parametrization's included."""
        named = self.named_parameters()
        return {name: each for name, each in named if not name.startswith(("sampler.", "learned."))}

    def _mark_slices(self) -> None:
        # On every call, because copying or loading a module can replace its parameters.
        for parameter in self._slices().values():
            mark_as_slice(parameter, self.process_group)

    def _report_rows(self, call: Agreement, rows: Tensor) -> None:
        wrapper = active_wrapper()
        if (
            wrapper is not None
            and any(each is self.weight for each in wrapper._module_parameters)
            and _shares_other_ranks(wrapper.process_group, self.process_group)
        ):
            raise ValueError(_KEEP_OUTSIDE)
        call.own["rows"] = len(rows)
        call.settings |= {
            "in_features": self.in_features,
            "num_classes": self.num_classes,
            "the dtype to compute in": str(rows.dtype),
            "the options": self._describe_options(),
        }

    def _check_batch(self, call: Agreement, hidden: Tensor, target: Tensor, known: Known) -> Batch:
        # wait=True raises an exception on a bad id. A device-side assert would stop only this rank.
        ids = self.num_classes, self.ignore_index
        batch = make_batch(hidden, target, self.weight, *ids, wait=True)
        batch = with_known(batch, known, target.shape, *ids, wait=True)
        self._report_rows(call, batch.hidden)
        self._mark_slices()
        call.own |= {"num_true": batch.target.shape[1], "needs_grad": batch.hidden.requires_grad}
        call.own["weighted"] = batch.weights is not None
        for name, lists in ("excluded", batch.excluded), ("hard", batch.hard):
            call.own[name] = 0 if lists is None else lists.shape[1]
        call.settings |= {
            "reduction": check_choice("reduction", self.reduction, REDUCTIONS),
            "remove_accidental_hits": self.remove_accidental_hits,
            "data_parallel_body": self.data_parallel_body,
            "grad mode": torch.is_grad_enabled(),
            "requires_grad": [each.requires_grad for each in self.parameters()],
        }
        return batch

    def _prepare_draw(self, call: Agreement, generator: torch.Generator | None) -> None:
        if not isinstance(generator, (torch.Generator, type(None))):
            raise TypeError(f"generator must be a torch.Generator, got {type(generator).__name__}")
        call.settings["num_samples"] = self.num_samples
        self._move_to_weight_device()
        # Build the table here, so that bad weights in one rank's sampler raise on every rank.
        call.own["drawable"] = self.sampler._proposal().num_drawable if self._can_draw else 0

    def _held_candidates(self, given: Candidates, joined: Batch) -> Candidates:
        ids, held = self._localize(given.ids)
        # Only a row's own rank knows its targets' counts, and subtracts them after the exchange.
        no_counts = joined.hidden.new_zeros(joined.target.shape)
        return Candidates(ids[held], given.log_count[held], no_counts)

    def _result(
        self, batch: Batch, parts: Parts, form: SoftmaxForm, global_batch: Batch, is_weighted: bool
    ) -> Tensor:
        """The losses of this rank's ``batch``, or the sum or mean over ``global_batch``."""
        if self.training:
            smoothing = form.smoothing(batch, self.num_classes, self.remove_accidental_hits)
            # With target weights on any rank, the mean is over rows whatever the class weights.
            averaged = global_batch if self.reduction == "mean" and not is_weighted else None
            losses, divisor = form.losses(batch, parts, smoothing, averaged)
        else:
            losses, divisor = batch.sum_over_targets(parts.total - parts.true), None
        if self.reduction == "none":
            return reduce(batch, losses, "none")
        divisor = global_batch.num_counted() if divisor is None else divisor
        share = reduce(batch._replace(dtype=losses.dtype), losses, self.reduction, divisor)
        total = all_gather_stacked(share, self.process_group).sum()
        return _Substitute.apply(share, total, 1).to(batch.dtype)

    def _share_temperature(self, table: Table) -> Table:
        """Each slice gives a learned temperature a part of its gradient, and all need the sum."""
        if not isinstance(table.form.temperature, Tensor):
            return table
        temperature = replicated(table.form.temperature, self.process_group)
        return table._replace(form=table.form._replace(temperature=temperature))

    def _localize(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        """Ids counted from the start of the slice, 0 outside it, and which lie inside."""
        held = (ids >= self.classes.start) & (ids < self.classes.stop)
        return (ids - self.classes.start).where(held, 0), held

    def _join(self, batch: Batch, call: Agreement) -> tuple[Batch, Tensor]:
        """All ranks' rows with slice-local targets, and their global targets (-1 if ignored)."""
        rows, sizes = call.joining_backward(batch.hidden), call.by_rank["rows"]
        if self.data_parallel_body:
            rows = _Substitute.apply(rows, rows.detach(), self._world_size)

        def gathered(own: Tensor | None, width: int) -> Tensor:
            own = batch.target[:, :0] if own is None else own
            own = F.pad(own, (0, width - own.shape[1]), value=NO_CLASS)
            return all_gather_rows(own, sizes, self.process_group)

        def held_of(own: Tensor | None, name: str) -> Tensor | None:
            if (width := max(call.by_rank[name])) == 0:
                return None
            local, held = self._localize(gathered(own, width))
            return local.where(held, NO_CLASS)

        ids = gathered(batch.target_ids(), max(call.by_rank["num_true"]))
        excluded, hard = held_of(batch.excluded, "excluded"), held_of(batch.hard, "hard")
        rows = all_gather_rows(rows, sizes, self.process_group)
        joined = Batch(rows, *self._localize(ids), rows.shape[:1], batch.dtype)
        return joined._replace(excluded=excluded, hard=hard), ids

    def _draw(
        self, joined: Batch, ids: Tensor, drawable: list[int], source: torch.Generator | None
    ) -> Candidates:
        count = share_samples(self.num_samples, drawable)[self._rank]

        def draw() -> Candidates:
            generator = rank_generator(source, ids.device, self.process_group)
            # A rank that has nothing to draw still counts the step.
            drawn = self.sampler._sample_for(joined, max(count, 1), generator)
            return drawn._replace(ids=drawn.ids[:count], log_count=drawn.log_count[:count])

        def advance_stream(_: Candidates) -> None:
            if is_rewound(source):
                rank_generator(source, ids.device, self.process_group)

        # The log is keyed on all ranks' targets, so a failed replay fails on every rank.
        return self._replay_log.once(draw, joined.hidden, ids, ids >= 0, advance_stream)

    def _layout(self) -> Layout:
        return Layout(self.num_classes, self.classes, self.process_group)

    def _per_class_state(self) -> dict[str, Tensor]:
        """The entries of the ``state_dict`` that are not scalars, as this rank holds them."""
        state = self._slices() | self.sampler.state_dict(prefix="sampler.")
        return {name: value for name, value in state.items() if has_rows(value)}

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        for name, own in self._per_class_state().items():
            if (key := prefix + name) in state_dict:
                rows = self._layout().own_rows(key, state_dict[key])
                # A rank without classes keeps the state of its stand-in sampler.
                state_dict[key] = own if not self.classes and len(own) else rows
        super()._load_from_state_dict(state_dict, prefix, *args)


def _shard_state(loss: ShardedSampledSoftmaxLoss, state: Any, prefix: str, _: Any) -> None:
    for name, own in loss._per_class_state().items():
        if loss.classes and len(own) != len(loss.classes):
            raise ValueError(
                f"{name} must be a scalar or have a row for each of this rank's "
                f"{len(loss.classes)} classes to be saved, got shape {tuple(own.shape)}"
            )
        state[prefix + name] = loss._layout().as_global(state[prefix + name])


def _shares_other_ranks(*groups: dist.ProcessGroup | None) -> bool:
    first, second = (set(dist.get_process_group_ranks(each or dist.group.WORLD)) for each in groups)
    return len(first & second) > 1


class _Substitute(torch.autograd.Function):
    """Has the value of ``value``, and passes ``scale`` times its gradient to ``source``."""

    @staticmethod
    def forward(ctx: Any, source: Tensor, value: Tensor, scale: int) -> Tensor:
        ctx.scale = scale
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return gradient * ctx.scale, None, None
