"""Stage 4: the definition of a logit, which training, evaluation and serving all share.

In order: normalise, product, bias, margin, temperature, softcap. What comes before the softcap is
linear, so the temperature is applied to the queries and the bias, which are far smaller.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsamp.nn._fast._row_products import row_products, with_length
from torchsamp.nn._stages._forms import Route, uses_only
from torchsamp.nn._stages._products import product, tracked_product


class Classes(NamedTuple):
    """M classes, which may repeat."""

    vectors: Tensor  # (M, d)
    bias: Tensor | None  # (M,)


class LogitForm(NamedTuple):
    """The options that shape a logit."""

    normalize: bool = False
    temperature: Tensor | float = 1.0
    softcap: float | None = None
    angular_margin: float = 0.0
    cosine_margin: float = 0.0
    operands: torch.dtype | None = None  # of the large products; see `_products`
    route: Route | None = None  # None for the fastest that applies

    def logits(self, hidden: Tensor, classes: Classes, num_own: int = 0) -> "Logits":
        """The logits of ``classes``, which must be listed in the order that `Logits` describes."""
        queries, bias = self.prepare(hidden, classes.bias)
        return self.join(queries, Classes(classes.vectors, bias), num_own)

    def prepare(self, hidden: Tensor, bias: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The first half of `logits`, which need not be repeated for each block of classes."""
        if not self.has_temperature():
            return with_length(hidden) if self.normalize else hidden, bias
        scale = 1 / self.temperature
        queries = with_length(hidden, scale) if self.normalize else hidden * scale
        return queries, None if bias is None else bias.to(hidden.dtype) * scale

    def join(self, queries: Tensor, classes: Classes, num_own: int = 0) -> "Logits":
        """The second half, on what `prepare` returned."""
        vectors, bias = classes
        offset = queries.new_zeros(vectors.shape[0]) if bias is None else bias
        return Logits(
            queries, with_length(vectors) if self.normalize else vectors, offset, num_own, self
        )

    def finish(self, linear: Tensor, shift: Tensor | None) -> Tensor:
        """What follows the product and the bias. ``shift`` is the sampling correction."""
        capped = linear if self.softcap is None else self.softcap * (linear / self.softcap).tanh()
        return capped if shift is None else capped + shift

    def operands_for(self, queries: Tensor) -> torch.dtype | None:
        return None if queries.dtype == torch.float64 else self.operands

    def has_temperature(self) -> bool:
        return isinstance(self.temperature, Tensor) or self.temperature != 1

    def has_margin(self) -> bool:
        return self.angular_margin != 0 or self.cosine_margin != 0

    def margin(self, cosine: Tensor) -> Tensor:
        """What a target's ``cosine`` becomes: cos(theta + angular_margin) - cosine_margin."""
        angle = self.angular_margin
        # The floor keeps the gradient finite where a row points straight at its class.
        sine = (1 - cosine.square()).clamp(min=torch.finfo(cosine.dtype).eps ** 2).sqrt()
        turned = cosine * math.cos(angle) - sine * math.sin(angle)
        # Past pi the cosine would rise again, so ArcFace subtracts a constant there.
        turned = turned.where(cosine >= -math.cos(angle), cosine - angle * math.sin(angle))
        return turned - self.cosine_margin


class Logits(NamedTuple):
    """The logits of N rows, held as factors so that a later stage chooses how to multiply them.

    Each row has m classes of its own, its targets first, and all rows share k more. ``vectors``,
    ``offset`` and ``shift`` list the N m own classes row by row, then the shared ones, so that one
    gather fetches them and one gradient goes back.
    """

    queries: Tensor  # (N, d)
    vectors: Tensor  # (N m + k, d)
    offset: Tensor  # (N m + k,), added to the products
    num_own: int  # m
    form: LogitForm
    shift: Tensor | None = None  # (N m + k,), added last

    def minus(self, amounts: Tensor | float) -> "Logits":
        """With one amount, or one for each listed class, subtracted from the finished logits."""
        offset, shift = self.offset, self.shift
        if uses_only(self.form, "normalize", "temperature"):
            offset = offset - amounts
        else:
            shift = (torch.zeros_like(offset) if shift is None else shift) - amounts
        # Not `_replace`, which torch 2.9 cannot compile.
        return Logits(self.queries, self.vectors, offset, self.num_own, self.form, shift)

    def own(self, num_true: int) -> Tensor:
        """The (N, m) logits of each row's own classes."""
        return self.finish_own(self.linear_own(), num_true)

    def linear_own(self) -> Tensor:
        vectors, offset, _ = self.split()
        return row_products(self.queries, vectors) + offset

    def shared(self) -> Tensor:
        """The (N, k) logits of the shared classes."""
        return self.split()[2].finished()

    def finish_own(self, linear: Tensor, num_true: int) -> Tensor:
        """The own classes' logits, from their products plus offsets. Targets get the margin."""
        form, count = self.form, linear.numel()
        if num_true and form.has_margin():
            offset = self.offset[:count].view(linear.shape)[:, :num_true]
            cosine = (linear[:, :num_true] - offset) * form.temperature
            true = form.margin(cosine) / form.temperature + offset
            linear = torch.cat([true, linear[:, num_true:]], 1)
        shift = None if self.shift is None else self.shift[:count].view(linear.shape)
        return form.finish(linear, shift)

    def split(self) -> tuple[Tensor, Tensor, "SharedFactors"]:
        """The own classes' (N, m, d) vectors and (N, m) offsets, and the shared classes."""
        shape = self.queries.shape[0], self.num_own
        own_vectors, shared_vectors = split_listed(self.vectors, shape)
        own_offset, shared_offset = split_listed(self.offset, shape)
        shift = None if self.shift is None else self.shift[shape[0] * shape[1] :]
        shared = SharedFactors(self.queries, shared_vectors, shared_offset, self.form, shift)
        return own_vectors, own_offset, shared


class SharedFactors(NamedTuple):
    queries: Tensor  # (N, d)
    vectors: Tensor  # (k, d)
    offset: Tensor  # (k,)
    form: LogitForm
    shift: Tensor | None = None  # (k,)

    def linear(self, scale: float = 1, out: Tensor | None = None) -> Tensor:
        """``scale`` times the products plus offsets. With ``out`` it has no gradients."""
        factors = self.queries, self.vectors.t()
        operands = self.form.operands_for(self.queries)
        if operands is None:
            return torch.addmm(self.offset, *factors, beta=scale, alpha=scale, out=out)
        if out is None:
            products = tracked_product(*factors, operands)
        else:
            products = product(*factors, operands, out)
        offset = self.offset if scale == 1 else self.offset * scale
        return torch.add(offset, products, alpha=scale, out=out)

    def finished(self) -> Tensor:
        return self.form.finish(self.linear(), self.shift)


def split_listed(values: Tensor, own_shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """(N m + k, ...) values as views of shape (N, m, ...) and (k, ...)."""
    count = own_shape[0] * own_shape[1]
    if 0 < count == values.shape[0]:  # avoid a split, whose backward copies
        own, shared = values, values.detach()[:0]
    else:
        own, shared = values.split_with_sizes((count, values.shape[0] - count))
    return own.view(*own_shape, *values.shape[1:]), shared


def list_classes(true: Tensor, sampled: Tensor) -> Tensor:
    """Values for (N, T) own classes and for (k,) or (N, k) candidates, in the order of `Logits`."""
    if sampled.dim() == 1:
        return torch.cat([true.flatten(), sampled])
    return torch.cat([true, sampled], 1).flatten()
