"""What DistributedDataParallel needs from a loss, and how a loss finds the ranks of its wrapper."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchsamp._core.quirks import private
from torchsamp._core.quirks.eager import eager

if TYPE_CHECKING:
    SparseCapableModule = nn.Module
else:
    # The wrapper expects sparse gradients only from instances of torch's two embedding classes.
    # That is the only reason to inherit. Not nn.Embedding, which model initialisers look for.
    SparseCapableModule = nn.EmbeddingBag


@eager
def with_sparse_gradient(value: Tensor) -> Tensor:
    """``value`` with a sparse gradient, as DDP expects of all of a sparse module's parameters."""
    return value.gather(0, torch.zeros_like(value, dtype=torch.int64), sparse_grad=True)


def active_wrapper() -> DistributedDataParallel | None:
    """The wrapper whose forward pass is running."""
    return private.active_wrapper()


def data_parallel_groups(fsdp_mesh: Any) -> list[Any]:
    """The process groups over which a wrapper averages the running module's gradients.

    Without a wrapper there are none: the default group would hang if only some ranks had the loss.
    """
    if fsdp_mesh is not None:
        return fsdp_mesh.get_all_groups()
    wrapper = active_wrapper()
    return [] if wrapper is None else [wrapper.process_group]


@functools.cache
def broadcast_counts_once(kind: type[nn.Module]) -> None:
    """Keep wrappers from sending the ``_COUNTS`` of any ``kind`` from rank 0 on every step.

    A wrapper takes such a list only from the root module, which a submodule cannot reach. So this
    adds to the list when the wrapper registers that root as its ``module``. The list also keeps the
    counts out of the wrapper's first broadcast, for which `_Alignment` stands in.
    """

    def on_adoption(parent: nn.Module, name: str, root: nn.Module | None) -> None:
        if not isinstance(parent, DistributedDataParallel) or name != "module" or root is None:
            return
        ignored, replicated = parent.parameters_to_ignore, []
        modules: dict[str, Any] = dict(root.named_modules(remove_duplicate=False))
        for path, module in modules.items():
            if isinstance(module, kind):
                ignored.update(f"{path}.{each}".lstrip(".") for each in modules[path]._COUNTS)
                # A loss whose parameters are each rank's own, as slices are, keeps its counts too.
                owner = path.rpartition(".")[0]
                names = dict(modules[owner].named_parameters(owner, recurse=False))
                replicated += [module] if ignored.isdisjoint(names) else []
        if replicated:
            _Alignment(parent, replicated)

    nn.modules.module.register_module_module_registration_hook(on_adoption)


class _Alignment:
    """Gives all ranks rank 0's counts, if they begin training at different steps.

    That is so when rank 0 alone has loaded a checkpoint. The step decides when ranks pool their
    counts, so they would otherwise reach different collectives.
    """

    def __init__(self, wrapper: DistributedDataParallel, modules: list[Any]) -> None:
        self._modules = modules
        self._handle = wrapper.register_forward_pre_hook(self.before_forward)

    @eager
    def before_forward(self, wrapper: DistributedDataParallel, _: Any) -> None:
        if not (wrapper.module.training and torch.is_grad_enabled()):
            return  # one rank may evaluate alone
        self._handle.remove()
        group, device = wrapper.process_group, next(wrapper.parameters()).device
        for module in self._modules:
            counts = [module._buffers[name] for name in module._COUNTS]
            own = torch.stack([each.to(device) for each in counts if each.dim() == 0])
            everyones = [torch.empty_like(own) for _ in range(group.size())]
            dist.all_gather(everyones, own, group)
            if not all(each.equal(own) for each in everyones):
                for each in counts:
                    dist.broadcast(first := each.to(device, copy=True), group=group, group_src=0)
                    each.copy_(first)
