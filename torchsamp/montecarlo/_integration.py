"""Expectations and integrals with standard errors, streamed in chunks."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.distributions import Distribution, Uniform
from tqdm.auto import tqdm

from torchsamp._core.arguments.checks import (
    broadcast_batch,
    check_callable,
    check_choice,
    check_finite,
    check_int,
    check_positive,
)
from torchsamp._core.arguments.parameters import Device, TensorLike, as_parameters
from torchsamp._core.arguments.precision import no_autocast, widened
from torchsamp._core.laws.foreign import draw_from
from torchsamp._core.random.noise import Generator
from torchsamp.montecarlo._calls import (
    Function,
    inspect_law,
    points_per_call,
    values_at,
)
from torchsamp.montecarlo._cube import antithetic_points, cube_shape, from_cube, sobol_points
from torchsamp.montecarlo._estimate import Estimate, cast_estimate, root_sum_of_squares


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
    r"""Estimates the expectation of ``function`` by a mean over draws, which are not kept.

    .. math:: \mathbb{E}[f(X)] \approx \frac{1}{n} \sum_{i=1}^n f(x_i)

    The standard error is computed over independent units: the draws, the means of antithetic pairs,
    or the means of whole scrambled Sobol sequences. See chapters 8 and 17 of
    `Owen (2013) <https://artowen.su.domains/mc/>`__, "Monte Carlo Theory, Methods and Examples".
    Gradients are pathwise if the distribution has ``rsample``.

    Args:
        function: Maps n draws to a tensor of shape ``(n, ...)``, which may be boolean.
        distribution: The law of X. Antithetic and Sobol points need one with an ``icdf``, a
            multivariate normal, or an ``Independent`` or transformed one of these.
        num_draws: The number of evaluations, rounded up to whole pairs or equal scrambles. Sobol
            points work best with ``scrambles`` times a power of 2.
        method: ``"independent"``, ``"antithetic"`` or ``"sobol"``.
        scrambles: The number of independent Sobol sequences.
        chunk_size: The most points in one call of ``function``. It is raised if needed to fit one
            antithetic pair, or one point from each scramble.
        progress: Whether to show a progress bar.
        generator: The source of randomness, also for a distribution that does not take one.

    Example:
        >>> normal = torch.distributions.Normal(0.0, 1.0)
        >>> value, error = expectation(torch.cos, normal, 2**16, method="sobol")
        >>> print(f"{value:.2f}", bool(error < 1e-3))
        0.61 True
    """
    check_callable("function", function)
    return cast_estimate(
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
    r"""Estimates the integral over a box, as its volume times the `expectation` at uniform points.

    .. math:: \int_B f(x) \, dx \approx \frac{\operatorname{vol}(B)}{n} \sum_{i=1}^n f(x_i)

    ``low`` and ``high`` are the finite corners of the box B, and broadcast to the shape of one
    point. Points lie strictly inside, so ``function`` may have an integrable pole on the boundary.
    The other arguments are those of `expectation`.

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

    def evaluate_inside(points: Tensor) -> Tensor:
        # Clamp the points off the boundary without changing their gradients.
        return function(points + (points.detach().clamp(first, last) - points.detach()))

    box = Uniform(low, high, validate_args=False)
    mean, error, values_dtype = _average(
        evaluate_inside, box, num_draws, method, scrambles, chunk_size, progress, generator
    )
    volume = (widened(high) - widened(low)).prod()
    result_dtype = (
        placement.dtype if dtype is not None or values_dtype == placement.working else values_dtype
    )
    return cast_estimate(mean * volume, error * volume, result_dtype)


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
    # A row of points is one draw, one antithetic pair, or one point from each scramble.
    width = {"independent": 1, "antithetic": 2, "sobol": scrambles}[method]
    min_draws = 4 if method == "antithetic" else 2
    rows = -(-check_int("num_draws", num_draws, min_draws) // width)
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
    deviation_norm: Tensor

    def __init__(self) -> None:
        self.count = 0

    def add(self, values: Tensor) -> None:
        size, mean = len(values), values.mean(0)
        deviation_norm = root_sum_of_squares(values - mean)
        if self.count:
            gap, share = mean - self.mean, size / (self.count + size)
            mean = self.mean + gap * share
            deviation_norm = deviation_norm.hypot(self.deviation_norm).hypot(
                gap.detach() * math.sqrt(self.count * share)
            )
        self.mean, self.deviation_norm, self.count = mean, deviation_norm, self.count + size

    def standard_error(self) -> Tensor:
        return self.deviation_norm / math.sqrt(self.count * (self.count - 1))
