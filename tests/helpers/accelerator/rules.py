"""Where CUDA differs from the CPU: which devices may meet, and how matrices are multiplied."""

import torch

from tests.helpers.accelerator.costs import PRODUCTS, note_wait

_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_TAKE_HOST_SCALARS = {"fill", "masked_fill", "index_fill", "where", "floor_divide", "_foreach_mul"}


def check_devices(operation, arguments, options, tensors):
    """Refuse what CUDA refuses, and note the copies between devices that make the host wait."""
    name, on_host = operation.overloadpacket.__name__, [each for each in tensors if each.is_cpu]
    mixed = RuntimeError(f"{name}: expected all tensors to be on the same device")
    if name == "copy_":
        is_async = len(arguments) > 2 and arguments[2]
        if arguments[0].is_cpu or (on_host and not is_async):
            note_wait("a copy between devices")
    elif name in _INDEXING:
        indexed, indices = arguments[0], [each for each in arguments[1] if each is not None]
        value = None if name == "index" else arguments[2]
        is_number = value is not None and value.is_cpu
        if indexed.is_cpu or (is_number and value.dim()):
            raise mixed
        has_mask = any(each.dtype == torch.bool for each in indices)
        is_masked_fill = has_mask and is_number and len(indices) == 1
        if (has_mask or on_host) and not is_masked_fill:
            note_wait("an index that is a mask or on the host")
    elif on_host:
        is_elementwise = torch.Tag.pointwise in operation.tags
        written = options.get("out", arguments[0]) if operation._schema.is_mutable else None
        if any(each.dim() or each is written for each in on_host) or not (
            is_elementwise or name.rstrip("_") in _TAKE_HOST_SCALARS
        ):
            raise mixed


def has_out_dtype(operation):
    is_product = operation.overloadpacket.__name__ in PRODUCTS
    return is_product and operation._overloadname.startswith("dtype")


def compute(operation, arguments, options):
    """``operation`` on plain tensors."""
    name = operation.overloadpacket.__name__
    if name not in PRODUCTS:
        return operation(*arguments, **options)
    if has_out_dtype(operation):
        *operands, wanted = arguments
        # Up to torch 2.9, addmm's added term must be half precision too.
        if len({each.dtype for each in operands}) > 1 or wanted != torch.float32:
            raise RuntimeError(f"{operation}: needs operands of one dtype, and a float32 result")
        return getattr(torch, name)(*(each.float() for each in operands), **options)
    if torch.backends.cuda.matmul.fp32_precision == "tf32" and "mv" not in name:
        arguments = [*arguments[:-2], *map(_as_tf32, arguments[-2:])]
    return operation(*arguments, **options)


def _as_tf32(values):
    """Ten bits of mantissa."""
    if values.dtype == torch.complex64:
        return torch.complex(_as_tf32(values.real), _as_tf32(values.resolve_conj().imag))
    if values.dtype != torch.float32:
        return values
    return ((values.resolve_neg().view(torch.int32) + (1 << 12)) & -(1 << 13)).view(torch.float32)
