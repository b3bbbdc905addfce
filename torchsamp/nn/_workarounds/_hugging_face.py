"""Supports ``save_pretrained`` and ``from_pretrained``, without importing transformers."""

import sys
from types import FrameType
from typing import Any, Self

import torch
from torch import Tensor, nn

_FLAG = "_is_hf_initialized"


def _is_inside(function: str) -> bool:
    """Whether a function of transformers with this name is among the callers."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if frame.f_code.co_name == function and module.startswith("transformers."):
            return True
        frame = frame.f_back
    return False


class InitialisedIfMissing:
    """For a module whose state ``from_pretrained`` may not find in the checkpoint.

    The loader leaves such state as uninitialised memory, and fills in only the layers that it
    knows. It first reads each module's ``_is_hf_initialized``, before any ``_init_weights`` of the
    model's own. That read is the only chance to initialise the state.
    """

    @property
    def _is_hf_initialized(self) -> bool:
        if not vars(self).get(_FLAG) and _is_inside("_initialize_missing_keys"):
            with torch.no_grad():
                self._initialize_missing()
        return vars(self).get(_FLAG, False)

    @_is_hf_initialized.setter
    def _is_hf_initialized(self, value: bool) -> None:
        vars(self)[_FLAG] = value

    def _initialize_missing(self: Any) -> None:
        """``reset_parameters``, with the loaded tensors swapped out so that they are not reset."""
        loaded = [
            (holder, name, value)
            for holder in (self._parameters, self._buffers)
            for name, value in holder.items()
            if getattr(value, _FLAG, False)
        ]
        for holder, name, value in loaded:
            holder[name] = torch.empty_like(value, device="meta")
        try:
            self.reset_parameters()
        finally:
            for holder, name, value in loaded:
                holder[name] = value


class SharingLinear(nn.Module):
    """For a loss that may share its parameters with an ``nn.Linear`` of the same model."""

    _is_sharing = False
    _source: tuple[nn.Linear, ...] = ()  # in a tuple, so that it is not a submodule

    def _remember_source(self, linear: nn.Linear) -> None:
        self._is_sharing = True
        if _is_inside("from_pretrained"):
            self._source = (linear,)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # Of two names for one tensor, save_pretrained would keep this one and drop the layer's.
        if self._is_sharing and _is_inside("save_pretrained"):
            for key in prefix + "weight", prefix + "bias":
                others = [value for name, value in destination.items() if name != key]
                if key in destination and any(_is_same(destination[key], each) for each in others):
                    del destination[key]

    def train(self, mode: bool = True) -> Self:
        """Set the mode: the loss is sampled if it is true, and exact if not."""
        # from_pretrained ends with this call, having replaced the parameters of both modules.
        if self._source and not mode and _is_inside("from_pretrained"):
            for name in "weight", "bias":
                own = getattr(self, name)
                if own is not None and (own.is_meta or not getattr(own, _FLAG, False)):
                    setattr(self, name, getattr(self._source[0], name))
            self._source = ()
        return super().train(mode)


def _is_same(first: Tensor, second: Any) -> bool:
    return type(second) is Tensor and second.device == first.device and second.is_set_to(first)
