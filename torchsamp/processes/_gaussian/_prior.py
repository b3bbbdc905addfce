"""Chooses an exact method for a zero-mean process."""

from collections.abc import Callable

from torch import Tensor

from torchsamp._core.arguments.parameters import Placement
from torchsamp._core.random import noise
from torchsamp.processes._gaussian._circulant import embed, plan_circulant
from torchsamp.processes._gaussian._dense import plan_dense
from torchsamp.processes._gaussian._kernels import Kernel
from torchsamp.processes._gaussian._plans import Plan
from torchsamp.processes._gaussian._points import deviation, find_grid
from torchsamp.processes._gaussian._state_space import plan_state_space

_DENSE_UP_TO = 128
_SCAN_FROM = 1 << 16


def plan_prior(
    kernel: Kernel,
    points: Tensor,
    nugget: Tensor,
    method: str,
    placement: Placement,
    *,
    rounding: float,
    max_elements: float,
) -> Plan:
    """A plan for (count, n) draws at wide points, which have the relative error ``rounding``."""
    size, dim = points.shape
    terms = kernel._markov_terms() if dim == 1 else None
    fits_densely = size**2 <= max_elements
    automatic = method == "auto" and (size > _DENSE_UP_TO or not fits_densely)
    plan = None
    if method == "circulant" or (automatic and not (terms and size >= _SCAN_FROM)):
        grid = None
        if kernel._builtin_parts() and not points.requires_grad:
            grid = find_grid(points, rounding)
        if grid is None and not automatic:
            raise ValueError(
                f"method='circulant' needs built-in kernels, and x and any observed points on one "
                f"regular grid and without a gradient; got {kernel} on {size:,} points"
            )
        if grid is not None:
            has_fallback = automatic and (terms or fits_densely)
            # An embedding with more cells than this would be slower than the fallback.
            break_even = 5 * size if terms else size**2 / 16
            cells = min(max_elements, break_even) if has_fallback else max_elements
            eigenvalues = embed(kernel, grid, points, cells)
            if eigenvalues is not None:
                plan = plan_circulant(eigenvalues, grid, placement)
            elif not has_fallback:
                raise ValueError(
                    f"{kernel} has no valid circulant embedding for a grid of {grid.sizes} within "
                    f"max_elements={max_elements:.4g} cells; raise max_elements, shorten the "
                    f"lengthscale, or approximate with method='fourier'"
                )
    if plan is None and (method == "state_space" or (automatic and terms)):
        if not terms:
            raise ValueError(
                f"method='state_space' needs times and a Matern kernel with nu in 1/2, 3/2, ..., "
                f"11/2, or a sum of them; got {kernel} in {dim} dimension(s)"
            )
        plan = plan_state_space(terms, points, placement)
    if plan is None:
        return plan_dense(kernel, points, nugget, method, placement, max_elements)
    add_nugget = noise_adder(nugget)
    return lambda count, generator: add_nugget(plan(count, generator), generator)


def noise_adder(variance: Tensor) -> Callable[[Tensor, noise.Generator], Tensor]:
    """A function that adds independent normal noise to draws. A variance of 0 gets no gradient."""
    if not variance.any():
        return lambda draws, generator: draws
    scale = deviation(variance)
    return lambda draws, generator: (
        draws + scale.to(draws.dtype) * noise.normal(draws.shape, draws, generator)
    )
