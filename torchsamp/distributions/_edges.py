"""Densities, cdfs and quantiles that keep their slope at the edge of the support.

A factor ``x ** 0`` is constant, but torch's ``xlogy`` gives its logarithm the slope 0 / 0 at x = 0.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsamp._core.quirks.eager import is_traced
from torchsamp._core.quirks.gradients import is_tracked


def log_power(exponent: Tensor, base: Tensor) -> Tensor:
    """``log(base ** exponent)``."""
    return torch.xlogy(exponent, _off_flat_edge(base, exponent, edge=0))


def log_complement_power(exponent: Tensor, base: Tensor) -> Tensor:
    """``log((1 - base) ** exponent)``."""
    return torch.special.xlog1py(exponent, -_off_flat_edge(base, exponent, edge=1))


def _off_flat_edge(base: Tensor, exponent: Tensor, edge: float) -> Tensor:
    """Move ``base`` off the edge where the exponent is 0, which changes only the gradient."""
    if not (base.requires_grad or is_traced()):
        return base
    return base.where((exponent != 0) | (base != edge), 1 - edge)


def with_edge_slope(
    result: Tensor, point: Tensor, is_edge: Tensor, log_slope: Callable[[], Tensor]
) -> Tensor:
    """Give a cdf or quantile the slope that it has just inside, where ``point`` is on an edge."""
    if not is_tracked(point):
        return result
    with torch.no_grad():
        slope = log_slope().exp().to(result.dtype).nan_to_num(0)  # infinity becomes the largest
    return result + slope.where(is_edge, 0) * (point - point.detach()).where(is_edge, 0)
