"""Turns weighted draws into equally weighted ones."""

import math

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import (
    Shape,
    check_choice,
    check_int,
    check_shape,
    check_values,
    check_vector,
)
from torchsamp._core.arguments.parameters import Device, TensorLike, as_parameters
from torchsamp._core.random.discrete import categorical, integer_masses, uniform_below
from torchsamp._core.random.noise import Generator


def check_log_weights(log_weights: Tensor) -> None:
    check_vector("log_weights", log_weights)
    check_values("log_weights", log_weights, log_weights < math.inf, "finite or -inf")
    largest = log_weights.amax(-1)
    check_values("the largest of log_weights", largest, largest > -math.inf, "finite")


def resample(
    log_weights: TensorLike,
    num_draws: int,
    sample_shape: Shape = (),
    *,
    method: str = "multinomial",
    generator: Generator = None,
    device: Device = None,
) -> Tensor:
    r"""Draws m = ``num_draws`` indices in proportion to their weights.

    .. math:: \mathbb{E}[\text{count of } i] = m \, \frac{w_i}{\sum_j w_j}

    Weights are summed as integers, so an index of zero weight is never returned. For the methods,
    see `Douc, Cappe and Moulines (2005) <https://doi.org/10.1109/ISPA.2005.195385>`__, "Comparison
    of resampling schemes for particle filtering".

    Args:
        log_weights: log w, unnormalised, of shape ``batch_shape + (n,)``; -inf for no weight.
        num_draws: The size of one resample.
        sample_shape: The int64 result has shape ``sample_shape + batch_shape + (num_draws,)``.
        method: ``"multinomial"`` gives independent indices. ``"stratified"`` draws one in each of
            ``num_draws`` equal slices of the total weight, and ``"systematic"`` at the same place
            in each. Both add less noise, and return sorted indices.
        generator: The source of randomness.
        device: Of the result.

    Example:
        >>> resample(torch.tensor([0.25, 0.0, 0.75]).log(), 4, method="systematic")
        tensor([0, 2, 2, 2])
    """
    check_choice("method", method, ("multinomial", "stratified", "systematic"))
    shape, size = check_shape(sample_shape), check_int("num_draws", num_draws)
    (log_weights,), _ = as_parameters(log_weights=log_weights, device=device)
    check_log_weights(log_weights)
    weights = (log_weights - log_weights.amax(-1, keepdim=True)).detach().exp()
    if method == "multinomial":
        return categorical(weights, (*shape, size), generator).movedim(len(shape), -1)
    batch, cumulative = weights.shape[:-1], integer_masses(weights).cumsum(-1).contiguous()
    width = cumulative[..., -1:, None] // max(1, size)
    offsets = uniform_below(
        width, (*batch, shape.numel(), size if method == "stratified" else 1), generator
    )
    positions = torch.arange(size, device=width.device) * width + offsets
    indices = torch.searchsorted(cumulative, positions.flatten(-2), right=True)
    return indices.view(positions.shape).movedim(-2, 0).reshape(*shape, *batch, size)
