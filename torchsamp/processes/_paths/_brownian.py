"""Brownian motion, its bridge and its exponential, exact at any sorted times."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import (
    Shape,
    broadcast_batch,
    check_finite,
    check_non_negative,
    check_positive,
    check_shape,
    check_values,
)
from torchsamp._core.arguments.parameters import (
    Device,
    Placement,
    TensorLike,
    place,
    warn_if_merged,
)
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.numerics.roots import Root, matrix_root
from torchsamp._core.random.chunks import SMALL_ELEMENTS, draw_in_chunks
from torchsamp._core.random.noise import Generator, correlated_normal, normal


def brownian_motion(
    times: TensorLike,
    drift: TensorLike = 0.0,
    scale: TensorLike = 1.0,
    sample_shape: Shape = (),
    *,
    start: TensorLike = 0.0,
    covariance_matrix: TensorLike | None = None,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    r"""Paths of Brownian motion with drift, where W is a Wiener process.

    .. math:: X(t) = \text{start} + \text{drift} \cdot t + \text{scale} \cdot W(t)

    The increments are drawn from their normal law, so there is no discretisation error. See chapter
    3 of `Glasserman (2003) <https://doi.org/10.1007/978-0-387-21617-1>`__, "Monte Carlo Methods in
    Financial Engineering". Gradients reach every real argument.

    Args:
        times: Sorted and non-negative, of shape (..., n). Repeated times get equal values.
        drift: The mean change per unit of time.
        scale: The non-negative standard deviation after one unit of time.
        sample_shape: How many paths to draw for each member of the batch.
        start: The value at time 0, which need not be among ``times``.
        covariance_matrix: The covariance of W(1), positive semidefinite, of shape (..., d, d).
            With it, ``drift``, ``scale`` and ``start`` are numbers or have shape (..., d).
        generator: The source of randomness; torch's global one if ``None``.
        dtype: Of the result; the arguments' if ``None``.
        device: Of the result; the arguments' if ``None``.

    Returns:
        Shape ``sample_shape + batch_shape + (n,)``, and a last axis of d with a covariance.

    Example:
        >>> ts.processes.brownian_motion([0.0, 0.5, 2.0], sample_shape=(4,), start=3.0)[:, 0]
        tensor([3., 3., 3., 3.])
    """
    grid, (rate, spread, origin) = _prepare(
        times, covariance_matrix, dtype, device, drift=drift, scale=scale, start=start
    )
    with no_autocast(grid.placement.device):
        line = torch.addcmul(origin, rate, grid.times)
        deviations = _deviations(grid.gaps, spread)
        return grid.draw(deviations, lambda sums: sums.add_(line), sample_shape, generator)


def geometric_brownian_motion(
    times: TensorLike,
    drift: TensorLike = 0.0,
    scale: TensorLike = 1.0,
    sample_shape: Shape = (),
    *,
    start: TensorLike = 1.0,
    covariance_matrix: TensorLike | None = None,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    r"""Paths that solve :math:`dS = \mu S \, dt + \sigma S \, dW`.

    .. math:: S(t) = S(0) \exp\big((\mu - v / 2) \, t + \sigma W(t)\big)

    Here :math:`\mu` is ``drift``, the volatility :math:`\sigma` is ``scale``, and S(0) is
    ``start``, which must be positive. v is the variance of :math:`\sigma W(1)`, so the mean is
    :math:`S(0) e^{\mu t}`. This is the model of
    `Black and Scholes (1973) <https://doi.org/10.1086/260062>`__. Otherwise the arguments and the
    result are those of `brownian_motion`.

    Example:
        >>> ts.processes.geometric_brownian_motion([0.0, 1.0], drift=0.05, scale=0.0, start=100.0)
        tensor([100.0000, 105.1271])
    """
    grid, (rate, spread, origin) = _prepare(
        times, covariance_matrix, dtype, device, drift=drift, scale=scale, start=start
    )
    check_positive("start", origin)
    with no_autocast(grid.placement.device):
        variance = spread.square()
        if grid.root is not None:
            variance = variance * grid.root.factor.square().sum(-1)[..., None, :]
        line = (rate - variance / 2) * grid.times

        def exponentiate(sums: Tensor) -> Tensor:
            return sums.add_(line).exp_() * origin

        return grid.draw(_deviations(grid.gaps, spread), exponentiate, sample_shape, generator)


def brownian_bridge(
    times: TensorLike,
    start: TensorLike = 0.0,
    end: TensorLike = 0.0,
    scale: TensorLike = 1.0,
    sample_shape: Shape = (),
    *,
    start_time: TensorLike = 0.0,
    end_time: TensorLike = 1.0,
    covariance_matrix: TensorLike | None = None,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    r"""Brownian paths conditioned on ``X(a) = start`` and ``X(b) = end``, which they hit exactly.

    The mean is the line between the endpoints, and for :math:`s \le t`

    .. math:: \operatorname{Cov}(X(s), X(t)) = \text{scale}^2 \, \frac{(s - a) (b - t)}{b - a}.

    The noise is computed as :math:`(b - t) \int_a^t dW(s) / (b - s)`, which avoids cancellation
    near b. The other arguments and the result are those of `brownian_motion`.

    Args:
        times: Sorted, from a to b, of shape (..., n). They need not include a or b.
        start: The value at a.
        end: The value at b.
        scale: The scale of the motion before conditioning.
        sample_shape: How many paths to draw for each member of the batch.
        start_time: The time a, of any sign; it broadcasts with the batch.
        end_time: The time b, above a; it broadcasts with the batch.

    Example:
        >>> ts.processes.brownian_bridge([0.0, 0.5, 1.0], start=2.0, end=-1.0)[::2]
        tensor([ 2., -1.])
    """
    span = (start_time, end_time)
    grid, (origin, target, spread) = _prepare(
        times, covariance_matrix, dtype, device, span, start=start, end=end, scale=scale
    )
    first, last = grid.span
    with no_autocast(grid.placement.device):
        remaining = (last - grid.times) / (last - first)
        is_before_end = remaining > 0
        after = remaining.where(is_before_end, 1)
        before = after + grid.gaps / (last - first)
        deviations = _safe_sqrt(grid.gaps * is_before_end) * after.rsqrt() * before.rsqrt()
        line = torch.lerp(origin, target, (grid.times - first) / (last - first))

        def pin(sums: Tensor) -> Tensor:
            return sums.mul_(remaining).add_(line)

        return grid.draw(spread * deviations, pin, sample_shape, generator)


class _Grid(NamedTuple):
    """Checked arguments. Tensors end with a time axis and a coordinate axis, either of size 1."""

    times: Tensor
    gaps: Tensor
    span: list[Tensor]  # a bridge's first and last time
    root: Root | None
    batch_shape: torch.Size
    placement: Placement

    def draw(
        self,
        deviations: Tensor,
        transform: Callable[[Tensor], Tensor],
        sample_shape: Shape,
        generator: Generator,
    ) -> Tensor:
        """Running sums of normal increments with those deviations, put through ``transform``."""
        steps = self.batch_shape + self.times.shape[-2:-1]
        factor = None if self.root is None else self.root.factor

        def chunk(shape: torch.Size, generator: Generator) -> Tensor:
            if factor is None:
                noise = normal((*shape, *steps, 1), self.placement, generator)
            elif factor.dim() == 2:
                noise = correlated_normal(factor, shape + steps, generator)
            else:
                noise = normal((*shape, *steps, factor.shape[-1]), factor, generator) @ factor.mT
            paths = transform(noise.mul_(deviations).cumsum_(-2))
            return (paths.squeeze(-1) if factor is None else paths).to(self.placement.dtype)

        size = steps.numel() * (1 if factor is None else factor.shape[-1])
        shape = check_shape(sample_shape)
        return draw_in_chunks(chunk, shape, size, self.placement.device, generator)


def _prepare(
    times: TensorLike,
    covariance_matrix: TensorLike | None,
    dtype: torch.dtype | None,
    device: Device,
    span: tuple[TensorLike, ...] = (),
    **coefficients: TensorLike,
) -> tuple[_Grid, list[Tensor]]:
    """Check and align the arguments; ``coefficients`` are those that may vary by coordinate."""
    placement = place(
        times, covariance_matrix, *span, *coefficients.values(), dtype=dtype, device=device
    )
    limits = dict(zip(("start_time", "end_time"), span, strict=False))
    given = {"times": times, **limits, **coefficients}
    tensors = {name: placement.tensor(name, value) for name, value in given.items()}
    for name, tensor in tensors.items():
        (check_non_negative if name == "scale" else check_finite)(name, tensor)
    if tensors["times"].dim() == 0:
        raise ValueError(f"times must have shape (..., n), got the number {times}")
    warn_if_merged("times", times, tensors["times"])

    aligned = {name: tensor[..., None, None] for name, tensor in tensors.items()}
    aligned["times"] = tensors["times"][..., None]
    root, shapes = None, {}
    if covariance_matrix is not None:
        with no_autocast(placement.device):
            matrix = placement.tensor("covariance_matrix", covariance_matrix)
            root = matrix_root("covariance_matrix", matrix)
        shapes["covariance_matrix"] = matrix.shape[:-2]
        aligned |= {
            name: _by_coordinate(name, tensors[name], matrix.shape[-1]) for name in coefficients
        }
    batch = broadcast_batch(**shapes, **{name: each.shape[:-2] for name, each in aligned.items()})

    points, bounds = aligned["times"], [aligned[name] for name in limits]
    gaps = _gaps(points, bounds)
    if root is not None:  # broadcasting along a short last axis is several times slower
        points, gaps = (each.repeat_interleave(matrix.shape[-1], -1) for each in (points, gaps))
    grid = _Grid(points, gaps, bounds, root, batch, placement)
    return grid, [aligned[name] for name in coefficients]


def _by_coordinate(name: str, values: Tensor, size: int) -> Tensor:
    if values.dim() and values.shape[-1] not in (1, size):
        raise ValueError(
            f"{name} must be a number or have shape (..., {size}) to match covariance_matrix, "
            f"got shape {tuple(values.shape)}"
        )
    return torch.atleast_1d(values)[..., None, :]


def _gaps(times: Tensor, span: list[Tensor]) -> Tensor:
    """The time since the previous point, or since the path began."""
    if span:
        first, last = span
        check_values("end_time", last, last > first, "above start_time")
        is_within = (times >= first) & (times <= last)
        check_values("times", times, is_within, "from start_time to end_time")
        times, origin = times.expand(is_within.shape), first
    else:
        check_non_negative("times", times[..., :1, :])
        origin = times.new_zeros(())
    gaps = times.clone(memory_format=torch.contiguous_format)  # diff's prepend would copy twice
    gaps[..., :1, :] -= origin
    gaps[..., 1:, :] -= times[..., :-1, :]
    check_non_negative("times must be sorted: each gap", gaps)
    return gaps


def _deviations(gaps: Tensor, scale: Tensor) -> Tensor:
    """``scale * sqrt(gaps)``. It may overwrite ``gaps``, since copying a long path is slow."""
    if gaps.requires_grad or scale.requires_grad or scale.numel() != 1:
        return scale * _safe_sqrt(gaps)
    roots = gaps.sqrt_() if gaps.numel() > SMALL_ELEMENTS else _safe_sqrt(gaps)
    return roots.mul_(scale.reshape(()))


def _safe_sqrt(gaps: Tensor) -> Tensor:
    """The square root, with slope 0 in place of infinity at 0."""
    if not gaps.requires_grad:
        # Even a short `sqrt` wakes MKL's threads, which then spin on the cores that draw the paths.
        return gaps.rsqrt().reciprocal()
    is_positive = gaps > 0
    return gaps.where(is_positive, 1).sqrt() * is_positive
