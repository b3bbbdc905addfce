"""The sampler that learns its proposal from the targets."""

from collections.abc import Callable, Iterable
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor

from torchsamp._core.checks import check_real
from torchsamp.nn._samplers._base import CandidateSampler, is_overridden
from torchsamp.nn._samplers._proposals import Proposal, TableProposal
from torchsamp.nn._workarounds._data_parallel import never_broadcast
from torchsamp.nn._workarounds._hugging_face import InitialisedIfMissing

_LONGEST_INTERVAL = 4096
_BUFFERS = ("counts", "table_counts", "steps")


class AdaptiveUnigramSampler(InitialisedIfMissing, CandidateSampler):
    """Learns class frequencies from the targets: q(c) is proportional to ``(1 + n_c) ** power``.

    It starts uniform and counts the targets given to `sample` in training mode, so ids need no
    sorting by frequency. The table is rebuilt after 1, 2, 4, ... 4,096 such calls and every 4,096
    from then on. Reported counts always belong to the table that was drawn from.

    Args:
        num_classes: The number of classes, V.
        power: Flattens the frequencies, from 0 (uniform) to 1 (as observed).
        exclude: Ids that are never drawn, such as padding.
        process_group: Ranks that add up their counts at each rebuild, and so must make equally
            many calls. A loss under DistributedDataParallel or FSDP2 uses the wrapper's by default.
            A copied or pickled sampler has none.

    Attributes:
        counts: How often each class has been a target.
        table_counts: The counts that the present table was built from.
            These two and `steps` are int64 buffers, so a resumed run draws what an unbroken one
            would.

    Example:
        >>> sampler = ts.nn.AdaptiveUnigramSampler(4, power=1.0)
        >>> _ = sampler.sample(2, torch.tensor([3, 3, 3, 0]))
        >>> sampler.log_prob(torch.arange(4)).exp()
        tensor([0.2500, 0.1250, 0.1250, 0.5000])
    """

    counts: Tensor
    table_counts: Tensor
    _buffers: dict[str, Any]

    def __init__(
        self,
        num_classes: int,
        power: float = 0.75,
        *,
        exclude: Iterable[int] | int = (),
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        super().__init__(num_classes, exclude=exclude)
        self.process_group = process_group
        self._wrapper_groups: list[dist.ProcessGroup] = []  # set by the loss before each draw
        self._power = check_real("power", power, 0)
        if self._power > 1:
            raise ValueError(f"power must be from 0 to 1, got {power}")
        with torch.inference_mode(False):  # or they could not be updated afterwards
            for name, shape in zip(_BUFFERS, [(self.num_classes,)] * 2 + [()], strict=True):
                self.register_buffer(name, torch.zeros(shape, dtype=torch.int64))
        self._start_watching()

    @property
    def steps(self) -> Tensor:
        """How many batches have been counted, as a copy that later steps leave alone."""
        if "steps" not in self._buffers:
            raise AttributeError("steps")
        return self._buffers["steps"].clone()

    def class_weights(self) -> Tensor:
        return (self.table_counts + 1).float().pow_(self._power)

    def observe(self, target: Tensor, kept: Tensor) -> None:
        self.counts.index_add_(0, target, kept.long())
        self._finish_step()

    def _observe(self, target: Tensor, kept: Tensor | None) -> None:
        if kept is not None or is_overridden(self.observe, AdaptiveUnigramSampler.observe):
            return super()._observe(target, kept)
        self.counts.scatter_(0, target, 1, reduce="add")
        self._finish_step()

    def _finish_step(self) -> None:
        steps = self._step_counter.advance(self._buffers["steps"])
        if steps.bit_count() == 1 or steps % _LONGEST_INTERVAL == 0:
            self._pool_counts()
            self.table_counts.copy_(self.counts)

    def reset_parameters(self) -> None:
        """Forget what has been counted."""
        for name in _BUFFERS:
            self._buffers[name].zero_()

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, power={self._power}"

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "steps" and isinstance(value, int):
            value = self.steps.new_tensor(value)
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"process_group": None, "_wrapper_groups": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._start_watching()
        self._keep_writable()

    def _start_watching(self) -> None:
        self._table_watch, self._step_counter = _Watch(), _Counter()
        never_broadcast(AdaptiveUnigramSampler, _BUFFERS)  # each rank counts its own targets

    def _keep_writable(self) -> None:
        """Copy any buffer that was made in inference mode, which could not be updated outside."""
        for name in _BUFFERS:
            if self._buffers[name].is_inference():
                with torch.inference_mode(False):
                    setattr(self, name, self._buffers[name].clone())

    def _pool_counts(self) -> None:
        """Add what the other ranks have counted since the last rebuild."""
        groups = self._wrapper_groups if self.process_group is None else [self.process_group]
        if groups:
            recent = self.counts - self.table_counts
            for group in groups:
                dist.all_reduce(recent, group=group)
            torch.add(self.table_counts, recent, out=self.counts)

    @property
    def _device(self) -> torch.device:
        return self.counts.device

    def _proposal(self) -> Proposal:
        # Besides `observe`, loaders and weight averagers overwrite or replace the buffers.
        counts, cached = self.table_counts, self._cached_proposal
        if cached is None or not self._table_watch.is_unchanged(counts):
            self._keep_writable()
            self._table_watch.note(self.table_counts)
            self.refresh()
        return super()._proposal()

    def _build_proposal(self) -> Proposal:
        if type(self).class_weights is not AdaptiveUnigramSampler.class_weights:
            return super()._build_proposal()
        # These weights are valid by construction, so they are not read back to be checked.
        weights = self.class_weights()
        if self._exclude:
            weights.index_fill_(0, self._excluded_ids(self._device), 0)
        return TableProposal(weights, self.num_classes - len(self._exclude), self._device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # The counts only ever move: `to_empty` would leave garbage, and `type` would round them.
        before = {name: self._buffers[name] for name in _BUFFERS}
        super()._apply(fn, recurse)
        for name, values in before.items():
            self._place(name, values, self._buffers[name].device)
        return self

    def _place(self, name: str, values: Tensor, device: torch.device) -> None:
        with torch.inference_mode(False):
            placed = (
                torch.zeros_like(values, device=device) if values.is_meta else values.to(device)
            )
        setattr(self, name, placed)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        for name in _BUFFERS:
            own, stored = self._buffers[name], state_dict.get(prefix + name)
            if isinstance(stored, Tensor):
                # A copy, or assign=True would let training change the caller's tensors.
                state_dict[prefix + name] = stored.to(torch.int64, copy=True)
                if own.is_meta:  # loading into a meta tensor does nothing
                    self._place(name, own, stored.device)
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._keep_writable()


class _Watch:
    """Notices that a tensor was overwritten, moved or replaced, without reading it."""

    _tensor: Tensor | None = None

    def note(self, tensor: Tensor) -> None:
        self._tensor, self._marks = tensor, (tensor._version, tensor.device)

    def is_unchanged(self, tensor: Tensor) -> bool:
        return tensor is self._tensor and self._marks == (tensor._version, tensor.device)


class _Counter(_Watch):
    """Knows the value of a count on an accelerator, so that a step need not wait to read it."""

    def advance(self, count: Tensor) -> int:
        if not self.is_unchanged(count):
            self._value = 0 if count.is_meta else int(count)
        self._value += 1
        self.note(count.add_(1))
        return self._value
