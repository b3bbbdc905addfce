"""Sampled softmax over a table whose classes are divided among ranks."""

import math
from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn

from torchsamp._core.checks import check_choice, check_int, check_tensor, check_values
from torchsamp._core.collectives import all_gather_rows, all_gather_stacked, exchange_rows
from torchsamp._core.eager import eager
from torchsamp._core.precision import no_autocast, working_dtype
from torchsamp.distributed import _partial
from torchsamp.distributed._checkpoint import Layout, OptimizerState, has_rows
from torchsamp.distributed._slices import class_slice, rank_generator, share_samples, slice_sampler
from torchsamp.nn._adaptive import AdaptiveUnigramSampler
from torchsamp.nn._batch import (
    NO_TARGET,
    REDUCTIONS,
    Batch,
    flatten_hidden,
    make_batch,
    result_dtype,
)
from torchsamp.nn._candidates import Candidates
from torchsamp.nn._copying import copy_sharing_group
from torchsamp.nn._head import _Base
from torchsamp.nn._replay import ReplayLog, is_recomputing, is_rewound, replayable
from torchsamp.nn._roll_call import RollCall, roll_call
from torchsamp.nn._samplers import CandidateSampler
from torchsamp.nn._sparse import clip_grad_norm_

_KEEP_OUTSIDE = (
    "ShardedSampledSoftmaxLoss must be kept outside DistributedDataParallel and FSDP, which take "
    "the ranks' slices for copies of one table; wrap the body only"
)


