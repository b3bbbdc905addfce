"""Keeps a module's integer state intact under torch's tools, and readable without a host wait."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchsamp._core.quirks.watch import Watch
from torchsamp.nn._workarounds._data_parallel import broadcast_counts_once
from torchsamp.nn._workarounds._hugging_face import initializing_flag


class HasCounts(nn.Module):
    """For a module with int64 buffers that start at 0, and that each rank updates in place."""

    _COUNTS: ClassVar[tuple[str, ...]]
    _buffers: dict[str, Any]
    _is_hf_initialized = initializing_flag()

    def reset_parameters(self) -> None:
        """Forget what has been counted."""
        for name in self._COUNTS:
            self._buffers[name].zero_()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._start_watching()
        self._keep_writable()

    def _register_counts(self, *shapes: tuple[int, ...]) -> None:
        with torch.inference_mode(False):  # inference tensors could not be updated later
            for name, shape in zip(self._COUNTS, shapes, strict=True):
                self.register_buffer(name, torch.zeros(shape, dtype=torch.int64))
        self._start_watching()

    def _start_watching(self) -> None:
        broadcast_counts_once(HasCounts)

    def _keep_writable(self) -> None:
        """Copy any buffer that was made in inference mode, which could not be updated outside."""
        for name in self._COUNTS:
            if self._buffers[name].is_inference():
                with torch.inference_mode(False):
                    setattr(self, name, self._buffers[name].clone())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Apply only a change of device: `to_empty` would leave garbage, and `type` would round.
        before = {name: self._buffers[name] for name in self._COUNTS}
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
        for name in self._COUNTS:
            own, stored = self._buffers[name], state_dict.get(prefix + name)
            if isinstance(stored, Tensor):
                # Without a copy, assign=True would let training change the caller's tensors.
                state_dict[prefix + name] = stored.to(torch.int64, copy=True)
                if own.is_meta:  # loading into a meta tensor does nothing
                    self._place(name, own, stored.device)
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._keep_writable()


class Mirror(Watch):
    """A host copy of a count on an accelerator, so that a step need not wait to read it."""

    def read(self, count: Tensor) -> int:
        if not self.is_unchanged(count):
            self._value = 0 if count.is_meta else int(count)
            self.note(count)
        return self._value

    def write(self, count: Tensor, value: int) -> int:
        self._value = value
        self.note(count.fill_(value))
        return value

    def advance(self, count: Tensor) -> int:
        return self.write(count, self.read(count) + 1)
