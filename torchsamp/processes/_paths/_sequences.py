"""Independent sequences from a law that the caller supplies: a walk's steps, a process's atoms."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.laws.foreign import draw_from
from torchsamp._core.random.noise import Generator


def check_law(name: str, law: Any) -> None:
    if isinstance(law, type) or not (hasattr(law, "sample") and hasattr(law, "batch_shape")):
        raise TypeError(f"{name} must be a torch distribution, got {law!r:.80}")


def map_parts(function: Callable[[Tensor], Tensor], draws: Any) -> Any:
    """Apply ``function`` to a tensor, or to each part of a draw that is a named tuple of them."""
    return function(draws) if isinstance(draws, Tensor) else draws._make(map(function, draws))


def draw_sequences(
    law: Any,
    sample_shape: Sequence[int],
    batch_shape: torch.Size,
    length: int,
    generator: Generator,
) -> Any:
    """Draws of ``sample_shape + batch_shape + (length,) + event_shape``, pathwise if possible.

    They are independent also along the axes where ``batch_shape`` extends the law's own.
    """
    extra = len(batch_shape) - len(law.batch_shape)
    if batch_shape[extra:] != law.batch_shape:
        law, extra = law.expand(batch_shape), 0
    shape = (*sample_shape, *batch_shape[:extra], length)
    pathwise = torch.is_grad_enabled() and getattr(law, "has_rsample", False)
    if math.prod(shape):
        draws = draw_from(law, shape, generator, pathwise=pathwise)
    else:  # some of torch's laws refuse an empty sample
        single = draw_from(law, (), generator, pathwise=pathwise)
        draws = map_parts(lambda part: part.expand(*shape, *part.shape), single)
    axis = len(sample_shape) + len(batch_shape)
    return map_parts(lambda part: part.movedim(len(shape) - 1, axis), draws)


def append_axes(values: Tensor, like: Tensor) -> Tensor:
    """``values`` with trailing axes of size 1 added until it has as many axes as ``like``."""
    return values.reshape(values.shape + (1,) * (like.dim() - values.dim()))


def pick(sequences: Tensor, index: Tensor) -> Tensor:
    """The events of (..., n, *event) ``sequences`` at the positions in ``index``, (..., m)."""
    spread = append_axes(index, sequences).expand(index.shape + sequences.shape[index.dim() :])
    return sequences.gather(index.dim() - 1, spread)
