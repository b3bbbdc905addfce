"""Tells whether a tensor still has the values that it had, however it was written.

torch's version counter misses fused optimisers, ``.data`` and NumPy, so values are compared too.
"""

import ctypes
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchsamp._core.quirks.eager import is_traced

_PLAIN = (Tensor, nn.Parameter)  # a subclass may have no memory of its own

# ``torch.equal`` is not vectorised, and takes over ten times as long.
_memcmp = ctypes.PyDLL("msvcrt" if sys.platform == "win32" else None).memcmp


class Snapshot:
    """A tensor's state at one moment.

    Args:
        tensor: The tensor to watch.
        copy: A clone of it, if its values are to be compared.
        counts_writes: Whether a write that torch counts is a change, even of no value.
    """

    def __init__(self, tensor: Tensor, copy: Tensor | None, counts_writes: bool = True) -> None:
        self.tensor, self.copy, self._layout = tensor, copy, _layout(tensor)
        self._version = tensor._version if counts_writes and not tensor.is_inference() else None
        self._bytes = None
        if copy is not None and is_in_host_memory(tensor) and copy.stride() == tensor.stride():
            first, second = ctypes.c_void_p(tensor.data_ptr()), ctypes.c_void_p(copy.data_ptr())
            self._bytes = first, second, ctypes.c_size_t(tensor.nbytes)

    def is_outdated(self) -> bool:
        tensor, copy = self.tensor, self.copy
        if _layout(tensor) != self._layout:  # first, since it vouches for the addresses
            return True
        if self._version is not None and tensor._version != self._version:
            return True
        if self._bytes is not None:
            return _memcmp(*self._bytes) != 0
        return copy is not None and not torch.equal(tensor, copy)


class Cache:
    """Holds something computed from a tensor, without a gradient, until the tensor changes."""

    _entry: tuple[Snapshot, Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()  # addresses do not survive a copy

    def get(self, tensor: Tensor, compute: Callable[[Tensor], Any]) -> Any:
        if is_traced():
            return compute(tensor.detach())
        entry = self._entry
        if entry is None or entry[0].tensor is not tensor or entry[0].is_outdated():
            with torch.inference_mode(False):
                copy = tensor.detach().clone()
                entry = self._entry = Snapshot(tensor, copy), compute(copy)
        return entry[1]


def is_in_host_memory(tensor: Tensor) -> bool:
    """Whether its values can be compared without waiting for a device."""
    return tensor.is_cpu and type(tensor) in _PLAIN


def shares_memory(first: Any, second: Tensor) -> bool:
    """Whether ``first`` is ``second`` or an expansion of it."""
    return first is second or (
        type(first) in _PLAIN
        and type(second) in _PLAIN
        and first.data_ptr() == second.data_ptr()
        and (first.dtype, first.device) == (second.dtype, second.device)
    )


def _layout(tensor: Tensor) -> tuple[Any, ...]:
    address = tensor.data_ptr() if type(tensor) in _PLAIN else tensor.device
    return address, tensor.dtype, tensor.shape, tensor.stride(), tensor.requires_grad
