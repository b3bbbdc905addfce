"""Stage 3: fetch the vectors and biases of some classes, in the dtype to compute in."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsamp._core.eager import eager
from torchsamp._core.precision import is_half
from torchsamp.nn._stages._logits import Classes, LogitForm


class Table(NamedTuple):
    """The parameters of all classes, or of one rank's slice, and how they make a logit."""

    weight: Tensor
    bias: Tensor | None
    sparse: bool = False
    form: LogitForm = LogitForm()

    def gather(self, ids: Tensor, dtype: torch.dtype) -> Classes:
        """The classes in the vector ``ids``."""
        return (_gather_eagerly if self.sparse else _gather)(self, ids, dtype)

    def restricted(self, ids: Tensor, dtype: torch.dtype) -> "Table":
        """A table of just those classes."""
        return Table(*self.gather(ids, dtype), form=self.form)

    def block(self, classes: slice, dtype: torch.dtype) -> Classes:
        """A run of consecutive classes."""
        bias = None if self.bias is None else self.bias[classes].to(dtype)
        return Classes(self.weight[classes].to(dtype), bias)


def _gather(table: Table, ids: Tensor, dtype: torch.dtype) -> Classes:
    vectors = F.embedding(ids, table.weight, sparse=table.sparse).to(dtype)
    bias = table.bias
    if bias is not None:
        bias = bias.gather(0, ids, sparse_grad=table.sparse).to(dtype)
    if not (_learns_in_half(table.weight) or _learns_in_half(table.bias)):
        return Classes(vectors, bias)
    # Half precision would lose most of a repeated row's many small gradients. Reading every copy
    # from the first one makes backward add them there, in `dtype`, and round once.
    sorted_ids, order = ids.sort()
    first = order.index_select(0, torch.searchsorted(sorted_ids, ids))
    return Classes(vectors.index_select(0, first), None if bias is None else bias.gather(0, first))


_gather_eagerly = eager(_gather)  # the compiler cannot return sparse gradients


def _learns_in_half(parameter: Tensor | None) -> bool:
    return parameter is not None and parameter.requires_grad and is_half(parameter)