class ShardedSampledSoftmaxLoss(_Base):
    """`SampledSoftmaxLoss` for a table too big for one device: each rank holds a slice of it.

    The ranks' batches are joined, each rank scores all rows against the negatives that it draws
    from its slice, and T + 1 numbers a row go back (as in Partial FC, An et al. 2021). Traffic
    does not depend on V. Calls and backward passes are collective: every rank must make them, in
    one order, if need be with no rows. Bad input on one rank raises on all.

    The arguments not listed are `SampledSoftmaxLoss`'s.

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

    from_pretrained = None  # the embedding's constructor, which does not fit

    bias: nn.Parameter | None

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
        process_group: "dist.ProcessGroup | None" = None,
        data_parallel_body: bool = False,
    ) -> None:
        nn.Module.__init__(self)
        self.in_features = check_int("in_features", in_features, 1)
        self.num_classes = check_int("num_classes", num_classes, 1)
        self.num_samples = check_int("num_samples", num_samples, 1, self.num_classes)
        self.ignore_index = check_int("ignore_index", ignore_index, -(2**63), 2**63 - 1)
        self.reduction = check_choice("reduction", reduction, REDUCTIONS)
        self.sparse = sparse
        self.remove_accidental_hits = remove_accidental_hits
        self.data_parallel_body = data_parallel_body
        if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise TypeError(f"dtype must be a floating-point torch.dtype, got {dtype!r}")
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError("call torch.distributed.init_process_group before making this loss")
        if not isinstance(process_group, dist.ProcessGroup | None):
            raise TypeError(
                f"process_group must be a ProcessGroup that has this rank, got {process_group!r}"
            )
        self.process_group = process_group
        self._rank = dist.get_rank(process_group)
        self._world_size = dist.get_world_size(process_group)
        self.classes = class_slice(self.num_classes, self._rank, self._world_size)
        size = len(self.classes)
        self.weight = nn.Parameter(torch.empty(size, in_features, device=device, dtype=dtype))
        self.register_parameter("bias", nn.Parameter(self.weight.new_empty(size)) if bias else None)
        self.sampler = AdaptiveUnigramSampler(max(size, 1)) if sampler is None else sampler
        self._replay_log = ReplayLog()
        self.register_state_dict_post_hook(_shard_state)
        self.reset_parameters()

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "sampler":
            value, self._can_draw = self._own_sampler(value)
            if not self.weight.is_meta:  # NCCL could not gather a state_dict's counts from the CPU
                value._follow(self.weight.device, self.weight.dtype)
        elif name == "weight" and hasattr(value, "device_mesh"):
            raise TypeError(_KEEP_OUTSIDE)
        super().__setattr__(name, value)

    __deepcopy__ = copy_sharing_group

    def reset_parameters(self) -> None:
        """Initialise the slice as ``nn.Linear`` does, from a stream of this rank's own."""
        if not self.weight.is_meta:
            bound = 1 / math.sqrt(self.in_features)
            generator = rank_generator(None, self.weight.device, self.process_group)
            for parameter in self.parameters(recurse=False):
                nn.init.uniform_(parameter, -bound, bound, generator)

    @eager
    def forward(
        self,
        hidden: Tensor,
        target: Tensor,
        *,
        candidates: Candidates | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Return the sampled loss in training mode, and the exact cross-entropy in ``eval()``.

        Args:
            hidden: This rank's features, of shape ``(..., d)``.
            target: Their ids among all V classes, of shape ``(...)`` or ``(..., T)``.
            candidates: Negatives in place of a fresh draw. Each rank uses the ``(k,)`` ids that
                lie in its slice, and ``target_log_count`` belongs to its own ``target``.
            generator: The source of randomness, in place of the global one. Ranks draw
                independently even if their seeds are equal.
        """
        given = candidates if self.training else None
        with roll_call(self.weight.device, self.process_group) as call:
            call.settings["call"] = "training" if self.training else "evaluation"
            batch = self._check_batch(call, hidden, target)
            call.settings["passing candidates"] = given is not None
            if given is not None:
                self._check_candidates(given, target)
            elif self.training:
                self._prepare_draw(call, generator)
        sizes = call.by_rank["rows"]
        with no_autocast(hidden.device):
            joined, joined_ids = self._join(batch, call)
            if self.training:
                if given is None:
                    own = self._draw(joined, joined_ids, call.by_rank["drawable"], generator)
                else:
                    ids, held = self._localize(given.ids.long())
                    own = Candidates(ids[held], given.log_count[held], None)
                part = _partial.sampled_part(
                    joined, self.weight, self.bias, own, self.remove_accidental_hits, self.sparse
                )
            else:
                part = _partial.exact_part(joined, self.weight, self.bias)
            parts = exchange_rows(part, sizes, self.process_group)
            true = parts[..., : batch.target.shape[1]].sum(0)
            if given is not None and given.target_log_count is not None:
                log_count = given.target_log_count.reshape(true.shape).to(true)
                true = true - log_count.where(batch.kept, 0)
            losses = _partial.row_losses(true, parts[..., -1], batch, self.training)
            if self.reduction == "none":
                return batch.reduce(losses, "none")
            share = losses.sum()
            if self.reduction == "mean":
                share = share / (joined_ids >= 0).any(1).sum().clamp(min=1)
            total = all_gather_stacked(share, self.process_group).sum()
            return _Substitute.apply(share, total, 1).to(batch.dtype)

    @eager
    @torch.no_grad()
    def topk(self, hidden: Tensor, k: int) -> torch.return_types.topk:
        """Exact log probabilities and ids of the k likeliest classes for this rank's rows."""
        group = self.process_group
        with roll_call(self.weight.device, group) as call:
            k = check_int("k", k, 1, self.num_classes)
            call.settings |= {"call": "topk", "k": k}
            rows = flatten_hidden(hidden, self.weight)
            self._report_rows(call, rows)
        sizes = call.by_rank["rows"]
        with no_autocast(rows.device):
            joined = all_gather_rows(rows, sizes, group)
            values, ids = _partial.best_logits(joined, self.weight, self.bias, k)
        values = exchange_rows(values, sizes, group).transpose(0, 1)
        ids = exchange_rows(ids.where(ids < 0, ids + self.classes.start), sizes, group)
        ids, logits = ids.transpose(0, 1).flatten(1), values[..., :k].flatten(1)
        # Padding must lose even to a class whose logit is -inf.
        order = logits.clamp(min=torch.finfo(logits.dtype).min).masked_fill_(ids < 0, -math.inf)
        chosen = order.topk(k).indices
        log_probs = logits.gather(1, chosen) - values[..., k].logsumexp(1, keepdim=True)
        shape = (*hidden.shape[:-1], k)
        log_probs = log_probs.view(shape).to(result_dtype(hidden, self.weight))
        return torch.return_types.topk((log_probs, ids.gather(1, chosen).view(shape)))

    @torch.no_grad()
    def clip_grad_norm_(
        self, parameters: Tensor | Iterable[Tensor], max_norm: float, norm_type: float = 2.0
    ) -> Tensor:
        """Clip by the norm of the whole model's gradient, and return that norm. Collective.

        Args:
            parameters: This module's, which count on every rank, and the body's, which count once.
            max_norm: The largest norm that is left unchanged.
            norm_type: The positive order of the norm, or ``inf``.
        """
        with roll_call(self.weight.device, self.process_group) as call:
            if not max_norm >= 0:
                raise ValueError(f"max_norm must be at least 0, got {max_norm}")
            if not norm_type > 0:
                raise ValueError(f"norm_type must be positive, got {norm_type}")
            call.settings |= {"call": "clipping", "max_norm": max_norm, "norm_type": norm_type}
            chosen = [parameters] if isinstance(parameters, Tensor) else list(parameters)
            sliced = set(self.parameters(recurse=False))
            own = self._gradient_norm([each for each in chosen if each in sliced], norm_type)
        body = self._gradient_norm([each for each in chosen if each not in sliced], norm_type)
        norms = torch.cat([all_gather_stacked(own, self.process_group), body[None]])
        total = torch.linalg.vector_norm(norms, norm_type)
        scale = (max_norm / (total + 1e-6)).clamp(max=1)
        for parameter in chosen:
            if parameter.grad is not None:
                parameter.grad.mul_(scale.to(parameter.device))
        return total

    def optimizer_state(self, optimizer: torch.optim.Optimizer) -> OptimizerState:
        """What to give ``torch.distributed.checkpoint``'s save and load in place of ``optimizer``.

        Given the optimiser itself, it would save one rank's state for this module's parameters
        and load that on all. The optimiser may hold other parameters too.
        """
        if not isinstance(optimizer, torch.optim.Optimizer):
            raise TypeError(f"optimizer must be an Optimizer, got {type(optimizer).__name__}")
        return OptimizerState(optimizer, set(self.parameters(recurse=False)), self._layout())

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, num_classes={self.num_classes}, "
            f"num_samples={self.num_samples}, classes={self.classes}, "
            f"bias={self.bias is not None}, sparse={self.sparse}"
        )

    def _own_sampler(self, sampler: Any) -> tuple[CandidateSampler, bool]:
        if not isinstance(sampler, CandidateSampler):
            raise TypeError(f"sampler must be a CandidateSampler, got {type(sampler).__name__}")
        if getattr(sampler, "process_group", None) is not None:
            raise ValueError("sampler must have no process_group: it sees every rank's targets")
        size = max(len(self.classes), 1)
        if sampler.num_classes == size:
            return sampler, bool(self.classes)
        if sampler.num_classes != self.num_classes:
            raise ValueError(
                f"sampler must have all {self.num_classes} classes or this rank's {size}, "
                f"got {sampler.num_classes}"
            )
        own, can_draw = slice_sampler(sampler, self.classes)
        return own.train(sampler.training), can_draw

    def _report_rows(self, call: RollCall, rows: Tensor) -> None:
        shape = (len(self.classes), self.in_features)
        if self.weight.shape != shape:
            raise ValueError(f"weight must have shape {shape}, got {tuple(self.weight.shape)}")
        wrapper = nn.parallel.DistributedDataParallel._get_active_ddp_module()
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
        }

    def _check_batch(self, call: RollCall, hidden: Tensor, target: Tensor) -> Batch:
        self._check_ids("target", target, self.ignore_index)
        whole = self.weight.new_empty(()).expand(self.num_classes, self.in_features)
        batch = make_batch(hidden, whole, target, self.ignore_index)
        self._report_rows(call, batch.hidden)
        call.own |= {"num_true": batch.target.shape[1], "needs_grad": batch.hidden.requires_grad}
        call.settings |= {
            "reduction": check_choice("reduction", self.reduction, REDUCTIONS),
            "remove_accidental_hits": self.remove_accidental_hits,
            "data_parallel_body": self.data_parallel_body,
            "grad mode": torch.is_grad_enabled(),
            "requires_grad": [each.requires_grad for each in self.parameters(recurse=False)],
        }
        return batch

    def _check_ids(self, name: str, ids: Tensor, ignore_index: int | None = None) -> None:
        """Reads back on any device: a device-side assert would stop this rank alone."""
        check_tensor(name, ids, floating=False)
        ids = ids.long()
        valid = (ids >= 0) & (ids < self.num_classes)
        allowed = f"class ids from 0 to {self.num_classes - 1}"
        if ignore_index is not None:
            valid |= ids == ignore_index
            allowed += f", or ignore_index ({ignore_index})"
        check_values(name, ids, valid, allowed)

    def _check_candidates(self, candidates: Candidates, target: Tensor) -> None:
        if not isinstance(candidates, Candidates):
            raise TypeError(f"candidates must be Candidates, got {type(candidates).__name__}")
        self._check_ids("candidates.ids", candidates.ids)
        if candidates.ids.dim() != 1:
            raise ValueError(
                f"candidates.ids must have shape (k,), got {tuple(candidates.ids.shape)}"
            )
        shapes = candidates.ids.shape, candidates.ids.shape, target.shape
        for name, values, shape in zip(Candidates._fields, candidates, shapes, strict=True):
            check_tensor(f"candidates.{name}", values, floating=name != "ids")
            if values is not None and (values.shape, values.device) != (shape, target.device):
                raise ValueError(
                    f"candidates.{name} must have shape {tuple(shape)} on {target.device}, "
                    f"got {tuple(values.shape)} on {values.device}"
                )

    def _prepare_draw(self, call: RollCall, generator: torch.Generator | None) -> None:
        if not isinstance(generator, torch.Generator | None):
            raise TypeError(f"generator must be a torch.Generator, got {type(generator).__name__}")
        call.settings["num_samples"] = check_int("num_samples", self.num_samples, 1)
        self.sampler._follow(self.weight.device, self.weight.dtype)
        # Builds the table here, where every rank hears of a fault in the sampler's weights.
        call.own["drawable"] = self.sampler._proposal().num_drawable if self._can_draw else 0

    def _localize(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        """Ids counted from the start of the slice, 0 outside it, and which lie inside."""
        held = (ids >= self.classes.start) & (ids < self.classes.stop)
        return (ids - self.classes.start).where(held, 0), held

    def _join(self, batch: Batch, call: RollCall) -> tuple[Batch, Tensor]:
        """All ranks' rows with the targets of this slice, and all their targets, -1 if ignored."""
        rows, sizes = call.joining_backward(batch.hidden), call.by_rank["rows"]
        if self.data_parallel_body:
            rows = _Substitute.apply(rows, rows.detach(), self._world_size)
        padding = (0, max(call.by_rank["num_true"]) - batch.target.shape[1])
        ids = F.pad(batch.target.where(batch.kept, -1), padding, value=-1)
        ids = all_gather_rows(ids, sizes, self.process_group)
        rows = all_gather_rows(rows, sizes, self.process_group)
        return Batch(rows, *self._localize(ids), rows.shape[:1], batch.dtype), ids

    @replayable
    def _draw(
        self, joined: Batch, ids: Tensor, drawable: list[int], source: torch.Generator | None
    ) -> Candidates:
        count = share_samples(self.num_samples, drawable)[self._rank]
        # The log is keyed on the joined batch, so a failed replay fails on every rank.
        marked = ids.where(ids >= 0, NO_TARGET)
        if is_recomputing():
            if is_rewound(source):  # later dropout expects the global stream to have moved on
                rank_generator(source, ids.device, self.process_group)
            return self._replay_log.replay(joined.hidden, marked)
        # A rank that has nothing to draw still counts the step.
        drawn = self.sampler.sample(
            max(count, 1),
            joined.target.where(joined.kept, NO_TARGET),
            generator=rank_generator(source, ids.device, self.process_group),
        )
        drawn = drawn._replace(ids=drawn.ids[:count], log_count=drawn.log_count[:count])
        self._replay_log.record(joined.hidden, marked, drawn)
        return drawn

    def _gradient_norm(self, parameters: list[Tensor], norm_type: float) -> Tensor:
        norm: Any = clip_grad_norm_(parameters, math.inf, norm_type)
        if hasattr(norm, "full_tensor"):  # a body under FSDP
            norm = norm.full_tensor()
        return norm.to(self.weight.device, working_dtype(self.weight.dtype))

    def _layout(self) -> Layout:
        return Layout(self.num_classes, self.classes, self.process_group)

    def _per_class_state(self) -> dict[str, Tensor]:
        """The entries of the ``state_dict`` that are not scalars, as this rank holds them."""
        state = dict(self.named_parameters(recurse=False))
        state |= self.sampler.state_dict(prefix="sampler.")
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


def _shares_other_ranks(*groups: "dist.ProcessGroup | None") -> bool:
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
