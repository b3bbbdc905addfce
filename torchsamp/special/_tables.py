"""Piecewise polynomial fits of `_log_f`, for many points that share their shapes.

Each piece is checked against the direct method at both ends, where interpolation at Chebyshev nodes
is worst. Pieces that fail hold NaN, as does one beyond each end of the table, and the points that
land on them are evaluated directly.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsamp.special import _quantiles

Kernel = Callable[[Tensor, Tensor, Tensor, bool], Tensor]

PIECES = 2048
REACH = 36.0  # in log odds, or in widths of the density's peak
_MIN_POINTS_PER_TABLE = 1 << 14
MAX_TABLES = 32
_CACHED_TABLES = 9 * MAX_TABLES  # a gradient needs four more for each of the two shapes


def are_worthwhile(points: int, shapes: int) -> bool:
    """Whether tables pay off for ``points`` points that share ``shapes`` pairs of shapes."""
    return 0 < shapes <= MAX_TABLES and points >= _MIN_POINTS_PER_TABLE * shapes


def interpolate(kernel: Kernel, a: Tensor, b: Tensor, points: Tensor, precise: bool) -> Tensor:
    """``kernel(a, b, points, precise)``, from one cached table for each pair of shapes."""
    a, b = torch.broadcast_tensors(a, b)
    pairs = zip(a.flatten().tolist(), b.flatten().tolist(), strict=True)
    steps, tables = zip(*(fit(kernel, *pair, precise) for pair in pairs), strict=True)
    table = (tables[0] if len(tables) == 1 else torch.cat(tables, 1)).to(points.device)

    position = (points / a.new_tensor(steps).view(a.shape)).contiguous()
    position.add_(PIECES / 2 + 1).clamp_(0, PIECES + 1)
    index = position.int()
    if len(tables) > 1:
        index += (PIECES + 2) * torch.arange(len(tables), device=a.device).view(a.shape)
    index, offset = index.view(-1), position.frac_().view(-1)
    values = table[-1].index_select(0, index)
    for power in reversed(range(len(table) - 1)):
        values = table[power].index_select(0, index).addcmul_(values, offset)

    if values.sum().isnan():
        missed = values.isnan().nonzero()[:, 0]
        a, b, points_left = (tensor.expand(points.shape).take(missed) for tensor in (a, b, points))
        values[missed] = kernel(a, b, points_left, precise)
    return values.view(points.shape)


@functools.lru_cache(maxsize=_CACHED_TABLES)
def fit(kernel: Kernel, a: float, b: float, precise: bool) -> tuple[float, Tensor]:
    """The width of a piece, and coefficients of shape (degree + 1, pieces + 2)."""
    width = min(1.0, math.sqrt(1 / a + 1 / b))
    input_unit, output_unit = (1.0, width) if kernel is _quantiles.quantile else (width, 1.0)
    terms, tolerance = (6, 2e-12) if precise else (4, 3e-8)
    step = 2 * REACH * input_unit / PIECES

    counts = torch.arange(PIECES + 1, dtype=torch.float64, device="cpu")
    edges, powers = counts - PIECES / 2, counts[:terms]
    nodes = (1 - torch.cos((powers + 0.5) * (math.pi / terms))) / 2
    grid = torch.cat([edges, (edges[:-1] + nodes[:, None]).flatten()]) * step
    exact = kernel(grid.new_tensor(a), grid.new_tensor(b), grid, True)
    at_edges, at_nodes = exact[: PIECES + 1], exact[PIECES + 1 :].view(terms, PIECES)

    start = at_edges[:-1]  # fitting the change from here keeps rounding errors small
    table = torch.linalg.solve(nodes[:, None] ** powers, at_nodes - start)
    error = table[0].abs().maximum((table.sum(0) - at_edges.diff()).abs())
    table[0] += start
    allowed = tolerance * (output_unit + start.abs() / 20)
    table = table.where(error <= allowed, math.nan)
    return step, torch.nn.functional.pad(table, (1, 1), value=math.nan).contiguous()
