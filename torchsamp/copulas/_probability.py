"""Probabilities that keep their precision near 1 as well as near 0."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp._core.quirks.eager import is_traced


class Probability(NamedTuple):
    """A probability (``lower``) and its complement (``upper``), so that 1 - p rounds nothing."""

    lower: Tensor
    upper: Tensor

    @staticmethod
    def of(lower: Tensor, upper: Tensor | None = None) -> "Probability":
        """Keeps both sides positive, so that their logarithms are finite."""
        tiny = torch.finfo(lower.dtype).tiny
        upper = 1 - lower if upper is None else upper
        return Probability(lower.clamp(min=tiny), upper.clamp(min=tiny))

    @staticmethod
    def keeping_gradient(point: Tensor) -> "Probability":
        """Like `of`, but a point at 0 or 1 keeps its gradient, which clamping would zero."""
        sides = point, 1 - point
        inside = Probability.of(*(side.detach() for side in sides))
        if not (point.requires_grad or is_traced()):
            return inside
        return Probability(
            *(p + (side - side.detach()) for p, side in zip(inside, sides, strict=True))
        )

    @staticmethod
    def from_log(log_lower: Tensor) -> "Probability":
        return Probability(log_lower.exp(), -log_lower.expm1())

    def log(self) -> Tensor:
        is_low = self.lower < 0.5
        return self.lower.log().where(is_low, (-self.upper.where(~is_low, 0)).log1p())

    def flip(self, where: Tensor | None = None) -> "Probability":
        """The complement, everywhere or only ``where``."""
        if where is None:
            return Probability(self.upper, self.lower)
        return Probability(self.upper.where(where, self.lower), self.lower.where(where, self.upper))


def softplus(x: Tensor) -> Tensor:
    """log(1 + e^x). torch's default threshold of 20 is too low for float64."""
    return torch.nn.functional.softplus(x, threshold=40)


def log_one_minus_exp(x: Tensor) -> Tensor:
    """log(1 - e^-x) for positive x, to a small absolute error."""
    return (-(-x).expm1()).log()


def log_mean_decay(x: Tensor) -> Tensor:
    """log((1 - e^-x) / x) for non-negative x, smooth at 0."""
    is_small = x < 0.05
    small, large = x.where(is_small, 0), x.where(~is_small, 1)
    square = small.square()
    series = square * (1 / 24 - square * (1 / 2880 - square / 181440)) - small / 2
    return series.where(is_small, (-(-large).expm1() / large).log())
