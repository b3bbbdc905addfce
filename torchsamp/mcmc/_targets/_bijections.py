"""Maps from unconstrained numbers onto a support: torch's, and two for matrices that it lacks."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import ComposeTransform, Transform, biject_to, constraints


def bijection_onto(support: constraints.Constraint) -> Transform:
    if support is constraints.lower_cholesky:
        return _LowerCholesky()
    if support is constraints.positive_definite:
        return ComposeTransform([_LowerCholesky(), _Gram()])
    try:
        bijection = biject_to(support)
    except NotImplementedError:
        raise ValueError(
            "constraints must be positive_definite, lower_cholesky or ones that "
            f"torch.distributions.biject_to knows, got {support!r}"
        ) from None
    if support is constraints.positive and isinstance(bijection, ComposeTransform):
        return bijection.parts[0]  # just exp: torch appends a needless 0 + 1 * x
    return bijection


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
