"""Count the operations that a call would launch on an accelerator."""

from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.harness.rows import Kernels


class _Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_view = func.is_view or torch.Tag.inplace_view in func.tags
        name = func.overloadpacket.__name__
        self.count += not (is_view or "empty" in name or name == "promote_types")
        return func(*args, **kwargs or {})


def count_row(row: Kernels) -> int:
    """In bfloat16 on the meta device, which takes an accelerator's branches and does no work."""
    call = row.ours(torch.bfloat16, torch.device("meta"))
    with _Counter() as counter:
        call()
    return counter.count
