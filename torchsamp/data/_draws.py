"""The functions that draw indices."""

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsamp._core.arguments.checks import (
    Shape,
    check_flag,
    check_int,
    check_one_of,
    check_shape,
    check_vector,
    check_weights,
)
from torchsamp._core.arguments.parameters import Device, TensorLike, as_tensor, place
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.quirks.devices import has_float64
from torchsamp._core.quirks.eager import eager
from torchsamp._core.random.noise import Generator
from torchsamp._core.random.shuffles import permutations
from torchsamp.data._equal import draw_equal
from torchsamp.data._weighted import draw_weighted

MAX_ITEMS = 2**62
_FLOATS = (np.float16, np.float32, np.float64)


@eager
def choice(
    weights: int | TensorLike | None = None,
    num_draws: int = 1,
    sample_shape: Shape = (),
    *,
    logits: TensorLike | None = None,
    replacement: bool = True,
    generator: Generator = None,
    device: Device = None,
) -> Tensor:
    r"""Draws indices in proportion to their weights.

    .. math:: P(i) = \frac{w_i}{\sum_j w_j}

    Without replacement, each draw follows that law over the items not yet drawn, so the first j of
    k draws are themselves a draw of j. An item of weight zero is never drawn.

    Args:
        weights: A number n of equally likely items, up to 2^62, or non-negative weights of shape
            ``batch_shape + (n,)``, in any container and dtype.
        num_draws: The number of indices, k. Without replacement, each row needs k positive weights.
        sample_shape: The shape of independent sets of k draws.
        logits: log w up to a constant, in place of ``weights``; -inf for no weight.
        replacement: Whether the k draws are independent, and so may repeat.
        generator: The source of randomness.
        device: Where the result goes; by default where the weights are.

    Returns:
        int64 of shape ``sample_shape + batch_shape + (num_draws,)``.

    Example:
        >>> choice([0.0, 2.5, 0.0], 4)
        tensor([1, 1, 1, 1])
        >>> choice(logits=[-50.0, 50.0, 0.0], num_draws=3, replacement=False)
        tensor([1, 2, 0])
        >>> choice(10**18, 5, (2,), replacement=False).shape
        torch.Size([2, 5])
    """
    name = check_one_of(weights=weights, logits=logits)
    given = weights if logits is None else logits
    num_draws, shape = check_int("num_draws", num_draws), check_shape(sample_shape)
    check_flag("replacement", replacement)
    if logits is None and is_number(weights):
        num_items = check_num_items(weights, num_draws, replacement)
        device = place(weights, device=device).device
        return draw_equal(num_items, num_draws, shape, replacement, device, generator)
    values, are_logits = _as_floats(name, given, device)
    rows = values.reshape(-1, values.shape[-1])
    result_shape = (*shape, *values.shape[:-1], num_draws)
    if not len(rows):
        return values.new_empty(result_shape, dtype=torch.int64)
    with no_autocast(values.device):
        drawn = draw_weighted(rows, are_logits, num_draws, shape.numel(), replacement, generator)
    return drawn.view(result_shape)


@eager
def permutation(
    num_items: int, sample_shape: Shape = (), *, generator: Generator = None, device: Device = None
) -> Tensor:
    """Draws orders of ``range(num_items)``, each of the n! with exactly the same chance.

    Args:
        num_items: The number of items, n.
        sample_shape: The shape of independent orders.
        generator: The source of randomness.
        device: Where the result goes.

    Returns:
        int64 of shape ``sample_shape + (num_items,)``.

    Example:
        >>> permutation(4, (2,)).sort().values
        tensor([[0, 1, 2, 3],
                [0, 1, 2, 3]])
    """
    length, shape = check_int("num_items", num_items), check_shape(sample_shape)
    return permutations(length, shape, place(device=device).device, generator)


def is_number(weights: Any) -> bool:
    return isinstance(weights, numbers.Number) or getattr(weights, "ndim", None) == 0


def check_num_items(weights: Any, num_draws: int, replacement: bool) -> int:
    """Return ``weights`` as a number of items from which ``num_draws`` can be drawn."""
    num_items = check_int("weights, as a number of items,", weights, min(1, num_draws), MAX_ITEMS)
    if not replacement and num_draws > num_items:
        raise ValueError(
            f"num_draws must be at most the number of items, {num_items}, when drawing without "
            f"replacement, got {num_draws}"
        )
    return num_items


def _as_floats(name: str, given: Any, device: Device) -> tuple[Tensor, bool]:
    """The values on their device, and whether they are logits. Floats are not copied or widened."""
    device, are_logits = place(given, dtype=torch.float32, device=device).device, name == "logits"
    if type(given) is np.ndarray and given.dtype in _FLOATS and given.flags.carray:
        given = torch.from_numpy(given)
    source = given.device if isinstance(given, Tensor) else "cpu"
    values = as_tensor(name, given, None, source).detach()
    check_vector(name, values)
    if not values.is_floating_point() or values.itemsize == 1:
        values = values.double() if are_logits and has_float64(values.device) else values.float()
    if values.dtype == torch.float64 and not has_float64(device):
        # float32 holds any ratio of weights, as a difference of logits.
        if not are_logits:
            check_weights(name, values)
        logs = values if are_logits else values.log()
        values, are_logits = (logs - logs.amax(-1, keepdim=True).nan_to_num(0, 0, 0)).float(), True
    return values.to(device), are_logits
