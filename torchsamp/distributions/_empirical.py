"""The empirical distribution of a data set."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchsamp._core.arguments.checks import broadcast_batch, check_finite
from torchsamp._core.arguments.parameters import (
    TensorLike,
    as_parameters,
    as_tensor,
    warn_if_merged,
)
from torchsamp._core.laws.following import argument
from torchsamp._core.laws.law import Law
from torchsamp._core.quirks.eager import can_branch_on
from torchsamp._core.quirks.snapshot import Cache
from torchsamp._core.random.discrete import look_up, uniform_below
from torchsamp._core.random.noise import Generator
from torchsamp.distributions._supports import Atoms


class Empirical(Law):
    r"""The discrete law with mass 1/n on each of n observations; its draws are a bootstrap.

    .. math:: F(x) = \frac1n \sum_{i = 1}^n \mathbf{1}[x_i \le x]

    That is ``cdf(x)`` for scalar data, and ``icdf(p)`` is the smallest observation whose ``cdf``
    reaches p, without interpolation.

    Args:
        data: Finite observations along axis 0, of shape ``(n, *event_shape)``.
        validate_args: Whether to check parameters and values; torch's default if ``None``.

    Example:
        >>> law = ts.distributions.Empirical([3.0, 1.0, 3.0, 7.0])
        >>> law.cdf(3.0), law.icdf([0.25, 0.26, 1.0])
        (tensor(0.7500), tensor([1., 3., 7.]))
    """

    arg_constraints = {"data": constraints.real}  # noqa: RUF012
    _read_at_each_call = ("data",)

    data: Tensor = argument()

    def __init__(self, data: TensorLike, validate_args: bool | None = None) -> None:
        if isinstance(data, np.ndarray) and data.dtype.kind == "f":
            data = as_tensor("data", data, None, None)  # so that a large array is copied only once
        self._follow(validate_args, data=data)

    def _build(self, data: TensorLike) -> None:
        (self.data,), placement = as_parameters(data=data)
        if not self.data.dim() or not self.data.numel():
            raise ValueError(
                f"data must have shape (n, ...) and not be empty, got {tuple(self.data.shape)}"
            )
        if self._validate_args:
            check_finite("data", self.data)
        warn_if_merged("data", data, self.data)
        self._sorting = Cache()
        self._declare(torch.Size(), self.data.shape[1:], placement)

    @property
    def support(self) -> constraints.Constraint:
        """Discrete, but any real point is accepted. Those not observed have mass 0."""
        return constraints.independent(Atoms(), len(self.event_shape))

    def _sorted(self) -> tuple[Tensor, Tensor]:
        """The sorted observations, and where each is in the data."""
        if self.event_shape:
            raise ValueError(
                f"cdf and icdf need data of shape (n,), got {tuple(self.data.shape)}; "
                "make one Empirical for each column"
            )
        return self._sorting.get(self.data, torch.sort)

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        size = torch.full((), len(self.data), device=self.data.device)
        rows = uniform_below(size, (shape.numel(),), generator)
        return self.data.index_select(0, rows).view(shape + self.event_shape)

    def _log_prob(self, value: Tensor) -> Tensor:
        # vmap and whole graphs cannot find the distinct rows, so there every pair is compared.
        if self.event_shape and not (can_branch_on(value) and can_branch_on(self.data)):
            rows = value.unsqueeze(-len(self.event_shape) - 1) == self.data
            matches = rows.flatten(-len(self.event_shape)).all(-1).sum(-1)
        elif self.event_shape:
            matches = self._count_equal_rows(value.detach())
        else:
            points = self._sorted()[0]
            matches = _rank(points, value, right=True) - _rank(points, value, right=False)
        return self._broadcast(self._divide_by_size(matches.to(value.dtype)).log())

    def _cdf(self, value: Tensor) -> Tensor:
        levels = self._divide_by_size(_rank(self._sorted()[0], value, right=True).to(value.dtype))
        return self._broadcast(levels.masked_fill(value.isnan(), math.nan))

    def _icdf(self, value: Tensor) -> Tensor:
        size = len(self.data)
        # Not ceil(p n), whose rounding would break icdf(cdf(x)) == x.
        nearest = (value.detach() * size).round()
        rank = nearest.long() + (self._divide_by_size(nearest) < value)
        index = look_up(self._sorted()[1], (rank - 1).clamp(0, size - 1))
        return self._broadcast(look_up(self.data, index))

    def _mean(self) -> Tensor:
        return self.data.mean(0)

    def _variance(self) -> Tensor:
        return self.data.var(0, correction=0)

    def _mode(self) -> Tensor:
        points, counts = self.data.detach().unique(dim=0, return_counts=True)
        return points[counts.argmax()]

    def _entropy(self) -> Tensor:
        counts = self.data.detach().unique(dim=0, return_counts=True)[1]
        return torch.special.entr(counts.to(self.data.dtype) / len(self.data)).sum()

    def _divide_by_size(self, counts: Tensor) -> Tensor:
        """Divides by a tensor, so that n / n is exactly 1.

        Given a Python number, CUDA would multiply by its reciprocal instead.
        """
        return counts / counts.new_full((), len(self.data))

    def _count_equal_rows(self, value: Tensor) -> Tensor:
        """By sorting, since comparing every pair would take quadratic memory."""
        size, width = len(self.data), self.event_shape.numel()
        rows = torch.cat([self.data.detach().reshape(size, width), value.reshape(-1, width)])
        labels = rows.unique(dim=0, return_inverse=True)[1]
        counts = labels[:size].bincount(minlength=len(rows))
        return counts[labels[size:]].view(value.shape[: -len(self.event_shape)])

    def _broadcast(self, result: Tensor) -> Tensor:
        return result.expand(broadcast_batch(value=result.shape, law=self.batch_shape))


def _rank(points: Tensor, value: Tensor, *, right: bool) -> Tensor:
    """The number of sorted ``points`` below ``value`` or, if ``right``, at most ``value``."""
    return torch.searchsorted(points, value.detach().contiguous(), right=right)
