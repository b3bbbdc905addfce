"""Supports that torch's constraints do not describe."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint


class Atoms(Constraint):
    """Marks a law as discrete, while any real point may be asked for its mass."""

    is_discrete = True

    def check(self, value: Tensor) -> Tensor:
        return ~value.isnan()


class Counts(Constraint):
    """Vectors of non-negative integers with a given sum."""

    is_discrete = True
    event_dim = 1

    def __init__(self, total: Tensor) -> None:
        self.total = total

    def check(self, value: Tensor) -> Tensor:
        whole = ((value >= 0) & (value % 1 == 0)).all(-1)
        return whole & (value.long().sum(-1) == self.total)


class Union(Constraint):
    """The points in any of several supports."""

    def __init__(self, supports: Sequence[Constraint]) -> None:
        self.supports = supports
        self.is_discrete = all(support.is_discrete for support in supports)
        self.event_dim = supports[0].event_dim

    def check(self, value: Tensor) -> Tensor:
        return functools.reduce(torch.logical_or, (each.check(value) for each in self.supports))
