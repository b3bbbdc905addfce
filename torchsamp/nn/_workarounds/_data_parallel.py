"""What DistributedDataParallel needs from a loss, and how a loss finds the ranks of its wrapper."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import torch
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
def never_broadcast(kind: type[nn.Module], buffers: tuple[str, ...]) -> None:
    """Keep wrappers from sending these buffers of any ``kind`` from rank 0 on every step.

    A wrapper takes such a list only from the root module, which a submodule cannot reach. So this
    adds to the list when the wrapper registers that root as its ``module``.
    """

    def on_adoption(parent: nn.Module, name: str, root: nn.Module | None) -> None:
        if isinstance(parent, DistributedDataParallel) and name == "module" and root is not None:
            for path, module in root.named_modules(remove_duplicate=False):
                if isinstance(module, kind):
                    prefix = f"{path}." if path else ""
                    parent.parameters_to_ignore.update(prefix + each for each in buffers)

    nn.modules.module.register_module_module_registration_hook(on_adoption)
