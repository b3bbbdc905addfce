"""The iterative kernels as one torch operation, since vmap and the compiler cannot trace them."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.arguments.parameters import compact
from torchsamp._core.quirks.eager import is_traced
from torchsamp.special import _quantiles, _tables, _tails
from torchsamp.special._elementwise import map_chunks


def evaluate(
    a: Tensor, b: Tensor, at: Tensor, inverse: bool, precise: bool, tabulated: bool
) -> Tensor:
    """The log odds at ``at``, or their ``inverse``, without gradients."""
    if is_traced():
        return torch.ops.torchsamp.log_f(*torch.broadcast_tensors(a, b, at), inverse, precise)
    kernel = _quantiles.quantile if inverse else _tails.log_odds
    function = functools.partial(_tables.interpolate, kernel) if tabulated else kernel
    return map_chunks(lambda a, b, at: function(a, b, at, precise), at.dtype, a, b, at)


def _run(a: Tensor, b: Tensor, at: Tensor, inverse: bool, precise: bool) -> Tensor:
    a, b = compact(a), compact(b)
    tabulated = _tables.are_worthwhile(at.numel(), torch.broadcast_tensors(a, b)[0].numel())
    # A trace skips the argument checks, so invalid entries give NaN without failing the others.
    is_valid = (a > 0) & (b > 0) & ~at.isnan()
    a, b = (each.where(each > 0, 1) for each in (a, b))
    with torch.no_grad():
        result = evaluate(a, b, at.where(is_valid, 0), inverse, precise, tabulated)
    return result.where(is_valid, math.nan).contiguous()


def _run_batch(_: Any, axes: Any, *arguments: Any) -> tuple[Tensor, int]:
    pairs = zip(arguments[:3], axes, strict=False)
    leading = [each[None] if axis is None else each.movedim(axis, 0) for each, axis in pairs]
    return torch.ops.torchsamp.log_f(*torch.broadcast_tensors(*leading), *arguments[3:]), 0


_OPERATION = "torchsamp::log_f"
torch.library.define(
    _OPERATION, "(Tensor a, Tensor b, Tensor at, bool inverse, bool precise) -> Tensor"
)
torch.library.impl(_OPERATION, "default", _run)
torch.library.register_fake(_OPERATION, lambda a, b, at, *_: at.new_empty(at.shape))
torch.library.register_vmap(_OPERATION, _run_batch)
