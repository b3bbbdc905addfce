"""How often each item is a target: given, or counted as the batches pass.

The tables are not buffers, which DistributedDataParallel would broadcast on every step and
``.half()`` would round. They move to the device of the ids they are asked about.
"""

from typing import Any

import torch
from torch import Tensor, nn

from torchsamp._core.quirks.eager import eager
from torchsamp.nn._samplers._base import as_class_weights
from torchsamp.nn._workarounds._checkpoint_replay import ReplayLog
from torchsamp.nn._workarounds._hugging_face import initializing_flag


def _moved(table: Tensor, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # an inference tensor could not be updated later
        return table.to(device)


class KnownFrequencies(nn.Module):
    """Frequencies in proportion to fixed counts."""

    def __init__(self, num_items: int, counts: Any) -> None:
        super().__init__()
        counts = as_class_weights("counts", counts)
        if len(counts) != num_items:
            raise ValueError(f"counts must have num_items = {num_items} entries, got {len(counts)}")
        if not counts.any():
            raise ValueError("counts must be positive for some item, got all zeros")
        counts /= counts.max()  # so that the sum cannot overflow
        self._table = (counts / counts.sum()).float()
        self._rarest = self._table[self._table > 0].min().item()

    def forward(self, query: Tensor, target: Tensor, kept: Tensor, sampled: Tensor) -> Tensor:
        """q of the targets, raised to at least the rarest item's, then of the sampled ids."""
        if self._table.device != target.device:
            self._table = _moved(self._table, target.device)
        return torch.cat([self._table[target].clamp(min=self._rarest), self._table[sampled]])


class StreamingFrequencies(nn.Module):
    """Each item's share of all targets seen in training mode, the present batch included."""

    def __init__(self, num_items: int) -> None:
        super().__init__()
        with torch.inference_mode(False):
            # Each item's count and then their total, which saves an O(V) sum on every step.
            # Named after its state_dict key, because `functional_call` replaces it by that name.
            self._extra_state = torch.zeros(num_items + 1, dtype=torch.int64, device="cpu")
        self._replay_log = ReplayLog()
        self._was_loaded = False

    @eager
    def forward(self, query: Tensor, target: Tensor, kept: Tensor, sampled: Tensor) -> Tensor:
        """q of the targets, then of the sampled ids. A target counts as seen at least once."""
        if self._extra_state.device != target.device:
            self._extra_state = _moved(self._extra_state, target.device)
        tally = self._extra_state

        def look_up() -> Tensor:
            counts = torch.cat([tally[target].clamp(min=1), tally[sampled]])
            return counts.float() / tally[-1].clamp(min=1)

        def count_and_look_up() -> Tensor:
            tally.index_add_(0, target, kept.long())
            tally[-1:].add_(kept.sum())
            return look_up()

        if not self.training:
            return look_up()
        return self._replay_log.once(count_and_look_up, query, target, kept)

    def get_extra_state(self) -> Tensor:
        return self._extra_state

    def set_extra_state(self, state: Tensor) -> None:
        if state.shape != self._extra_state.shape:
            raise ValueError(
                f"the checkpoint has counts of {state.numel() - 1} items, "
                f"but num_items is {len(self._extra_state) - 1}"
            )
        self._extra_state.copy_(state)
        self._was_loaded = True

    def _initialize_missing(self) -> None:
        if not self._was_loaded:
            self._extra_state.zero_()

    _is_hf_initialized = initializing_flag(_initialize_missing)
