"""Deep copies of a loss that holds a process group, as weight averagers make."""

import copy
from typing import Any, TypeVar

from torch import nn

Loss = TypeVar("Loss", bound=nn.Module)


def copy_sharing_group(loss: Loss, memo: dict[int, Any]) -> Loss:
    """A ``__deepcopy__`` that shares ``loss.process_group``, which cannot be copied."""
    memo[id(loss.process_group)] = loss.process_group
    clone = memo[id(loss)] = object.__new__(type(loss))
    clone.__setstate__(copy.deepcopy(loss.__getstate__(), memo))
    return clone
