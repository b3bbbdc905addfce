"""The supports of increasing vectors."""

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to
from torch.distributions.constraints import Constraint


class _Ordered(Constraint):
    """Vectors that increase strictly along the last axis, for cutpoints or a mixture's means.

    Example:
        >>> ts.mcmc.ordered.check(torch.tensor([[-1.0, 2.0], [2.0, 2.0]]))
        tensor([ True, False])
    """

    event_dim = 1

    def check(self, value: Tensor) -> Tensor:
        return (value.diff() > 0).all(-1) & ~value.isnan().any(-1)

    def __repr__(self) -> str:
        return "ordered"


class _PositiveOrdered(_Ordered):
    """Vectors of positive numbers that increase strictly along the last axis.

    Example:
        >>> ts.mcmc.positive_ordered.check(torch.tensor([[1.0, 2.0], [-1.0, 2.0]]))
        tensor([ True, False])
    """

    def check(self, value: Tensor) -> Tensor:
        return super().check(value) & (value > 0).all(-1)

    def __repr__(self) -> str:
        return "positive_ordered"


ordered, positive_ordered = _Ordered(), _PositiveOrdered()


class _Gaps(Transform):
    """Sums gaps from their logarithms. The first entry is a gap from 0, or is free."""

    domain, bijective = constraints.real_vector, True

    def __init__(self, support: _Ordered) -> None:
        super().__init__()
        self.codomain, self.free = support, 0 if isinstance(support, _PositiveOrdered) else 1

    def _call(self, x: Tensor) -> Tensor:
        return torch.cat([x[..., : self.free], x[..., self.free :].exp()], -1).cumsum(-1)

    def _inverse(self, y: Tensor) -> Tensor:
        gaps = torch.cat([y[..., :1], y.diff()], -1)
        return torch.cat([gaps[..., : self.free], gaps[..., self.free :].log()], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x[..., self.free :].sum(-1)


for registry in biject_to, transform_to:
    registry.register(ordered, _Gaps)
    registry.register(positive_ordered, _Gaps)
