"""CDFs and their inverses. All but the normal reduce to `_log_f` by a change of variable."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsamp._core.arguments.parameters import TensorLike, as_parameters
from torchsamp._core.quirks.gradients import is_tracked
from torchsamp.special import _log_f, _tables
from torchsamp.special._elementwise import (
    check_not_nan,
    check_range,
    map_chunks,
    prepare,
)
from torchsamp.special._log_odds import Method, log_odds, probability, quantile

_MIN_SHAPE, _MAX_SHAPE = 1e-60, 1e60
_MAX_LOG = math.log(torch.finfo(torch.float64).max)
_POINT_RANGES = {
    "unit": (0.0, 1.0, "from 0 to 1"),
    "positive": (0.0, math.inf, "from 0 to inf"),
    "real": (-math.inf, math.inf, "a number from -inf to inf"),
}


def betainc(a: TensorLike, b: TensorLike, x: TensorLike) -> Tensor:
    r"""The regularised incomplete beta function, the CDF of Beta(a, b), which torch lacks.

    .. math:: I_x(a, b) = \frac{1}{B(a, b)} \int_0^x t^{a - 1} (1 - t)^{b - 1} \, dt

    The continued fraction is from
    `DiDonato and Morris (1992) <https://doi.org/10.1145/131766.131776>`__, "Algorithm 708". For the
    upper tail to full relative accuracy, use ``betainc(b, a, 1 - x)``.

    Args:
        a: The first shape, positive.
        b: The second shape, positive.
        x: The upper limit, from 0 to 1.

    Example:
        >>> betainc(2.0, 3.0, torch.tensor([0.0, 0.5, 1.0]))
        tensor([0.0000, 0.6875, 1.0000])
    """
    return _apply(_beta_cdf, "unit", a=a, b=b, x=x)


def betaincinv(a: TensorLike, b: TensorLike, p: TensorLike) -> Tensor:
    """The x at which ``betainc(a, b, x) = p``: the quantile function of Beta(a, b).

    Args:
        a: The first shape, positive.
        b: The second shape, positive.
        p: The probability, from 0 to 1.

    Example:
        >>> betaincinv(2.0, 3.0, torch.tensor([0.0, 0.6875, 1.0]))
        tensor([0.0000, 0.5000, 1.0000])
    """
    return _apply(_beta_icdf, "unit", a=a, b=b, p=p)


def gammainc(a: TensorLike, x: TensorLike) -> Tensor:
    r"""The regularised lower incomplete gamma function, the CDF of Gamma(a, 1).

    .. math:: P(a, x) = \frac{1}{\Gamma(a)} \int_0^x t^{a - 1} e^{-t} \, dt

    Unlike ``torch.special.gammainc``, it has a gradient in ``a``, and keeps float32 accuracy for
    large ``a``.

    Args:
        a: The shape, positive.
        x: The upper limit, from 0 to inf.

    Example:
        >>> gammainc(1.0, torch.tensor([0.0, 1.0, math.inf]))
        tensor([0.0000, 0.6321, 1.0000])
    """
    return _apply(_gamma_cdf, "positive", a=a, x=x)


def gammaincinv(a: TensorLike, p: TensorLike) -> Tensor:
    """The x at which ``gammainc(a, x) = p``: the quantile function of Gamma(a, 1).

    Args:
        a: The shape, positive.
        p: The probability, from 0 to 1.

    Example:
        >>> gammaincinv(1.0, torch.tensor([0.0, 0.5, 1.0]))
        tensor([0.0000, 0.6931,    inf])
    """
    return _apply(_gamma_icdf, "unit", a=a, p=p)


def student_t_cdf(df: TensorLike, x: TensorLike) -> Tensor:
    r"""The CDF of Student's t distribution, which torch lacks.

    .. math:: F(-|x|) = \tfrac12 I_{\nu / (\nu + x^2)}(\nu / 2, 1 / 2)

    For the upper tail to full relative accuracy, use ``student_t_cdf(df, -x)``.

    Args:
        df: The degrees of freedom :math:`\nu`, positive. Infinity gives the normal distribution.
        x: The point, from -inf to inf.

    Example:
        >>> student_t_cdf(3.0, -1e4)
        tensor(1.1027e-12)
    """
    return _apply(_student_t_cdf, "real", df=df, x=x)


def student_t_icdf(df: TensorLike, p: TensorLike) -> Tensor:
    """The x at which ``student_t_cdf(df, x) = p``.

    Args:
        df: The degrees of freedom, positive. Infinity gives the normal distribution.
        p: The probability, from 0 to 1.

    Example:
        >>> student_t_icdf(torch.tensor([1.0, 4.5, math.inf]), 0.975)
        tensor([12.7062,  2.6589,  1.9600])
    """
    return _apply(_student_t_icdf, "unit", df=df, p=p)


def normal_cdf(x: TensorLike) -> Tensor:
    r"""The standard normal CDF, with the lower tail that ``torch.special.ndtr`` rounds to 0.

    .. math:: \Phi(x) = \tfrac12 \operatorname{erfc}(-x / \sqrt2)

    Args:
        x: The point, from -inf to inf.

    Example:
        >>> normal_cdf(-6.0)
        tensor(9.8659e-10)
    """
    (x,), placement = as_parameters(x=x)
    check_not_nan("x", x)
    return (x * -math.sqrt(0.5)).erfc_().mul_(0.5).to(placement.dtype)


def _apply(function: Callable[..., Tensor], point_range: str, **arguments: TensorLike) -> Tensor:
    """Check the shapes and the point that follows them, and evaluate ``function`` on them."""
    tensors, dtype = prepare(**arguments)
    *shape_names, point_name = arguments
    for name, values in zip(shape_names, tensors[:-1], strict=True):
        high = math.inf if name == "df" else _MAX_SHAPE
        check_range(name, values, _MIN_SHAPE, high, f"positive, from {_MIN_SHAPE:g} to {high:g}")
    check_range(point_name, tensors[-1], *_POINT_RANGES[point_range])
    shape_count = torch.broadcast_tensors(*tensors[:-1])[0].numel()
    tabulated = _tables.are_worthwhile(tensors[-1].numel(), shape_count)
    method = Method(precise=dtype == torch.float64, tabulated=tabulated)
    return map_chunks(functools.partial(function, method=method), dtype, *tensors)


def _tracked_ends(values: Tensor, low: float, high: float, *parameters: Tensor) -> Tensor | None:
    """Where ``values`` is at an end of its range, or None if no gradient is being recorded.

    At the ends, infinite intermediate values give the right results but NaN gradients.
    """
    return (values == low) | (values == high) if is_tracked(values, *parameters) else None


def _log_ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """log(numerator / denominator), accurate when they are close and when the ratio overflows."""
    difference = numerator.log() - denominator.log()
    with torch.no_grad():
        value = (numerator / denominator).log_().where(difference.abs() < 1, difference)
    return value + (difference - difference.detach()) if is_tracked(difference) else value


def _exp(values: Tensor) -> Tensor:
    """exp, with gradient 0 where it overflows."""
    if not is_tracked(values):
        return values.exp()
    overflows = values > _MAX_LOG
    return values.masked_fill(overflows, 0).exp().masked_fill(overflows, math.inf)


def _beta_cdf(a: Tensor, b: Tensor, x: Tensor, method: Method) -> Tensor:
    ends = _tracked_ends(x, 0, 1, a, b)
    inner = x if ends is None else x.masked_fill(ends, 0.5)
    p = probability(log_odds(a, b, _log_ratio(inner, (1 - inner) * (a / b)), method))
    return p if ends is None else x.detach().where(ends, p)


def _beta_icdf(a: Tensor, b: Tensor, p: Tensor, method: Method) -> Tensor:
    ends = _tracked_ends(p, 0, 1, a, b)
    inner = p if ends is None else p.masked_fill(ends, 0.5)
    x = probability(quantile(a, b, inner.logit(), method) + (a / b).log())
    return x if ends is None else p.detach().where(ends, x)


def _gamma_cdf(a: Tensor, x: Tensor, method: Method) -> Tensor:
    ends = _tracked_ends(x, 0, math.inf, a)
    inner = x if ends is None else x.masked_fill(ends, 1)
    b = a.new_tensor(_log_f.INFINITE_SHAPE)
    p = probability(log_odds(a, b, _log_ratio(inner, a), method))
    return p if ends is None else x.detach().sign().where(ends, p)


def _gamma_icdf(a: Tensor, p: Tensor, method: Method) -> Tensor:
    ends = _tracked_ends(p, 0, 1, a)
    inner = p if ends is None else p.masked_fill(ends, 0.5)
    x = a * quantile(a, a.new_tensor(_log_f.INFINITE_SHAPE), inner.logit(), method).exp()
    return x if ends is None else p.detach().logit().exp().where(ends, x)


def _student_t_shapes(df: Tensor) -> tuple[Tensor, Tensor]:
    return df.new_tensor(0.5), (df / 2).clamp(max=_log_f.INFINITE_SHAPE)


def _student_t_peak(a: Tensor, b: Tensor) -> Tensor:
    """T's density at 0, from that of log(T^2), which near T = 0 is |T| times as large."""
    v = a.new_tensor(-200.0)
    return (_log_f.log_density(a, b, v) - v / 2).exp()


