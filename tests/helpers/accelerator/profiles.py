"""Makes the device refuse what Apple's MPS or an NVIDIA T4 lacks."""

import functools
import sys
from contextlib import contextmanager
from importlib.resources import files
from unittest.mock import patch

import torch
import yaml

from tests.helpers.accelerator.rules import has_out_dtype
from torchsamp._core.quirks import devices
from torchsamp.nn._stages import _products

# Here the table has a kernel, which takes only real numbers by torch's list of MPS's tests.
_REAL_ONLY = {"linalg_solve_triangular", "linalg_cholesky_ex", "linalg_qr"}
_active = []


@contextmanager
def profile(name, device):
    """Meanwhile ``device`` is like "mps" or "t4"."""
    _active.append({"mps": _check_mps, "t4": _check_t4}[name])
    _forget()
    try:
        with patch.object(devices, "_APPLE", (device.type,) if name == "mps" else ()):
            yield
    finally:
        _active.pop()
        _forget()


def _forget():
    """Drop what the library and the compiler have learned about the device."""
    _products._probe.cache_clear()
    if "torch._dynamo" in sys.modules:
        torch.compiler.reset()


def check(operation, arguments, tensors):
    """``tensors`` are those on the device that ``operation`` takes or returns."""
    if _active and tensors:
        _active[-1](operation, arguments, tensors)


def _check_t4(operation, arguments, tensors):
    if has_out_dtype(operation) and tensors[0].dtype == torch.bfloat16:
        raise RuntimeError("bfloat16 products with a float32 result need compute capability 8")


def _check_mps(operation, arguments, tensors):
    name = operation.overloadpacket.__name__
    if any(each.dtype in (torch.float64, torch.complex128) for each in tensors):
        raise TypeError(f"{name}: the MPS framework doesn't support float64")
    backend = "SparseMPS" if any(each.is_sparse for each in tensors) else "MPS"
    if not has_kernel(operation.name(), backend) or (
        name in _REAL_ONLY and tensors[0].is_complex()
    ):
        raise NotImplementedError(f"{backend} has no kernel for {name}")
    if name in ("randint", "random_"):  # before torch 2.13 these draw int32, whatever is asked for
        bounds = [each for each in arguments if isinstance(each, int)]
        is_open = not bounds or any(each is None for each in arguments)
        if (is_open and tensors[0].itemsize > 4) or any(abs(each) >= 2**31 for each in bounds):
            raise RuntimeError(f"{name}: MPS draws at most 31 bits")


@functools.cache
def has_kernel(name, backend):
    """By the dispatch table that the installed torch was generated from."""
    entry = _table().get(name.removeprefix("aten::"))
    if entry is None:  # an operation of ours, or one that torch generates from another
        return True
    keys = {key.strip() for each in entry.get("dispatch", ()) for key in each.split(",")}
    if backend in keys or any(key.startswith("Composite") and "Nested" not in key for key in keys):
        return True
    if "structured_delegate" in entry:
        return has_kernel(entry["structured_delegate"], backend)
    return not keys


@functools.cache
def _table():
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text("utf-8")
    entries = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].partition("(")[0]: entry for entry in entries}
