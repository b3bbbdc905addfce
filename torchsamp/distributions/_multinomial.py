"""The multinomial distribution."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import pad

from torchsamp._core.arguments.checks import (
    broadcast_batch,
    check_one_of,
    check_values,
    check_vector,
    check_weights,
)
from torchsamp._core.arguments.parameters import TensorLike, as_tensor, compact, place
from torchsamp._core.laws.following import argument
from torchsamp._core.laws.law import Law
from torchsamp._core.quirks.gradients import bounded
from torchsamp._core.random.noise import Generator
from torchsamp.distributions._binomial import binomial_for
from torchsamp.distributions._supports import Counts, simplex

_SERIES_FROM = 1000.0


class Multinomial(Law):
    r"""How many of n independent trials fall in each cell.

    .. math:: P(x) = n! \prod_i \frac{p_i^{x_i}}{x_i!}

    The cells are split in half repeatedly, and a binomial draw divides each group's count between
    its halves, so the cost does not grow with n. torch's class draws every trial, takes one n for
    the whole batch and returns floats. Here draws are int64, and are computed in float64.

    Args:
        total_count: The whole numbers n, from 0 to 2^53 - 1. They broadcast with the batch.
        probs: Non-negative weights of shape (..., d), which are normalised to p.
        logits: Their logarithms, in place of ``probs``; -inf marks an impossible cell.
        validate_args: Whether to check parameters and values; torch's default if ``None``.

    Example:
        >>> ts.distributions.Multinomial([0, 3, 10**9], [0.2, 0.3, 0.5]).sample().sum(-1)
        tensor([         0,          3, 1000000000])
    """

    arg_constraints = {  # noqa: RUF012
        "total_count": constraints.nonnegative_integer,
        "probs": simplex,
        "logits": constraints.real_vector,
    }
    _batched = {"total_count": 0, "_probs": 1, "_logits": 1}  # noqa: RUF012
    _splits_batch = True
    _alternatives = ("probs", "logits")

    total_count: Tensor = argument()

    def __init__(
        self,
        total_count: TensorLike = 1,
        probs: TensorLike | None = None,
        logits: TensorLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._follow(validate_args, total_count=total_count, probs=probs, logits=logits)

    def _build(
        self, total_count: TensorLike, probs: TensorLike | None, logits: TensorLike | None
    ) -> None:
        name = check_one_of(probs=probs, logits=logits)
        given: Any = logits if probs is None else probs
        placement = place(given, device=place(total_count, given).device)
        count = as_tensor("total_count", total_count, torch.float64, placement.device).detach()
        weights = as_tensor(name, given, torch.float64, placement.device)
        size = check_vector(name, weights)
        batch = broadcast_batch(total_count=count.shape, **{name: weights.shape[:-1]})
        if self._validate_args:
            is_count = (count >= 0) & (count < 2**53) & (count % 1 == 0)
            check_values("total_count", count, is_count, "a whole number from 0 to 2^53 - 1")
            if probs is None:
                largest = weights.amax(-1)
                check_values("the largest of logits", largest, largest.isfinite(), "finite")
            else:
                check_weights("probs", weights)
        self.total_count = count.long()
        if probs is None:
            self._probs, self._logits = weights.softmax(-1), weights.log_softmax(-1)
        else:
            weights = weights / weights.detach().amax(-1, keepdim=True)  # the sum must not overflow
            self._probs = weights / weights.sum(-1, keepdim=True)
            is_zero = self._probs == 0  # kept away from log, whose gradient there is infinite
            self._logits = self._probs.masked_fill(is_zero, 1).log().masked_fill(is_zero, -math.inf)
        self._declare(batch, size, placement)

    @argument
    def probs(self) -> Tensor:
        """The normalised probabilities of the cells."""
        return self._probs.to(self._placement.dtype)

    @argument
    def logits(self) -> Tensor:
        """The logarithms of `probs`."""
        return self._logits.to(self._placement.dtype)

    @property
    def support(self) -> constraints.Constraint:
        """Non-negative integers that sum to ``total_count``."""
        return Counts(self.total_count)

    def log_prob(self, value: TensorLike) -> Tensor:
        """The log mass of the counts ``value``, which never pass through float32."""
        law = self._current()
        counts = as_tensor("value", value, torch.float64, law._placement.device)
        if law._validate_args:
            law._check_value(counts, rounded=False)
        return law._log_prob(counts).to(law._placement.dtype)

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        size = self.event_shape[0]
        depth = (size - 1).bit_length()
        masses, splits = pad(compact(self._probs, 1), (0, 2**depth - size)), []
        for _ in range(depth):
            first, second = masses.chunk(2, -1)
            masses = first + second
            # The lighter half is the one drawn, since 1 - p would round a small share away.
            splits.append(((first.minimum(second) / masses).nan_to_num_(0), first <= second))
        counts = self.total_count.double().expand(shape)[..., None]
        binomial = binomial_for(self.total_count)
        for share, first_is_lighter in reversed(splits):
            lighter = binomial(counts, share.expand(counts.shape), generator)
            first = lighter.where(first_is_lighter, counts - lighter)
            counts = torch.cat([first, counts - first], -1)
        return counts[..., :size].to(torch.int64, memory_format=torch.contiguous_format)

    def _log_prob(self, value: Tensor) -> Tensor:
        # Log factorials are large and cancel, so use Loader's form: deviances from the expected
        # counts.
        total = self.total_count.double()
        expected, seen = total[..., None] * self._probs, bounded(value, 1)
        excess = (expected - value) / seen
        log_ratio = torch.where(
            excess > -0.5,
            excess.clamp(min=-0.5).log1p(),
            (total[..., None] / seen).log() + self._logits,
        )
        terms = value * log_ratio.where(value > 0, 0) - (expected - value)
        return _log_factorial_remainder(total) + (terms - _log_factorial_remainder(value)).sum(-1)

    def _mean(self) -> Tensor:
        return self.total_count[..., None] * self._probs

    def _variance(self) -> Tensor:
        return self._mean() * (1 - self._probs)


def _log_factorial_remainder(count: Tensor) -> Tensor:
    """``log(n!) - n log(n) + n``."""
    large = bounded(count, _SERIES_FROM)
    series = (2 * math.pi * large).log() / 2 + (1 / 12 - large**-2 / 360) / large
    direct = (count + 1).lgamma() - torch.xlogy(count, count) + count
    return direct.where(count < _SERIES_FROM, series)
