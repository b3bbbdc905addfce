"""Autocast for the device, by CUDA's lists of operations, which torch's C++ header holds."""

import functools
import re
from importlib.resources import files

import torch
from torch.utils._pytree import tree_leaves, tree_map

_KEY = torch._C.DispatchKey.AutocastPrivateUse1
_POLICIES = "LOWER_PRECISION_FP", "FP32", "FP32_SET_OPT_DTYPE", "PROMOTE"


def register(library, device_type):
    header = (files("torch") / "include/ATen/autocast_mode.h").read_text("utf-8")
    for policy in _POLICIES:
        (listed,) = re.findall(rf"#define AT_FORALL_{policy}\(_\)(.*?)\n\n", header, re.DOTALL)
        for name, overload in re.findall(r"_\((\w+)(?:, (\w+))?\)", listed):
            operation = getattr(getattr(torch.ops.aten, name), overload or "default")
            kernel = functools.partial(_cast_and_call, operation, policy, device_type)
            library.impl(operation, kernel, _KEY.name)


def _cast_and_call(operation, policy, device_type, *arguments, **options):
    def is_eligible(value):
        is_float = isinstance(value, torch.Tensor) and value.is_floating_point()
        return is_float and value.device.type == device_type and value.dtype != torch.float64

    dtype = torch.float32
    if policy == "LOWER_PRECISION_FP" or (
        policy == "PROMOTE"
        and all(each.dtype != dtype for each in filter(is_eligible, tree_leaves(arguments)))
    ):
        dtype = torch.get_autocast_dtype(device_type)
    with torch._C._ExcludeDispatchKeyGuard(torch._C.DispatchKeySet(_KEY)):
        arguments, options = tree_map(
            lambda each: each.to(dtype) if is_eligible(each) else each, (arguments, options)
        )
        return operation(*arguments, **options)
