"""The norm of a model's whole gradient, some of whose parameters are divided among ranks."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any
from weakref import WeakValueDictionary

import torch
import torch.distributed as dist
from torch import Tensor

from torchsamp._core.arguments.precision import is_half, working_dtype
from torchsamp._core.quirks import private
from torchsamp._core.ranks.collectives import all_gather_stacked

_SLICED_OVER = "_torchsamp_sliced_over"
# A parameter stores a key into this table, because a process group cannot be pickled with it.
_GROUPS: "WeakValueDictionary[int, dist.ProcessGroup]" = WeakValueDictionary()


def mark_as_slice(parameter: Tensor, group: "dist.ProcessGroup | None") -> None:
    """Tell `joint_norm` that the other ranks of ``group`` hold the rest of ``parameter``."""
    group = group or dist.group.WORLD
    assert group is not None
    _GROUPS[id(group)] = group
    setattr(parameter, _SLICED_OVER, id(group))


def is_slice(parameter: Tensor) -> bool:
    return hasattr(parameter, _SLICED_OVER) and getattr(parameter, _SLICED_OVER) in _GROUPS


def joint_norm(
    parameters: Iterable[Tensor], gradients: Mapping[Tensor, Tensor], order: float = 2.0
) -> Tensor:
    """The norm of the dense ``gradients``, in at least float32.

    It is a collective if any of ``parameters`` is a slice or a DTensor.
    """
    whole: list[Tensor] = []
    slices: dict[Any, dict[Tensor, Tensor | None]] = defaultdict(dict)
    for parameter in parameters:
        gradient = gradients.get(parameter)
        if is_slice(parameter):  # even without a gradient: other ranks may have one
            slices[_GROUPS[getattr(parameter, _SLICED_OVER)]][parameter] = gradient
        elif gradient is not None:
            whole.append(gradient)
    norms = _norms(whole, order)
    for group, held in slices.items():
        first = next(iter(held))
        zero = first.new_zeros((), dtype=working_dtype(first.dtype))
        own = _norms([each for each in held.values() if each is not None], order)
        norms += all_gather_stacked(_combine([zero, *own], order).to(zero), group).unbind()
    return _combine(norms, order) if norms else torch.zeros(())


def clipping_factor(norm: Tensor, max_norm: float) -> Tensor:
    """What ``torch.nn.utils.clip_grad_norm_`` multiplies by."""
    return (max_norm / (norm + 1e-6)).clamp(max=1)


def scale_(tensors: list[Tensor], factor: Tensor) -> None:
    """Multiply dense tensors in place. Their dtypes and devices may differ."""
    for members in _grouped_by_kind(tensors):
        private.foreach_mul_(members, factor.to(members[0].device))


def _grouped_by_kind(tensors: list[Tensor]) -> Iterable[list[Tensor]]:
    """The non-empty tensors, in lists that one kernel can take."""
    lists = defaultdict(list)
    for tensor in tensors:
        if tensor.numel():
            lists[getattr(tensor, "device_mesh", None), tensor.device, tensor.dtype].append(tensor)
    return lists.values()


def _norms(tensors: list[Tensor], order: float) -> list[Tensor]:
    """Plain tensors whose joint norm is that of ``tensors``."""
    norms: list[Tensor] = []
    for members in _grouped_by_kind(tensors):
        dtype = torch.float32 if is_half(members[0]) else None
        parts = list(private.foreach_norm(members, order, dtype=dtype))
        if hasattr(members[0], "device_mesh"):
            sharded: Any = _combine(parts, order)
            parts = [sharded.full_tensor()]
        norms += parts
    return norms


def _combine(norms: list[Tensor], order: float) -> Tensor:
    device = norms[0].device
    return torch.linalg.vector_norm(torch.stack([norm.to(device) for norm in norms]), order)
