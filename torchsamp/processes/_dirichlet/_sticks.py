"""The breaks of a stick-breaking construction."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsamp._core.random.gamma import log_gamma
from torchsamp._core.random.noise import Generator, exponential


def log_kept_fractions(
    concentration: Tensor,
    discount: Tensor | None,
    shape: Sequence[int],
    breaks: range,
    generator: Generator,
) -> Tensor:
    """``log(1 - V_k)`` for ``V_k ~ Beta(1 - discount, concentration + (k + 1) discount)``.

    The parameters broadcast to ``shape``, and k runs over ``breaks`` along a new last axis.
    """
    size, a = (*shape, len(breaks)), concentration[..., None]
    if discount is None:
        return exponential(size, a, generator) / -a
    d = discount[..., None]
    order = torch.arange(breaks.start + 1, breaks.stop + 1, dtype=a.dtype, device=a.device)
    return logsigmoid(log_gamma(a + order * d, size, generator) - log_gamma(1 - d, size, generator))
