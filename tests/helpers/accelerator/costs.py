"""What an operation would cost on CUDA, as read from torch's source.

An operation counts as one kernel, although a sort, for one, launches several.
"""

import math
import traceback
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch

PRODUCTS = {"mm", "addmm", "addmm_", "bmm", "baddbmm", "mv", "addmv"}
# These return a number, a shape that depends on values, or an error code that the host checks.
_WAITING = {
    *("_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select"),
    *("_unique2", "unique_dim", "unique_consecutive", "bincount", "histc", "_coalesce"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig"),
}
_NO_KERNEL = {
    *("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "resize_", "set_"),
    *("_unsafe_view", "lift_fresh", "_local_scalar_dense", "_linalg_check_errors"),
    *("_sparse_coo_tensor_with_dims_and_tensors", "_nnz", "sparse_dim", "dense_dim"),
    *("is_coalesced", "_coalesced_"),
}
# cuSOLVER is called once for each matrix of a batch.
_FOR_EACH_MATRIX = {"linalg_householder_product", "linalg_qr", "geqrf", "ormqr"}


@dataclass
class Costs:
    kernels: list = field(default_factory=list)  # by name
    waits: list = field(default_factory=list)  # the name, and the line of torchsamp that caused it
    products: list = field(
        default_factory=list
    )  # of matrices: the operands' dtype and the result's


_open = []


@contextmanager
def counted():
    """The `Costs` of what runs meanwhile."""
    _open.append(costs := Costs())
    try:
        yield costs
    finally:
        _open.pop()


def note_operation(operation, arguments, options, result):
    if not _open:
        return
    name = operation.overloadpacket.__name__
    is_free = operation.is_view or torch.Tag.inplace_view in operation.tags or name in _NO_KERNEL
    launches = math.prod(arguments[0].shape[:-2]) if name in _FOR_EACH_MATRIX else 1
    for costs in _open:
        costs.kernels += [] if is_free else [name] * launches
        if name in PRODUCTS and result.dim() > 1 and min(result.shape[-2:]) > 1:
            operand = [each for each in arguments if isinstance(each, torch.Tensor)][-1]
            costs.products.append((operand.dtype, result.dtype))
    if name in _WAITING or (name == "repeat_interleave" and options.get("output_size") is None):
        note_wait(name)


def note_wait(cause):
    if _open:
        frames = (each for each, _ in traceback.walk_stack(None))
        ours = next((each for each in frames if "/torchsamp/" in each.f_code.co_filename), None)
        where = ours and f"{ours.f_code.co_filename.rsplit('/torchsamp/')[-1]}:{ours.f_lineno}"
        for costs in _open:
            costs.waits.append(f"{cause} at {where}")
