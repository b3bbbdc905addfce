"""Student's t CDF of many float32 draws, in a dozen operations on the CPU.

A float's upper 16 bits choose a cubic, and its lower 16 are the cubic's argument. So a piece is at
most 1/128 of its x wide, and a probability above 1e-10 has a relative error below 1e-6.
"""

import functools
import math

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchsamp._core.quirks.gradients import is_tracked
from torchsamp.special._cdfs import student_t_cdf

_FROM_POINTS = 1 << 17
_STEPS = 1 << 16  # floats in a piece
_PIECES, _FINITE_PIECES = 256 * 128, 255 * 128  # of each sign
# The pieces at 2^-25, below which the CDF rounds to 1/2, and at 2^25, where the tail is a power.
_FIRST, _FAR = (127 - 25) * 128, (127 + 25) * 128


def t_cdf_of_draws(df: Tensor, x: Tensor) -> Tensor:
    """`student_t_cdf` for a readable ``x`` that has the result's shape."""
    is_few = 0 < x.numel() < _FROM_POINTS  # an empty draw precedes the chunks of a large one
    is_suited = not is_few and df.numel() == 1 and x.dtype == torch.float32
    if not is_suited or is_tracked(df, x) or unpack_dual(x).tangent is not None:
        return student_t_cdf(df, x)
    bits = x.reshape(-1).view(torch.int32)
    offset, piece = (bits & (_STEPS - 1)).float(), (bits >> 16).bitwise_and_(2 * _PIECES - 1)
    highest, *lower = _coefficients(df.item())
    result = highest.index_select(0, piece)
    for each in lower:
        result = each.index_select(0, piece).addcmul_(result, offset, value=1 / _STEPS)
    return result.view(x.shape)


@functools.lru_cache(maxsize=8)
def _coefficients(df: float) -> tuple[Tensor, ...]:
    """Those of each piece, from the third power down. The pieces of NaN and infinity hold NaN."""
    powers = torch.arange(3, -1, -1, dtype=torch.float64, device="cpu")
    nodes = (_STEPS * torch.sin((powers + 0.5) * (math.pi / 8)).square()).int()  # Chebyshev's
    starts = _STEPS * torch.arange(_FIRST, _FINITE_PIECES, dtype=torch.int32, device="cpu")
    x = (starts + nodes[:, None]).view(torch.float32).double()
    near, far = x.tensor_split([_FAR - _FIRST], 1)
    tails = student_t_cdf(df, -near)
    tails = torch.cat([tails, tails[0, -1] * (far / near[0, -1]) ** -df], 1)
    fit = torch.linalg.inv((nodes[:, None].double() / _STEPS) ** powers)
    constant = (powers == 0).double()[:, None]
    negative = torch.cat([constant.expand(-1, _FIRST) / 2, fit @ tails], 1)
    negative = torch.nn.functional.pad(negative, (0, _PIECES - _FINITE_PIECES), value=math.nan)
    return torch.cat([constant - negative, negative], 1).float().unbind()
