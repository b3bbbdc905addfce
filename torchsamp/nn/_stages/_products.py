"""Matrix products that take half-precision operands and give float32.

``operands`` is the dtype to multiply in, or ``None`` for the one that the loss computes in.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.arguments.precision import is_autocasting, no_autocast
from torchsamp._core.quirks.devices import has_bfloat16_products, is_apple
from torchsamp._core.quirks.eager import is_exporting, is_traced, run_while_tracing


def operand_dtype(weight: Tensor, training: bool) -> torch.dtype | None:
    """Autocast's dtype or a half-precision ``weight``'s, where the device is faster in it."""
    device = weight.device
    dtype = torch.get_autocast_dtype(device.type) if is_autocasting(device) else weight.dtype
    if dtype.itemsize != 2:
        return None
    if weight.is_cpu:  # which rounds the result too, and so would tie the classes of a ranking
        return dtype if training and dtype is torch.bfloat16 and has_bfloat16_products() else None
    return dtype if _can_output_float32(device, dtype) else None


@run_while_tracing
def _can_output_float32(device: torch.device, dtype: torch.dtype) -> bool:
    """False on MPS, and on CUDA for bfloat16 before compute capability 8."""
    # Export runs no kernels and so cannot probe, but its program holds only plain products.
    return not is_apple(device) and (is_exporting() or _probe(device, dtype))


@functools.cache
def _probe(device: torch.device, dtype: torch.dtype) -> bool:
    square = torch.zeros(8, 8, dtype=dtype, device=device)
    try:
        with no_autocast(device):
            torch.mm(square, square, out_dtype=torch.float32)
    except (RuntimeError, TypeError):
        return False
    return True


def product(
    first: Tensor, second: Tensor, operands: torch.dtype | None, out: Tensor | None = None
) -> Tensor:
    """``first @ second``, without gradients. Avoids ``addmm``, which adds in half in torch 2.9."""
    if operands is None:
        return torch.mm(first, second, out=out)
    if first.is_cpu:  # there is no out_dtype here, so the float32 sums come back rounded once
        result = torch.mm(first.to(operands), second.to(operands))
        return result.float() if out is None else out.copy_(result)
    (first, first_unit), (second, second_unit) = (
        _scaled_to_fit(x, operands) for x in (first, second)
    )
    result = torch.mm(first, second, out_dtype=torch.float32, out=out)
    for unit in first_unit, second_unit:
        result = result if unit is None else result.mul_(unit)
    return result


def add_product_(
    total: Tensor, first: Tensor, second: Tensor, operands: torch.dtype | None
) -> None:
    if operands is None:
        total.addmm_(first, second)
    else:
        total.add_(product(first, second, operands))


def narrowed(values: Tensor, operands: torch.dtype | None) -> Tensor:
    """Cast once for several products. float16 is left to `product`, which must scale it too."""
    return values.to(operands) if operands is torch.bfloat16 else values


def rounded(values: Tensor, operands: torch.dtype | None) -> Tensor:
    """``values`` rounded as `product` would round them, keeping their dtype and gradient."""
    if operands is None or values.dtype == operands:
        return values
    narrow, unit = _scaled_to_fit(values.detach(), operands)
    seen = narrow.to(values.dtype) if unit is None else narrow.to(values.dtype) * unit
    return values + (seen - values.detach())


def tracked_product(first: Tensor, second: Tensor, operands: torch.dtype) -> Tensor:
    """`product` with gradients."""
    if is_traced():
        # torch cannot differentiate the float32 result, so round to half as its own products do.
        return (first.to(operands) @ second.to(operands)).float()
    return _Product.apply(first, second, operands)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, first: Tensor, second: Tensor, operands: torch.dtype) -> Tensor:
        ctx.save_for_backward(first, second)
        ctx.operands = operands
        return product(first, second, operands)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (first, second), needs = ctx.saved_tensors, ctx.needs_input_grad
        with no_autocast(grad.device):
            return (
                tracked_product(grad, second.t(), ctx.operands) if needs[0] else None,
                tracked_product(first.t(), grad, ctx.operands) if needs[1] else None,
                None,
            )


def _scaled_to_fit(values: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
    """``values`` in ``dtype``, and the power of two that they were divided by to fit it.

    Unscaled, most gradients would underflow in float16. bfloat16 has float32's range.
    """
    if values.dtype == dtype or dtype is torch.bfloat16 or values.numel() == 0:
        return values.to(dtype), None
    largest = torch.linalg.vector_norm(values, torch.inf, dtype=torch.float32)
    # A row of NaN, as padding may be, must not spread to the others.
    unit = largest.log2_().nan_to_num_(14, 14, 14).ceil_().sub_(14).clamp_(min=-126).exp2_()
    return torch.div(values.float(), unit, out=torch.empty_like(values, dtype=dtype)), unit
