"""Presents slices to ``torch.distributed.checkpoint`` as DTensors.

It would treat plain tensors as replicas, and save only one rank's.
DTensor is imported on use, because importing it takes about a second.
"""

import copy
from collections import defaultdict
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torchsamp.optim import LazyAdamW


class Layout(NamedTuple):
    """Where this rank's rows lie in a tensor with one row for each class."""

    num_classes: int
    classes: range
    group: "dist.ProcessGroup | None"

    def as_global(self, rows: Tensor) -> Tensor:
        """A DTensor that shares the memory of this rank's ``rows``."""
        from torch.distributed.tensor import DeviceMesh, DTensor, Shard

        group: Any = self.group or dist.group.WORLD
        mesh = DeviceMesh.from_group(group, "cpu" if rows.is_meta else rows.device.type)
        whole = torch.empty(self.num_classes, *rows.shape[1:], device="meta")
        return DTensor.from_local(
            rows[: len(self.classes)], mesh, [Shard(0)], shape=whole.shape, stride=whole.stride()
        )

    def own_rows(self, name: str, stored: Tensor) -> Tensor:
        """This rank's rows of a DTensor, or of a whole tensor."""
        from torch.distributed.tensor import DTensor, Shard

        if stored.shape[:1] != (self.num_classes,):
            raise ValueError(
                f"{name} must have a row for each of {self.num_classes} classes, "
                f"got shape {tuple(stored.shape)}"
            )
        if not isinstance(stored, DTensor):
            # A copy, because a view held by a module or an optimiser keeps the whole table alive.
            return stored[self.classes.start : self.classes.stop].clone()
        ranks = dist.get_process_group_ranks(self.group or dist.group.WORLD)
        if stored.placements != (Shard(0),) or stored.device_mesh.mesh.tolist() != ranks:
            raise ValueError(
                f"{name} must be sharded by rows over the ranks {ranks}, got {stored.placements} "
                f"on {stored.device_mesh}; load it through torch.distributed.checkpoint"
            )
        return stored.to_local()


class OptimizerState:
    """An optimiser's state, in which that of the ``sliced`` parameters is sharded like them."""

    def __init__(
        self, optimizer: torch.optim.Optimizer, sliced: set[Tensor], sparse: bool, layout: Layout
    ) -> None:
        self._optimizer = optimizer
        self._sliced = sliced
        self._sparse = sparse
        self._layout = layout

    def state_dict(self) -> dict[str, Any]:
        """The optimiser's ``state_dict``, with placeholders for state that is not made yet."""
        packed = self._optimizer.state_dict()
        state, started = {}, {}
        for index, (parameter, group) in enumerate(self._parameters()):
            entries = packed["state"].get(index)
            started[str(index)] = bool(entries)
            if parameter in self._sliced:
                # Called even if there is state, to refuse any that cannot be sharded. The shape of
                # a slice's real state may not reveal that.
                blank = self._blank(parameter, group, allocate=not entries)
                entries = {
                    name: self._layout.as_global(value) if has_rows(value) else value
                    for name, value in (entries or blank).items()
                }
            elif not entries and parameter.requires_grad:
                entries = self._first_state(torch.zeros_like(parameter), group)
            state[str(index)] = dict(entries or {})
        return {"state": state, "started": started, "param_groups": packed["param_groups"]}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        """Restore what `state_dict` returned."""
        state = {}
        for index, (parameter, _) in enumerate(self._parameters()):
            if stored["started"][str(index)]:
                state[index] = {
                    name: self._layout.own_rows(name, value)
                    if parameter in self._sliced and has_rows(value)
                    else value
                    for name, value in stored["state"][str(index)].items()
                }
        self._optimizer.load_state_dict({"state": state, "param_groups": stored["param_groups"]})

    def _parameters(self) -> list[tuple[Tensor, dict[str, Any]]]:
        return [(each, group) for group in self._optimizer.param_groups for each in group["params"]]

    def _blank(self, parameter: Tensor, group: dict[str, Any], allocate: bool) -> dict[str, Any]:
        small = parameter.new_zeros(2, *parameter.shape[1:])
        is_lazy = isinstance(self._optimizer, LazyAdamW)  # its state always shards by row
        if is_lazy and self._sparse:
            group = group | {"sparse": True}
        entries = self._first_state(small, group)
        for name, value in entries.items():
            if has_rows(value) and value.shape != small.shape and not is_lazy:
                raise ValueError(
                    f"optimizer must keep state that is scalar or shaped like the parameter, "
                    f"got {type(self._optimizer).__name__} with its {name!r}"
                )
            if has_rows(value) and allocate:
                entries[name] = value.new_zeros(len(parameter), *value.shape[1:])
        return entries

    def _first_state(self, stand_in: Tensor, group: dict[str, Any]) -> dict[str, Any]:
        """Optimisers make state at their first step, so step a copy on a stand-in parameter."""
        stand_in.grad = torch.zeros_like(stand_in)
        if isinstance(self._optimizer, torch.optim.SparseAdam):
            stand_in.grad = stand_in.grad.to_sparse(1)
        shadow = copy.copy(self._optimizer)
        shadow.state = defaultdict(dict)
        shadow.param_groups = [group | {"params": [stand_in]}]
        shadow.step()
        return shadow.state[stand_in]


def has_rows(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dim() > 0
