"""Chooses an exact method for a zero-mean process, and draws by it."""

from torch import Tensor

from torchsamp._core import noise
from torchsamp._core.parameters import Placement
from torchsamp.processes._gaussian._circulant import draw_circulant, embed
from torchsamp.processes._gaussian._dense import draw_dense
from torchsamp.processes._gaussian._kernels import Kernel
from torchsamp.processes._gaussian._points import deviation, find_grid
from torchsamp.processes._gaussian._state_space import draw_state_space

_DENSE_UP_TO = 128
_SCAN_FROM = 1 << 16


def draw_prior(
    kernel: Kernel,
    points: Tensor,
    nugget: Tensor,
    method: str,
    count: int,
    placement: Placement,
    generator: noise.Generator,
    *,
    rounding: float,
    max_elements: float,
) -> Tensor:
    """(count, n) draws at wide points whose coordinates have the relative error ``rounding``."""
    size, dim = points.shape
    terms = kernel._markov_terms() if dim == 1 else None
    fits_densely = size**2 <= max_elements
    automatic = method == "auto" and (size > _DENSE_UP_TO or not fits_densely)
    draws = None
    if method == "circulant" or (automatic and not (terms and size >= _SCAN_FROM)):
        grid = None
        if kernel._factors() and not points.requires_grad:
            grid = find_grid(points, rounding)
        if grid is None and not automatic:
            raise ValueError(
                f"method='circulant' needs built-in kernels, and x and any observed points on one "
                f"regular grid and without a gradient; got {kernel} on {size:,} points"
            )
        if grid is not None:
            has_fallback = automatic and (terms or fits_densely)
            break_even = 5 * size if terms else size**2 / 16  # the cells that the fallback costs
            cells = min(max_elements, break_even) if has_fallback else max_elements
            eigenvalues = embed(kernel, grid, points, cells)
            if eigenvalues is not None:
                draws = draw_circulant(eigenvalues, grid, count, placement, generator)
            elif not has_fallback:
                raise ValueError(
                    f"{kernel} has no valid circulant embedding for a grid of {grid.sizes} within "
                    f"max_elements={max_elements:.4g} cells; raise max_elements, shorten the "
                    f"lengthscale, or approximate with method='fourier'"
                )
    if draws is None and (method == "state_space" or (automatic and terms)):
        if not terms:
            raise ValueError(
                f"method='state_space' needs times and a Matern kernel with nu in 1/2, 3/2, ..., "
                f"11/2, or a sum of them; got {kernel} in {dim} dimension(s)"
            )
        draws = draw_state_space(terms, points, count, placement, generator)
    if draws is None:
        return draw_dense(kernel, points, nugget, method, count, placement, generator, max_elements)
    return add_noise(draws, nugget, generator)


def add_noise(draws: Tensor, variance: Tensor, generator: noise.Generator) -> Tensor:
    """Add independent normal noise. Where its variance is 0, that has no gradient."""
    if not variance.any():
        return draws
    scale = deviation(variance).to(draws.dtype)
    return draws + scale * noise.normal(draws.shape, draws, generator)
