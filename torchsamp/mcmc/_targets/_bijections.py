"""Maps from unconstrained numbers onto a support: torch's, and those that it lacks or rounds."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    StickBreakingTransform,
    Transform,
    biject_to,
    constraints,
)
from torch.nn.functional import logsigmoid, pad

from torchsamp._core.arguments.precision import clamp_inside
from torchsamp.distributions._supports import Union
from torchsamp.mcmc._targets._intervals import ends_of, interval_map

_WRAPPERS = constraints.independent, constraints.MixtureSameFamilyConstraint


def bijection_onto(
    support: constraints.Constraint, like: Tensor, argument: str = "constraints"
) -> Transform:
    """The map for values of the dtype and device of ``like``. Its Jacobian may be left unsummed."""
    if ends := ends_of(support, like):
        return interval_map(*ends)
    core = unwrapped(support)
    if core is constraints.simplex:
        return _Simplex()
    if core is constraints.lower_cholesky:
        return _LowerCholesky()
    if core is constraints.positive_definite:
        return ComposeTransform([_LowerCholesky(), _Gram()])
    try:
        return biject_to(core)
    except NotImplementedError:
        raise ValueError(
            f"{argument} must be continuous and have a bijection: an interval, ordered, "
            "positive_definite, lower_cholesky or one that torch.distributions.biject_to knows, "
            f"got {support!r}"
        ) from None


def unwrapped(support: constraints.Constraint) -> constraints.Constraint:
    """The support that each event has, or that all of a mixture's components share."""
    if isinstance(support, _WRAPPERS):
        return unwrapped(support.base_constraint)
    if isinstance(support, Union) and len(cores := set(map(unwrapped, support.supports))) == 1:
        return cores.pop()
    return support


class _Simplex(StickBreakingTransform):
    """Stick breaking in logarithms. torch subtracts from 1, which loses the entries below 1e-7."""

    def _call(self, x: Tensor) -> Tensor:
        return clamp_inside(self._logs(x).softmax(-1), 1.0)

    def _inverse(self, y: Tensor) -> Tensor:
        rest = clamp_inside(y[..., 1:].flip(-1).cumsum(-1).flip(-1))
        return y[..., :-1].log() - rest.log() + self._offsets(rest)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._logs(x).sum(-1)

    def _logs(self, x: Tensor) -> Tensor:
        logits = x - self._offsets(x)
        return pad(logsigmoid(logits), (0, 1)) + pad(logsigmoid(-logits).cumsum(-1), (1, 0))

    def _offsets(self, like: Tensor) -> Tensor:
        """They put the simplex's centre at 0."""
        return torch.arange(like.shape[-1], 0, -1, dtype=like.dtype, device=like.device).log()


class _LowerCholesky(Transform):
    """Builds a Cholesky factor from a vector: the log diagonal, then the entries below it.

    The vector holds each of those entries divided by its row's diagonal, so that it has no units.
    """

    domain, codomain, bijective = constraints.real_vector, constraints.lower_cholesky, True

    def _call(self, x: Tensor) -> Tensor:
        size = _side(x.shape[-1])
        rows, columns = torch.tril_indices(size, size, -1, device=x.device)
        unit = torch.diag_embed(torch.ones_like(x[..., :size]))
        unit[..., rows, columns] = x[..., size:]
        return unit * x[..., :size, None].exp()

    def _inverse(self, y: Tensor) -> Tensor:
        rows, columns = torch.tril_indices(y.shape[-1], y.shape[-1], -1, device=y.device)
        diagonal = y.diagonal(0, -2, -1)
        return torch.cat([diagonal.log(), y[..., rows, columns] / diagonal[..., rows]], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = y.shape[-1]
        return (x[..., :size] * torch.arange(1, size + 1, device=x.device)).sum(-1)

    def forward_shape(self, shape: Sequence[int]) -> torch.Size:
        return torch.Size([*shape[:-1], _side(shape[-1]), _side(shape[-1])])

    def inverse_shape(self, shape: Sequence[int]) -> torch.Size:
        return torch.Size([*shape[:-2], shape[-1] * (shape[-1] + 1) // 2])


class _Gram(Transform):
    """``L @ L.T``. The Jacobian is that of the lower triangle, as in the Wishart density."""

    domain, codomain, bijective = constraints.lower_cholesky, constraints.positive_definite, True

    def _call(self, x: Tensor) -> Tensor:
        gram = x @ x.mT
        return (gram + gram.mT) / 2

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.linalg.cholesky(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = x.shape[-1]
        powers = torch.arange(size, 0, -1, device=x.device)
        return (x.diagonal(0, -2, -1).log() * powers).sum(-1) + size * math.log(2)


def _side(entries: int) -> int:
    return math.isqrt(2 * entries)
