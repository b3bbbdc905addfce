"""Half-integer Matern paths in linear time, at any times.

With time in units of ``lengthscale / sqrt(2 nu)``, such a path is white noise passed through
``nu + 1/2`` filters in a row: ``z_i' = z_(i-1) - z_i``. The state is these z, not the usual
derivatives of the path. Every transition and covariance is then a sum of positive terms, so tiny
gaps cause no cancellation.
"""

import math

import torch
from torch import Tensor

from torchsamp._core.arguments.parameters import Placement
from torchsamp._core.random import noise
from torchsamp._core.random.chunks import draw_in_chunks
from torchsamp.processes._gaussian._kernels import Matern
from torchsamp.processes._gaussian._plans import Plan
from torchsamp.processes._gaussian._points import deviation, distinct

_MAX_GAP = 60.0  # after this long, the previous state has decayed to below rounding


def plan_state_space(terms: list[Matern], points: Tensor, placement: Placement) -> Plan:
    """A plan for (count, n) draws of the sum of independent ``terms``."""
    times, index = distinct(points)
    plans = [_plan_sorted(term, times[:, 0], placement) for term in terms]

    def draw(count: int, generator: noise.Generator) -> Tensor:
        paths = (plan(count, generator) for plan in plans)
        return sum(paths, next(paths)).gather(1, index.expand(count, -1))

    return draw


def _plan_sorted(kernel: Matern, times: Tensor, placement: Placement) -> Plan:
    (lengthscale,), variance = kernel._values(times, 1)
    order = round(kernel.nu + 0.5)
    # The covariances of a shorter gap would underflow.
    shortest = torch.finfo(times.dtype).tiny ** (0.5 / order)
    gaps = (times.diff() * (math.sqrt(2 * kernel.nu) / lengthscale)).clamp(shortest, _MAX_GAP)
    gaps = torch.cat([gaps.new_full((1,), _MAX_GAP), gaps])  # starts in the stationary law
    scale = deviation(variance / _stationary(order - 1, order - 1))
    root = [[(scale * x).to(placement.working) for x in row] for row in _shock_root(gaps, order)]
    gaps = gaps.to(placement.working)

    def draw(shape: torch.Size, generator: noise.Generator) -> Tensor:
        white = noise.normal((order, *shape, len(times)), placement, generator)
        return _scan(gaps, [_dot(row, list(white[: len(row)])) for row in root])[-1]

    each, device = order * len(times), placement.device
    return lambda count, generator: draw_in_chunks(draw, (count,), each, device, generator, 1 << 21)


def _stationary(i: int, j: int) -> float:
    return math.comb(i + j, i) / 2 ** (i + j + 1)


def _shock_root(gaps: Tensor, order: int) -> list[list[Tensor]]:
    """The rows of the Cholesky factor of the noise that each gap adds to the state.

    Entry (i, j) of its covariance is the stationary one times the regularised incomplete gamma
    function P(i + j + 1, 2 gap).
    """
    doubled, top = 2 * gaps, 2 * order - 1
    shares = {top: torch.special.gammainc(gaps.new_tensor(top), doubled)}
    decay = (-doubled).exp()
    for power in range(top - 1, 0, -1):
        shares[power] = shares[power + 1] + decay * doubled**power / math.factorial(power)
    rows: list[list[Tensor]] = []
    for i in range(order):
        rows.append([])
        for j in range(i + 1):
            residual = _stationary(i, j) * shares[i + j + 1]
            if j:
                residual = residual - _dot(rows[i], rows[j][:j])
            rows[i].append(residual.sqrt() if i == j else residual / rows[j][j])
    return rows


def _dot(weights: list[Tensor], values: list[Tensor]) -> Tensor:
    total = weights[0] * values[0]
    for weight, value in zip(weights[1:], values[1:], strict=True):
        total.addcmul_(weight, value)
    return total


def _advance(state: list[Tensor], gaps: Tensor, shocks: list[Tensor]) -> list[Tensor]:
    """The state after ``gaps``, whose transition has exp(-gap) gap^k / k! on subdiagonal k."""
    weights = [(-gaps).exp()]
    for power in range(1, len(state)):
        weights.append(weights[-1] * gaps / power)
    return [_dot(weights[i::-1], state[: i + 1]).add_(shock) for i, shock in enumerate(shocks)]


def _scan(gaps: Tensor, shocks: list[Tensor]) -> list[Tensor]:
    """Every state of the recursion, by merging pairs of steps: O(n) work in log n levels.

    A merged step's transition comes from its total gap, so rounding does not compound.
    """
    size = len(gaps)
    if size == 1:
        return shocks
    left, right, later = slice(0, size - 1, 2), slice(1, size, 2), slice(2, size, 2)
    merged = _advance([x[:, left] for x in shocks], gaps[right], [x[:, right] for x in shocks])
    odd = _scan((gaps[left] + gaps[right]).clamp(max=_MAX_GAP), merged)
    before = [x[:, : (size - 1) // 2] for x in odd]
    even = _advance(before, gaps[later], [x[:, later] for x in shocks])
    states = [torch.empty_like(x) for x in shocks]
    for state, shock, odds, evens in zip(states, shocks, odd, even, strict=True):
        state[:, 0], state[:, right], state[:, later] = shock[:, 0], odds, evens
    return states
