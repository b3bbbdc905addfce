"""Watches the operations that torch dispatches."""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode


class Watch(TorchDispatchMode):
    """Counts operations by name, and records the size of the largest dense tensor made."""

    def __init__(self):
        super().__init__()
        self.largest = 0
        self.calls = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        self.calls[func.overloadpacket.__name__] += 1
        in_place_or_view = func._schema.is_mutable or func.is_view
        if isinstance(result, torch.Tensor) and not result.is_sparse and not in_place_or_view:
            self.largest = max(self.largest, result.numel())
        return result
