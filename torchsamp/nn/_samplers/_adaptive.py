"""The sampler that learns its proposal from the targets."""

from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchsamp._core.arguments.checks import check_real
from torchsamp._core.quirks.watch import Watch
from torchsamp.nn._samplers._base import CandidateSampler
from torchsamp.nn._samplers._proposals import Proposal, TableProposal
from torchsamp.nn._workarounds._counts import HasCounts, Mirror

_LONGEST_INTERVAL = 4096


class AdaptiveUnigramSampler(HasCounts, CandidateSampler):
    r"""Learns class frequencies from the targets.

    .. math:: q(c) \propto (1 + n_c)^{\text{power}}

    Here :math:`n_c` counts class c among the targets given to `sample` in training mode. So the
    sampler starts uniform, and ids need no sorting by frequency. The table is rebuilt after 1, 2,
    4, ... 4,096 such calls and every 4,096 from then on. The expected counts that a draw reports
    are always those of the table that it used.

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
            These two and `steps` are int64 buffers, so a resumed run draws the same classes as an
            uninterrupted one.

    Example:
        >>> sampler = ts.nn.AdaptiveUnigramSampler(4, power=1.0)
        >>> _ = sampler.sample(2, torch.tensor([3, 3, 3, 0]))
        >>> sampler.log_prob(torch.arange(4)).exp()
        tensor([0.2500, 0.1250, 0.1250, 0.5000])
    """

    counts: Tensor
    table_counts: Tensor
    _COUNTS = ("counts", "table_counts", "steps")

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
        self._register_counts((self.num_classes,), (self.num_classes,), ())

    @property
    def steps(self) -> Tensor:
        """How many batches have been counted, as a copy that later steps do not change."""
        if "steps" not in self._buffers:
            raise AttributeError("steps")
        return self._buffers["steps"].clone()

    def class_weights(self) -> Tensor:
        return (self.table_counts + 1).float().pow_(self._power)

    def observe(self, target: Tensor, kept: Tensor) -> None:
        self.counts.index_add_(0, target, kept.long())
        steps = self._step_counter.advance(self._buffers["steps"])
        if steps.bit_count() == 1 or steps % _LONGEST_INTERVAL == 0:
            self._pool_counts()
            self.table_counts.copy_(self.counts)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, power={self._power}"

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "steps" and isinstance(value, int):
            value = self.steps.new_tensor(value)
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"process_group": None, "_wrapper_groups": []}

    def _start_watching(self) -> None:
        super()._start_watching()
        self._table_watch, self._step_counter = Watch(), Mirror()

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
