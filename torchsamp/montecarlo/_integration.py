"""Expectations and integrals with standard errors, streamed in chunks."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.distributions import Distribution, Uniform
from tqdm.auto import tqdm

from torchsamp._core.checks import (
    broadcast_batch,
    check_callable,
    check_choice,
    check_finite,
    check_int,
    check_positive,
)
from torchsamp._core.foreign import draw_from
from torchsamp._core.noise import Generator
from torchsamp._core.parameters import Device, TensorLike, as_parameters
from torchsamp._core.precision import no_autocast, widened
from torchsamp.montecarlo._calls import (
    Function,
    inspect_law,
    points_per_call,
    values_at,
)
from torchsamp.montecarlo._cube import antithetic_points, cube_shape, from_cube, sobol_points
from torchsamp.montecarlo._estimate import Estimate, root_sum_of_squares, rounded


def expectation(
    function: Function,
    distribution: Distribution,
    num_draws: int,
    *,
    method: str = "independent",
    scrambles: int = 16,
    chunk_size: int | None = None,
    progress: bool = False,
    generator: Generator = None,
) -> Estimate:
    """Estimates ``E[function(X)]`` by a mean over draws of X, which are not kept.

    The standard error comes from whatever is independent: the draws, the means of antithetic
    pairs, or the means of whole scrambled Sobol sequences (Owen, Monte Carlo Theory, Methods and
    Examples, chapters 8 and 17). Gradients are pathwise, where the distribution has ``rsample``.

    Args:
        function: Maps n draws to a tensor of shape ``(n, ...)``, which may be boolean.
        distribution: The law of X. Antithetic and Sobol points need one with an ``icdf``, a
            multivariate normal, or an ``Independent`` or transformed one of these.
        num_draws: The number of evaluations, rounded up to whole pairs or equal scrambles. Sobol
            points work best with ``scrambles`` times a power of 2.
        method: ``"independent"``, ``"antithetic"`` or ``"sobol"``.
        scrambles: The number of independent Sobol sequences.
        chunk_size: The most points in one call, but at least a pair or one for each scramble.
        progress: Whether to show a progress bar.
        generator: The source of randomness, also for a distribution that does not take one.

    Example:
        >>> normal = torch.distributions.Normal(0.0, 1.0)
        >>> value, error = expectation(torch.cos, normal, 2**16, method="sobol")
        >>> print(f"{value:.2f}", bool(error < 1e-3))
        0.61 True
    """
    check_callable("function", function)
    return rounded(
        *_average(
            function, distribution, num_draws, method, scrambles, chunk_size, progress, generator
        )
    )


def integrate(
    function: Function,
    low: TensorLike,
    high: TensorLike,
    num_draws: int,
    *,
    method: str = "independent",
    scrambles: int = 16,
    chunk_size: int | None = None,
    progress: bool = False,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Estimate:
    """Estimates the integral over a box, as its volume times the `expectation` at uniform points.

    ``low`` and ``high`` are the finite corners, and broadcast to the shape of one point. Points
    lie strictly inside, so ``function`` may have an integrable pole on the boundary. The other
    arguments are those of `expectation`.

    Example:
        >>> value, error = integrate(lambda x: x.prod(-1), [0, 0], [1, 2], 2**14, method="sobol")
        >>> print(f"{value:.2f}")
        1.00
    """
    check_callable("function", function)
    (low, high), placement = as_parameters(low=low, high=high, dtype=dtype, device=device)
    broadcast_batch(low=low.shape, high=high.shape)
    check_finite("low", low)
    check_finite("high", high)
    check_positive("high - low", high - low)
    first, last = low.detach().nextafter(high.detach()), high.detach().nextafter(low.detach())

    def inside(points: Tensor) -> Tensor:
        return function(points + (points.detach().clamp(first, last) - points.detach()))

    box = Uniform(low, high, validate_args=False)
    mean, error, found = _average(
        inside, box, num_draws, method, scrambles, chunk_size, progress, generator
    )
    volume = (widened(high) - widened(low)).prod()
    wanted = placement.dtype if dtype is not None or found == placement.working else found
    return rounded(mean * volume, error * volume, wanted)


def _average(
    function: Function,
    law: Distribution,
    num_draws: int,
    method: str,
    scrambles: int,
    chunk_size: int | None,
    progress: bool,
    generator: Generator,
) -> tuple[Tensor, Tensor, torch.dtype]:
    """The mean and its standard error in the widest dtype, and the dtype to report them in."""
    check_choice("method", method, ("independent", "antithetic", "sobol"))
    scrambles = check_int("scrambles", scrambles, 2)
    # Points come in rows: of one draw, of a pair, or of one from each scramble.
    width = {"independent": 1, "antithetic": 2, "sobol": scrambles}[method]
    fewest = 4 if method == "antithetic" else 2
    rows = -(-check_int("num_draws", num_draws, fewest) // width)
    point, placement = inspect_law("distribution", law)
    step = max(1, points_per_call(chunk_size, point, placement.device) // width)

    def chunks() -> Iterator[Tensor]:
        if method == "independent":
            for start in range(0, rows, step):
                size = min(step, rows - start)
                yield draw_from(law, (size,), generator, pathwise=law.has_rsample)
            return
        shape = cube_shape(law)
        if method == "sobol":
            cubes = sobol_points(rows, step, width, shape.numel(), placement, generator)
        else:
            cubes = antithetic_points(rows, step, shape.numel(), placement, generator)
        for cube in cubes:
            yield from_cube(law, cube.view(len(cube) * width, *shape)).to(placement.dtype)

    moments, dtype = _Moments(), placement.dtype
    bar = tqdm(total=rows * width, unit="draw", unit_scale=True, disable=not progress)
    with bar, no_autocast(placement.device):
        for points in chunks():
            values = values_at(function, points)
            dtype = torch.promote_types(dtype, values.dtype)
            values = widened(values if values.is_floating_point() else values.to(placement.working))
            check_finite("the values of function", values)
            values = values.unflatten(0, (len(points) // width, width))
            moments.add(values if method == "sobol" else values.mean(1))
            bar.update(len(points))
    if method == "sobol":
        means, moments = moments.mean, _Moments()
        moments.add(means)
    return moments.mean, moments.standard_error(), dtype


class _Moments:
    """A running mean and norm of the deviations, merged as by Chan, Golub and LeVeque (1979)."""

    mean: Tensor
    spread: Tensor

    def __init__(self) -> None:
        self.count = 0

    def add(self, values: Tensor) -> None:
        size, mean = len(values), values.mean(0)
        spread = root_sum_of_squares(values - mean)
        if self.count:
            gap, share = mean - self.mean, size / (self.count + size)
            mean = self.mean + gap * share
            spread = spread.hypot(self.spread).hypot(gap.detach() * math.sqrt(self.count * share))
        self.mean, self.spread, self.count = mean, spread, self.count + size

    def standard_error(self) -> Tensor:
        return self.spread / math.sqrt(self.count * (self.count - 1))
