"""Stands in for a model's logits, and records the operations on them instead of running them.

Between its output layer and ``cross_entropy`` a model scales, caps, casts and reshapes. Following
those steps needs no knowledge of the architecture, and leaves label shifting and auxiliary losses
to the model's own code. Any other step is refused, so nothing is silently left out.
"""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchsamp.nn._stages._logits import LogitForm
from torchsamp.nn._stages._products import operand_dtype
from torchsamp.nn._stages._vectors import Table

IGNORED = -100  # the label that transformers and its trainers skip


class UnsupportedModelError(ValueError):
    """The model's loss is not one that can be sampled."""


def refuse(what: str) -> NoReturn:
    raise UnsupportedModelError(f"patch_transformers cannot sample this model's loss: {what}")


class Layer:
    """The output layer's parameters at one call, and the dtype that autocast then asked for.

    It is no dataclass or tuple. FSDP2 hooks each tensor that it finds in those, and a hook on a
    parameter would never be freed.
    """

    def __init__(self, weight: Tensor, bias: Tensor | None, operands: torch.dtype | None) -> None:
        self.weight, self.bias, self.operands = weight, bias, operands


@dataclass(frozen=True, eq=False)
class DeferredLogits:
    """``inner * (hidden @ weight.T + bias)``, and then ``outer * tanh`` of that if it is set."""

    hidden: Tensor
    layer: Layer
    loss: Callable[..., Tensor]  # takes the place of cross_entropy
    inner: float = 1.0
    outer: float | None = None

    @classmethod
    def of_layer(
        cls, layer: nn.Linear, hidden: Tensor, loss: Callable[..., Tensor]
    ) -> "DeferredLogits":
        operands = operand_dtype(layer.weight, layer.training)
        return cls(hidden, Layer(layer.weight, layer.bias, operands), loss)

    @property
    def weight(self) -> Tensor:
        return self.layer.weight

    @property
    def bias(self) -> Tensor | None:
        return self.layer.bias

    def table(self) -> Table:
        if self.inner <= 0 or (self.outer is not None and self.outer <= 0):
            refuse("it multiplies its logits by a number that is not positive")
        temperature = 1 / (self.inner * (self.outer or 1))
        temperature = 1.0 if abs(temperature - 1) < 1e-12 else temperature  # c / c may round
        form = LogitForm(False, temperature, self.outer, operands=self.layer.operands)
        return Table(self.weight, self.bias, form=form)

    @property
    def shape(self) -> torch.Size:
        return torch.Size([*self.hidden.shape[:-1], len(self.weight)])

    def size(self, dim: int | None = None) -> Any:
        return self.shape if dim is None else self.shape[dim]

    def __mul__(self, factor: Any) -> "DeferredLogits":
        if not isinstance(factor, numbers.Real):
            refuse(f"it multiplies its logits by a {type(factor).__name__}, and not by a number")
        if self.outer is None:
            return replace(self, inner=self.inner * float(factor))
        return replace(self, outer=self.outer * float(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "DeferredLogits":
        return self * (1 / divisor)

    def __add__(self, bias: Any) -> "DeferredLogits":
        if isinstance(bias, DeferredLogits):
            refuse(
                "its output layer adds up several products, as under LoRA. Take the layer out of "
                "target_modules, and name it in modules_to_save if it should train"
            )
        is_bias = isinstance(bias, Tensor) and bias.shape[-1:] == (bias.numel(),) == self.shape[-1:]
        if not is_bias or self.inner != 1 or self.outer is not None:
            refuse("it adds something other than a bias to its logits")
        bias = bias.flatten() if self.bias is None else self.bias + bias.flatten()
        return replace(self, layer=Layer(self.weight, bias, self.layer.operands))

    __radd__ = __add__

    def tanh(self) -> "DeferredLogits":
        if self.outer is not None:
            refuse("it caps its logits twice")
        return replace(self, outer=1.0)

    def view(self, *shape: Any) -> "DeferredLogits":
        *leading, last = shape[0] if isinstance(shape[0], (tuple, list)) else shape
        if last != len(self.weight):
            refuse(f"it reshapes its {len(self.weight)} logits into rows of {last}")
        return replace(self, hidden=self.hidden.reshape(*leading, self.hidden.shape[-1]))

    reshape = view

    def __getitem__(self, index: Any) -> "DeferredLogits":
        parts = index if isinstance(index, tuple) else (index,)
        axes = sum(
            each.dim() if getattr(each, "dtype", None) == torch.bool else 1 for each in parts
        )
        reaches_classes = axes >= self.hidden.dim() or any(each is ... for each in parts)
        if reaches_classes and not (isinstance(parts[-1], slice) and parts[-1] == slice(None)):
            refuse("it selects among the classes of its logits")
        return replace(self, hidden=self.hidden[index])

    def __getattr__(self, name: str) -> Any:
        if name in ("device", "dtype", "ndim", "dim"):
            return getattr(self.hidden, name)
        if name in ("float", "to", "type_as", "contiguous"):  # the loss picks its own precision
            return lambda *args, **kwargs: self
        if callable(getattr(Tensor, name, None)) and not name.startswith("_"):
            return lambda *args, **kwargs: refuse(f"it applies {name} to its logits")
        raise AttributeError(name)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if function is F.cross_entropy:
            return args[0].loss(*args, **kwargs or {})
        if function is torch.tanh:
            return args[0].tanh()
        refuse(f"it applies {getattr(function, '__name__', function)} to its logits")
