"""Supports ``save_pretrained`` and ``from_pretrained``, without importing transformers."""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

import torch
from torch import Tensor, nn

_FLAG = "_is_hf_initialized"


def is_inside(function: str) -> bool:
    """Whether a function of transformers with this name is among the callers."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if frame.f_code.co_name == function and module.startswith("transformers."):
            return True
        frame = frame.f_back
    return False


def reset_missing(module: Any) -> None:
    """``reset_parameters``, with the loaded tensors swapped out so that they are not reset."""
    loaded = [
        (holder, name, value)
        for holder in (module._parameters, module._buffers)
        for name, value in holder.items()
        if getattr(value, _FLAG, False)
    ]
    for holder, name, value in loaded:
        holder[name] = torch.empty_like(value, device="meta")
    try:
        module.reset_parameters()
    finally:
        for holder, name, value in loaded:
            holder[name] = value


def initializing_flag(initialize: Callable[[Any], None] = reset_missing) -> Any:
    """The ``_is_hf_initialized`` of a module whose state a checkpoint may lack.

    ``from_pretrained`` leaves such state as uninitialised memory, and fills in only the layers that
    it knows. It first reads each module's flag, before any ``_init_weights`` of the model's own.
    That read is the only chance to initialise the state.
    """

    def read(module: nn.Module) -> bool:
        if not vars(module).get(_FLAG) and is_inside("_initialize_missing_keys"):
            with torch.no_grad():
                initialize(module)
        return vars(module).get(_FLAG, False)

    return property(read, lambda module, value: vars(module).update({_FLAG: value}))


def drop_shared_names(state: dict[str, Any], prefix: str) -> None:
    """Of two names for one tensor, ``save_pretrained`` would keep the loss's and drop a layer's."""
    for key in prefix + "weight", prefix + "bias":
        others = [value for name, value in state.items() if name != key]
        if key in state and any(_is_same(state[key], each) for each in others):
            del state[key]


def share_again(loss: nn.Module, linear: nn.Linear) -> None:
    """``from_pretrained`` replaces the parameters of both modules, and loads only the layer's."""
    for name in "weight", "bias":
        own = getattr(loss, name)
        if own is not None and (own.is_meta or not getattr(own, _FLAG, False)):
            setattr(loss, name, getattr(linear, name))


def _is_same(first: Tensor, second: Any) -> bool:
    return type(second) is Tensor and second.device == first.device and second.is_set_to(first)
