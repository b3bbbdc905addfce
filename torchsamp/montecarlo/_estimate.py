"""An estimate with its standard error."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_values


class Estimate(NamedTuple):
    """A Monte Carlo estimate.

    Attributes:
        value: The estimate, with the shape of the function's value at one point.
        standard_error: Its estimated standard deviation, entry by entry. Carries no gradient.
    """

    value: Tensor
    standard_error: Tensor


def cast_estimate(value: Tensor, standard_error: Tensor, dtype: torch.dtype) -> Estimate:
    """The estimate in ``dtype``, with the rounding of that cast added to its standard error."""
    info, magnitude = torch.finfo(dtype), value.detach().abs()
    allowed = f"within the range of {dtype} (rescale the function, or use a wider dtype)"
    check_values("the estimate", value.detach(), magnitude <= info.max, allowed)
    error = standard_error.detach().hypot(magnitude * (info.eps / 2))
    # Keep the error above 0 when it underflows, or the estimate would look exact.
    error = error.where((error == 0) & (magnitude == 0), error.clamp(min=info.tiny * info.eps))
    return Estimate(value.to(dtype), error.to(dtype))


def root_sum_of_squares(values: Tensor) -> Tensor:
    """The norm along the first axis, scaled so that the squares neither overflow nor underflow."""
    sizes = values.detach().abs()
    scale = sizes.amax(0).clamp(min=torch.finfo(values.dtype).tiny)
    return sizes.div_(scale).square_().sum(0).sqrt() * scale
