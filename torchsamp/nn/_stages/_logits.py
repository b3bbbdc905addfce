"""Stage 4: the definition of a logit, which training, evaluation and serving all share."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp.nn._stages._row_products import row_products
from torchsamp.nn._stages._vectors import Classes


class Logits(NamedTuple):
    """The logits of N rows, held as factors so that a later stage chooses how to multiply them.

    Each row has m classes of its own, its targets first, and all rows share k more. ``vectors``
    and ``offset`` list the N m own classes row by row, then the shared ones, so that one gather
    fetches them and one gradient goes back.
    """

    queries: Tensor  # (N, d)
    vectors: Tensor  # (N m + k, d)
    offset: Tensor  # (N m + k,)
    num_own: int  # m

    def minus(self, amounts: Tensor | float) -> "Logits":
        """With one amount, or one for each listed class, subtracted from the finished logits."""
        # Not `_replace`, which torch 2.9 cannot compile.
        return Logits(self.queries, self.vectors, self.offset - amounts, self.num_own)

    def split(self) -> tuple["OwnLogits", "SharedLogits"]:
        shape = self.queries.shape[0], self.num_own
        own_vectors, shared_vectors = split_listed(self.vectors, shape)
        own_offset, shared_offset = split_listed(self.offset, shape)
        return (
            OwnLogits(self.queries, own_vectors, own_offset),
            SharedLogits(self.queries, shared_vectors, shared_offset),
        )


class OwnLogits(NamedTuple):
    queries: Tensor  # (N, d)
    vectors: Tensor  # (N, m, d)
    offset: Tensor  # (N, m)

    def compute(self) -> Tensor:
        """(N, m)."""
        return row_products(self.queries, self.vectors) + self.offset


class SharedLogits(NamedTuple):
    queries: Tensor  # (N, d)
    vectors: Tensor  # (k, d)
    offset: Tensor  # (k,)

    def compute(self, scale: float = 1, out: Tensor | None = None) -> Tensor:
        """(N, k), times ``scale``."""
        factors = self.offset, self.queries, self.vectors.t()
        return torch.addmm(*factors, beta=scale, alpha=scale, out=out)


def define_logits(hidden: Tensor, classes: Classes, num_own: int = 0) -> Logits:
    """``hidden . vector + bias``, for classes listed as `Logits` describes."""
    vectors, bias = classes
    offset = vectors.new_zeros(vectors.shape[0]) if bias is None else bias
    return Logits(hidden, vectors, offset, num_own)


def split_listed(values: Tensor, own_shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """(N m + k, ...) values as views of shape (N, m, ...) and (k, ...)."""
    count = own_shape[0] * own_shape[1]
    if 0 < count == values.shape[0]:  # the gradient of a split is a copy
        own, shared = values, values.detach()[:0]
    else:
        own, shared = values.split_with_sizes((count, values.shape[0] - count))
    return own.view(*own_shape, *values.shape[1:]), shared


def list_classes(true: Tensor, sampled: Tensor) -> Tensor:
    """Values for (N, T) targets and for (k,) or (N, k) candidates, in the order of `Logits`."""
    if sampled.dim() == 1:
        return torch.cat([true.flatten(), sampled])
    return torch.cat([true, sampled], 1).flatten()