def _student_t_cdf(df: Tensor, x: Tensor, method: Method) -> Tensor:
    a, b = _student_t_shapes(df)
    if not is_tracked(df, x):
        tail = log_odds(a, b, x.abs().log_().mul_(2), method).neg_().sigmoid_().mul_(0.5)
        # The tail for x < 0 and its complement for x > 0. This is much cheaper than `where`.
        sign = x.sign()
        return (sign + 1).mul_(0.5).addcmul_(sign, tail, value=-1)
    # log(x^2) is singular at 0, near which the CDF is linear.
    is_central, ends = x.abs() < 1e-40, x.isinf()
    inner = x.masked_fill(is_central | ends, 1)
    tail = probability(-log_odds(a, b, 2 * inner.abs().log(), method)).masked_fill(ends, 0) / 2
    linear = 0.5 + x.where(is_central, 0) * _student_t_peak(a, b)
    return linear.where(is_central, tail.where(x < 0, 1 - tail))


def _student_t_icdf(df: Tensor, p: Tensor, method: Method) -> Tensor:
    a, b = _student_t_shapes(df)

    def invert(p: Tensor) -> Tensor:
        tails = 2 * p.minimum(1 - p)
        odds = (-tails).log1p() - tails.log()
        return _exp(quantile(a, b, odds, method) / 2) * (p.detach() - 0.5).sign()

    ends = _tracked_ends(p, 0, 1, df)
    if ends is None:
        return invert(p)
    is_central = p == 0.5
    x = invert(p.masked_fill(is_central | ends, 0.25))
    x = ((p - 0.5) / _student_t_peak(a, b)).where(is_central, x)
    return p.detach().logit().where(ends, x)
