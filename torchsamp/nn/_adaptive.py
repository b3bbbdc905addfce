"""The sampler that learns its proposal from the targets."""

from collections.abc import Callable, Iterable
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor

from torchsamp._core.checks import check_real
from torchsamp.nn._proposals import Proposal, TableProposal
from torchsamp.nn._samplers import CandidateSampler

_LONGEST_INTERVAL = 4096


class AdaptiveUnigramSampler(CandidateSampler):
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
        steps: How many batches of targets have been counted. All three are in the
            ``state_dict``, so a resumed run draws what an unbroken one would.

    Example:
        >>> sampler = ts.nn.AdaptiveUnigramSampler(4, power=1.0)
        >>> _ = sampler.sample(2, torch.tensor([3, 3, 3, 0]))
        >>> sampler.log_prob(torch.arange(4)).exp()
        tensor([0.2500, 0.1250, 0.1250, 0.5000])
    """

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
            self.counts = torch.zeros(self.num_classes, dtype=torch.int64)
            self.table_counts = torch.zeros_like(self.counts)
        self.steps = 0
        self._table_version = 0

    def class_weights(self) -> Tensor:
        return (self.table_counts + 1).float().pow_(self._power)

    def observe(self, target: Tensor, kept: Tensor) -> None:
        self.counts.index_add_(0, target, kept.long())
        self.steps += 1
        if self.steps.bit_count() == 1 or self.steps % _LONGEST_INTERVAL == 0:
            self._pool_counts()
            self.table_counts.copy_(self.counts)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, power={self._power}"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"process_group": None, "_wrapper_groups": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.refresh()  # a copy's version counter starts again, so it cannot vouch for the table
        if self.counts.is_inference():
            self._place_counts(self.counts, self.table_counts)

    def _pool_counts(self) -> None:
        """Add what the other ranks have counted since the last rebuild."""
        groups = self._wrapper_groups if self.process_group is None else [self.process_group]
        if groups:
            recent = self.counts - self.table_counts
            for group in groups:
                dist.all_reduce(recent, group=group)
            torch.add(self.table_counts, recent, out=self.counts)

    def _proposal(self) -> Proposal:
        # Besides `observe`, weight averagers write into the state_dict's tensors in place.
        if self._table_version != self.table_counts._version:
            self._table_version = self.table_counts._version
            self.refresh()
        return super()._proposal()

    def _build_proposal(self) -> Proposal:
        if type(self).class_weights is not AdaptiveUnigramSampler.class_weights:
            return super()._build_proposal()
        # These weights are valid by construction, so they are not read back to be checked.
        device = self.counts.device
        weights = self.class_weights()
        if self._exclude:
            weights.index_fill_(0, self._excluded_ids(device), 0)
        return TableProposal(weights, self.num_classes - len(self._exclude), device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._place_counts(self.counts, self.table_counts)
        return self

    def _place_counts(self, counts: Tensor, table_counts: Tensor) -> None:
        device = self._placement.device
        with torch.inference_mode(False):
            self.counts, self.table_counts = (
                torch.zeros_like(values, device=device)
                if values.is_meta
                else values.to(device, torch.int64, copy=True)
                for values in (counts, table_counts)
            )
        self.refresh()

    def _state(self) -> dict[str, Tensor]:
        steps = torch.tensor(self.steps, device=self.counts.device)
        return {"counts": self.counts, "table_counts": self.table_counts, "steps": steps}

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: value for name, value in self._state().items()})

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        others = dict(state_dict)
        state = self._state()
        for name, own in state.items():
            stored = others.pop(prefix + name, None)
            if stored is None:
                missing_keys.append(prefix + name)
            elif stored.shape != own.shape:
                error_msgs.append(
                    f"size mismatch for {prefix}{name}: the checkpoint has shape "
                    f"{tuple(stored.shape)}, the sampler {tuple(own.shape)}"
                )
            else:
                state[name] = stored
        if self._placement.is_meta:  # load_state_dict(assign=True) into an unallocated model
            self._placement = torch.empty_like(self._placement, device=state["counts"].device)
        self._place_counts(state["counts"], state["table_counts"])
        if not state["steps"].is_meta:
            self.steps = int(state["steps"])
        super()._load_from_state_dict(
            others, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )
