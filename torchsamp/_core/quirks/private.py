"""Looks up torch's private functions, so that a missing one breaks only its own feature."""

import functools
import importlib
from typing import Any, NoReturn

import torch

PATHS: list[str] = []


def _find(path: str, default: Any = None) -> Any:
    """``path`` is a module, a colon, and attributes within it."""
    PATHS.append(path)
    module, _, attributes = path.partition(":")
    try:
        return functools.reduce(getattr, attributes.split("."), importlib.import_module(module))
    except (ImportError, AttributeError):
        return default


def _needed(path: str, feature: str) -> Any:
    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise RuntimeError(
            f"torchsamp needs {path.replace(':', '.')} for {feature}, and torch "
            f"{torch.__version__} lacks it; update torchsamp, or use an earlier torch"
        )

    return _find(path, refuse)


standard_gamma = _needed("torch:_standard_gamma", "gamma draws and the laws built on them")
standard_gamma_grad = _needed("torch:_standard_gamma_grad", "the gradients of gamma draws")
dirichlet_grad = _needed("torch:_dirichlet_grad", "the gradients of beta and Dirichlet draws")
assert_async = _needed("torch:_assert_async", "the losses' checks on a device and when compiled")
foreach_norm = _needed("torch:_foreach_norm", "gradient clipping")
foreach_mul_ = _needed("torch:_foreach_mul_", "gradient clipping")

# Without one of these, the slower or more cautious route is taken.
keeps_graph = _find("torch:_C._autograd._get_current_graph_task_keep_graph", lambda: True)
count_dispatch_modes = _find("torch:_C._len_torch_dispatch_stack", lambda: 1)
has_avx512_bf16 = _find("torch.cpu:_is_avx512_bf16_supported", lambda: False)
has_amx = _find("torch.cpu:_is_amx_tile_supported", lambda: False)
# Without this, the fast paths run under torch.func, which raises its own error.
is_transforming = _find("torch:_C._are_functorch_transforms_active", lambda: False)
# Without this, ranks keep samplers of their own, and the sparse hook must be asked for.
active_wrapper = _find(
    "torch.nn.parallel:DistributedDataParallel._get_active_ddp_module", lambda: None
)
InverseTransform = _find("torch.distributions.transforms:_InverseTransform", ())

# Together these recognise activation checkpointing.
dispatch_mode = _find("torch.utils._python_dispatch:_get_current_dispatch_mode")
without_dispatch_mode = _find("torch.utils._python_dispatch:_pop_mode_temporarily")
graph_task_id = _find("torch:_C._current_graph_task_id")
is_forward_mode_enabled = _find("torch:_C._is_fwd_grad_enabled")
saved_tensor_hooks = _find("torch:_C._autograd._top_saved_tensors_default_hooks")
CAN_SEE_CHECKPOINTING = all(
    [
        dispatch_mode,
        without_dispatch_mode,
        graph_task_id,
        is_forward_mode_enabled,
        saved_tensor_hooks,
    ]
)
