"""An estimate with its standard error."""

from typing import NamedTuple

import torch
from torch import Tensor


class Estimate(NamedTuple):
    """A Monte Carlo estimate.

    Attributes:
        value: The estimate, with the shape of the function's value at one point.
        standard_error: Its estimated standard deviation, entry by entry. Carries no gradient.
    """

    value: Tensor
    standard_error: Tensor


def rounded(value: Tensor, standard_error: Tensor, dtype: torch.dtype) -> Estimate:
    """The estimate in ``dtype``, with an error that owns up to that rounding."""
    rounding = value.detach().abs() * torch.finfo(dtype).eps / 2
    return Estimate(value.to(dtype), standard_error.detach().hypot(rounding).to(dtype))
