"""Stage 3: fetch the vectors and biases of some classes, in the dtype to compute in."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsamp._core.arguments.precision import is_half
from torchsamp._core.quirks.eager import eager, is_traced
from torchsamp.nn._stages._forms import uses_only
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

    def all_and_gathered(self, ids: Tensor, dtype: torch.dtype) -> tuple[Classes, Classes]:
        """All classes, and those in ``ids``, for a loss that gives every class a gradient."""
        weight, rows = _whole_and_rows(self.weight, ids, dtype, self.sparse)
        if self.bias is None:
            return Classes(weight, None), Classes(rows, None)
        bias, biases = _whole_and_rows(self.bias, ids, dtype, self.sparse)
        return Classes(weight, bias), Classes(rows, biases)

    def restricted(self, ids: Tensor, dtype: torch.dtype) -> "Table":
        """A table of just those classes."""
        return Table(*self.gather(ids, dtype), form=self.form)

    def block(self, classes: slice, dtype: torch.dtype) -> Classes:
        """A run of consecutive classes."""
        bias = None if self.bias is None else self.bias[classes].to(dtype)
        return Classes(self.weight[classes].to(dtype), bias)

    def block_to_multiply(self, classes: slice, queries: Tensor) -> Classes:
        """`block`, without widening vectors that a product would only narrow again."""
        is_narrow = self.form.operands_for(queries) == self.weight.dtype
        if not (is_narrow and uses_only(self.form, "temperature", "softcap")):
            return self.block(classes, queries.dtype)
        bias = None if self.bias is None else self.bias[classes].to(queries.dtype)
        return Classes(self.weight[classes], bias)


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
    first = order.index_select(0, torch.searchsorted(sorted_ids, ids.contiguous()))
    return Classes(vectors.index_select(0, first), None if bias is None else bias.gather(0, first))


_gather_eagerly = eager(_gather)  # the compiler cannot return sparse gradients


def _learns_in_half(parameter: Tensor | None) -> bool:
    return parameter is not None and parameter.requires_grad and is_half(parameter)


def _whole_and_rows(values: Tensor, ids: Tensor, dtype: torch.dtype, sparse: bool) -> Any:
    if is_traced():
        return (whole := values.to(dtype)), whole[ids]
    return _WholeAndRows.apply(values, ids, dtype, sparse)


class _WholeAndRows(torch.autograd.Function):
    """Adds the rows' gradient to the table's in place. Autograd would allocate a second table."""

    @staticmethod
    def forward(
        ctx: Any, values: Tensor, ids: Tensor, dtype: torch.dtype, sparse: bool
    ) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(ids.clone())
        ctx.dtype, ctx.sparse = values.dtype, sparse
        whole = values.detach().to(dtype)
        return whole, whole.index_select(0, ids)

    @staticmethod
    def backward(ctx: Any, whole: Tensor, rows: Tensor) -> tuple[Tensor | None, ...]:
        add = Tensor.index_add if torch.is_grad_enabled() else Tensor.index_add_
        grad = add(whole, 0, ctx.saved_tensors[0], rows).to(ctx.dtype)
        if ctx.sparse:  # as sparse optimisers and DistributedDataParallel expect on every step
            every = torch.arange(len(grad), device=grad.device).unsqueeze(0)
            grad = torch.sparse_coo_tensor(
                every, grad, grad.shape, is_coalesced=True, check_invariants=False
            )
        return grad, None, None, None
