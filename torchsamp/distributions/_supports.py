"""Supports that torch's constraints do not describe."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    TransformedDistribution,
    biject_to,
    constraints,
    transform_to,
)
from torch.distributions.constraints import Constraint

from torchsamp._core.arguments.checks import sum_tolerance
from torchsamp._core.arguments.parameters import Placement

SHORT_SIMPLEX = 16  # up to this many entries, no rounding exceeds torch's tolerance of 1e-6


class _Named(Constraint):
    def __repr__(self) -> str:
        return f"{type(self).__name__}()"  # torch's drops the first letter, expecting an underscore


class Simplex(_Named, type(constraints.simplex)):  # type: ignore[misc]
    """torch's simplex, with a tolerance that grows with the number of entries."""

    def check(self, value: Tensor) -> Tensor:
        return (value >= 0).all(-1) & ((value.sum(-1) - 1).abs() < sum_tolerance(value.shape[-1]))


simplex = Simplex()
biject_to.register(Simplex, lambda _: biject_to(constraints.simplex))
transform_to.register(Simplex, lambda _: transform_to(constraints.simplex))


class Atoms(_Named):
    """The support of a discrete law whose ``log_prob`` accepts any real point."""

    is_discrete = True

    def check(self, value: Tensor) -> Tensor:
        return ~value.isnan()


class Counts(_Named):
    """Vectors of non-negative integers with a given sum."""

    is_discrete = True
    event_dim = 1

    def __init__(self, total: Tensor) -> None:
        self.total = total

    def check(self, value: Tensor) -> Tensor:
        whole = ((value >= 0) & (value % 1 == 0)).all(-1)
        return whole & (value.long().sum(-1) == self.total)


class Image(_Named):
    """The interval that monotone transforms make of a scalar law's support.

    torch reports the range of the last transform instead: the whole line for a shifted exponential.
    """

    def __init__(self, law: TransformedDistribution, placement: Placement) -> None:
        self.outer = law.support
        first, last = bounds(true_support(law.base_dist, placement), placement)
        for transform in law.transforms:
            first, last = transform(first).detach(), transform(last).detach()
        self.lower_bound, self.upper_bound = first.minimum(last), first.maximum(last)

    def check(self, value: Tensor) -> Tensor:
        return self.outer.check(value) & (value >= self.lower_bound) & (value <= self.upper_bound)


class Union(_Named):
    """The points in any of several supports."""

    def __init__(self, supports: Sequence[Constraint]) -> None:
        self.supports = supports
        self.is_discrete = all(support.is_discrete for support in supports)
        self.event_dim = supports[0].event_dim

    def check(self, value: Tensor) -> Tensor:
        return functools.reduce(torch.logical_or, (each.check(value) for each in self.supports))


def bounds(support: Constraint, placement: Placement) -> tuple[Tensor, Tensor]:
    """The ends of a scalar support."""
    return (
        placement.tensor("support", getattr(support, "lower_bound", -math.inf)),
        placement.tensor("support", getattr(support, "upper_bound", math.inf)),
    )


def true_support(law: Distribution, placement: Placement) -> Constraint:
    """``law.support``, narrowed where torch's is known to be too wide."""
    if law.support is None:
        raise TypeError(f"components must each have a support, got {type(law).__name__}")
    if (
        type(law) is TransformedDistribution
        and not law.event_shape
        and all(transform.bijective for transform in law.transforms)
        and not true_support(law.base_dist, placement).is_discrete
    ):
        return Image(law, placement)
    return law.support
