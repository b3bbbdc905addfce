"""The modified Bessel function of the first kind, for real orders.

Debye's expansion (DLMF 10.41.3) is uniform in x but needs a large order. So it is taken at a raised
order, and the three-term recurrence, which is stable downwards, returns to the order asked for.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsamp._core.arguments.parameters import TensorLike
from torchsamp._core.quirks.eager import constant
from torchsamp.special._elementwise import check_range, map_chunks, prepare

_ORDER_SHIFT = 16
_DEBYE_TERMS = 12
_SERIES_BELOW = 0.05
_MAX_ORDER = 1e60
_MAX_X = 1e300


def log_bessel_i(order: TensorLike, x: TensorLike) -> Tensor:
    r"""The logarithm of the modified Bessel function of the first kind.

    .. math:: I_\nu(x) = \sum_{k \ge 0} \frac{(x / 2)^{2k + \nu}}{k! \, \Gamma(k + \nu + 1)}

    torch has orders 0 and 1 only. The result is finite where :math:`I_\nu` itself would overflow or
    underflow. The method is Debye's uniform expansion
    (`DLMF 10.41.3 <https://dlmf.nist.gov/10.41#E3>`__) and downward recurrence.

    Args:
        order: The order :math:`\nu`, above -1. For a negative integer, :math:`I_{-n} = I_n`.
        x: The point, from 0 to inf.

    Example:
        >>> log_bessel_i(torch.tensor([0.0, 383.0]), 10.0)
        tensor([    7.9430, -1282.5...])
    """
    return _apply(_log_bessel, order, x)


def log_bessel_i_normalized(order: TensorLike, x: TensorLike) -> Tensor:
    """log(I_v(x) Gamma(v + 1) (2 / x)^v) - x, which is smooth and 0 at x = 0."""
    return _apply(_log_normalized, order, x)


def bessel_i_ratio(order: TensorLike, x: TensorLike) -> Tensor:
    """I_{v+1}(x) / I_v(x)."""
    return _apply(_ratio, order, x)


def _apply(function: Callable[..., Tensor], order: TensorLike, x: TensorLike) -> Tensor:
    (order, x), dtype = prepare(order=order, x=x)
    allowed = f"above -1 and at most {_MAX_ORDER:g}"
    check_range("order", order, math.nextafter(-1, 0), _MAX_ORDER, allowed)
    check_range("x", x, 0, math.inf, "from 0 to inf")
    return map_chunks(function, dtype, order, x)


def _log_bessel(order: Tensor, x: Tensor) -> Tensor:
    is_zero = x == 0
    growth = (_recur(order, x).log_normalized + x).where(x >= _SERIES_BELOW, _log_series(order, x))
    power = order * (x.masked_fill(is_zero, 2).clamp(max=_MAX_X).log() - math.log(2))
    value = growth + (power - (order + 1).lgamma())
    return value.where(~is_zero | (order == 0), -math.inf * order.detach().sign())


def _log_normalized(order: Tensor, x: Tensor) -> Tensor:
    return _recur(order, x).log_normalized.where(x >= _SERIES_BELOW, _log_series(order, x) - x)


def _ratio(order: Tensor, x: Tensor) -> Tensor:
    _, ratio, complement = _recur(order, x)
    return ratio.where(ratio < 0.5, 1 - complement)


def _log_series(order: Tensor, x: Tensor) -> Tensor:
    """The log of the power series over its first term, for small x."""
    quarter_square = x.clamp(max=_SERIES_BELOW).square() / 4
    total = torch.zeros_like(x)
    for k in (4, 3, 2, 1):
        total = (1 + total) * quarter_square / (k * (order + k))
    return total.log1p()


class _Values(NamedTuple):
    log_normalized: Tensor
    ratio: Tensor
    complement: Tensor  # 1 - ratio, whose gradient does not cancel for large x


def _recur(order: Tensor, x: Tensor) -> _Values:
    x = x.clamp(max=_MAX_X)
    log_normalized, ratio, complement = _debye(order + _ORDER_SHIFT, x)
    for shift in range(_ORDER_SHIFT, 0, -1):
        scaled = x / (2 * (order + shift))
        gain = scaled * ratio
        log_normalized = log_normalized + gain.log1p()
        divisor = 1 + gain
        ratio, complement = scaled / divisor, (1 - scaled * complement) / divisor
    return _Values(log_normalized, ratio, complement)


def _debye(order: Tensor, x: Tensor) -> _Values:
    radius = torch.hypot(order, x)
    t, sine = order / radius, x / radius

    polynomials = x.new_tensor(_debye_polynomials())
    coefficients = order[..., None] ** -torch.arange(_DEBYE_TERMS, device=x.device) @ polynomials
    series, slope = torch.zeros_like(t), torch.zeros_like(t)
    for coefficient in reversed(coefficients.unbind(-1)):
        series, slope = coefficient.addcmul(series, t), series.addcmul(slope, t)

    leading = x / (order + radius)
    leading_complement = order * (1 + order / (radius + x)) / (order + radius)
    excess = x * leading / order  # radius / order - 1
    log_normalized = (
        (series / coefficients.sum(-1)).log()
        - x / (order + radius) * (order + order * (order / (radius + x)))
        - order * (excess / 2).log1p()
        - excess.log1p() / 2
    )
    correction = sine / radius * (0.5 + t * slope / series)
    return _Values(log_normalized, leading - correction, leading_complement + correction)


@constant
def _debye_polynomials() -> list[list[float]]:
    """Row k holds the coefficients of U_k(t), lowest power first (DLMF 10.41.9)."""
    t = np.polynomial.Polynomial([0.0, 1.0])
    polynomial = t**0
    rows = np.zeros((_DEBYE_TERMS, 3 * _DEBYE_TERMS - 2))
    for row in rows:
        row[: len(polynomial.coef)] = polynomial.coef
        derived = t**2 * (1 - t**2) * polynomial.deriv() / 2
        polynomial = derived + ((1 - 5 * t**2) * polynomial).integ() / 8
    return rows.tolist()
