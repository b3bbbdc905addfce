"""Makes a Hugging Face language model train on a sampled loss."""

import inspect
from collections.abc import Callable
from functools import partial
from types import MethodType
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchsamp._core.eager import eager
from torchsamp.integrations._deferred import DeferredLogits, refuse
from torchsamp.integrations._output_layer import output_layer, redirected
from torchsamp.integrations._probe import check_logits
from torchsamp.integrations._proposal import PredictionSampler
from torchsamp.nn import Candidates, SampledSoftmaxLoss, UniformSampler
from torchsamp.nn._stages._batch import NO_TARGET, Batch, make_batch
from torchsamp.nn._stages._vectors import Table

Model = TypeVar("Model", bound=nn.Module)

_OPTIONS = (
    "sampler",
    "sparse",
    "label_smoothing",
    "class_weight",
    "z_loss",
    "remove_accidental_hits",
)
_PATCH = "_torchsamp_patch"


def patch_transformers(model: Model, num_samples: int, **options: Any) -> Model:
    """Train a causal or masked language model on k sampled classes. Returns it, changed in place.

    In training mode, a call with ``labels`` returns the sampled loss and ``None`` for ``logits``.
    Every other call is the model's own, and so are its parameters and checkpoints. Calling this
    again replaces the settings, and `unpatch_transformers` undoes it.

    The model is run on a few tokens, and refused with a ``ValueError`` unless the logits that the
    loss would train are its own.

    Args:
        model: A ``PreTrainedModel``, or a wrapper of one such as PEFT's.
        num_samples: k, the number of negatives.
        **options: ``label_smoothing``, ``class_weight``, ``z_loss``, ``sparse``, ``sampler`` and
            ``remove_accidental_hits``, as in `torchsamp.nn.SampledSoftmaxLoss`. By default the
            negatives are drawn from the model's own predictions for a few rows of each batch.

    Example:
        >>> from transformers import GPT2Config, GPT2LMHeadModel
        >>> model = GPT2LMHeadModel(GPT2Config(n_embd=8, n_layer=1, n_head=1))
        >>> model = ts.integrations.patch_transformers(model, num_samples=256)
        >>> tokens = torch.randint(50_000, (2, 16))
        >>> model(tokens, labels=tokens).loss.backward()
    """
    inner = _language_model(model)
    for name in options.keys() - set(_OPTIONS):
        raise TypeError(
            f"patch_transformers takes the options {', '.join(_OPTIONS)}, and the model decides "
            f"the rest; got {name!r}"
        )
    patch = vars(inner).get(_PATCH) or _Patch(inner)
    loss = _Loss(num_samples, options, output_layer(inner).weight)
    check_logits(inner, partial(patch.own_forward, inner))
    patch.set_loss(inner, loss)
    if _PATCH not in vars(inner):
        vars(inner)[_PATCH] = patch
        inner.forward = _patched_forward(inner)
    return model


def unpatch_transformers(model: Model) -> Model:
    """Give a model that `patch_transformers` changed its own loss back, and return it."""
    inner = _language_model(model)
    patch = vars(inner).get(_PATCH)
    if patch is not None:
        patch.set_loss(inner, None)
        # If a trainer has wrapped the patched forward, that stays in place and passes calls on.
        if getattr(
            getattr(inner.forward, "__func__", None), "__module__", None
        ) == __name__ and not hasattr(inner.forward, "__wrapped__"):
            del vars(inner)[_PATCH], inner.forward
            if patch.wrapped is not None:
                inner.forward = patch.wrapped
    return model


class _Loss:
    """What takes the place of the model's ``cross_entropy``."""

    def __init__(self, num_samples: int, options: dict[str, Any], weight: Tensor) -> None:
        self._num_samples, self.options = num_samples, options
        self._head = self._make_head(weight)

    def __call__(
        self,
        logits: DeferredLogits,
        target: Tensor,
        *,
        num_items: Any,
        ignore_index: int = NO_TARGET,
        reduction: str = "mean",
        **others: Any,
    ) -> Tensor:
        for name, value in others.items():
            if isinstance(value, Tensor) or value:
                refuse(f"it passes {name} to cross_entropy")
        if logits.hidden.dim() != 2 or target.is_floating_point():
            refuse("it does not give cross_entropy one row of logits for each label")
        if self._head.weight.shape != logits.weight.shape:  # after resize_token_embeddings
            self._head = self._make_head(logits.weight)
        head, device = self._head, logits.weight.device
        table = logits.table()._replace(sparse=head.sparse)
        # In at least float32, like the model's own loss.
        hidden = logits.hidden.to(device, torch.promote_types(logits.dtype, torch.float32))
        target, head.ignore_index = target.to(device), ignore_index
        # A masked model takes a mean even when the trainer has counted the labels.
        divides = reduction == "mean" and num_items is not None
        reduction = "sum" if divides else reduction
        if self.options.get("sampler") is not None:
            loss = head._train_on(table, hidden, target, reduction)
        else:
            batch = make_batch(hidden, target, table.weight, head.num_classes, ignore_index)
            candidates = _draw(batch, table, head.num_samples)
            loss = head._sampled_loss(batch, table, candidates, reduction)
        return loss / torch.as_tensor(num_items, device=device) if divides else loss

    def _make_head(self, weight: Tensor) -> SampledSoftmaxLoss:
        """It holds the options. Its own weight is never used, and so takes no memory."""
        num_classes, width = weight.shape
        options = self.options | {
            "sampler": self.options.get("sampler") or UniformSampler(num_classes)
        }
        return SampledSoftmaxLoss(width, num_classes, self._num_samples, device="meta", **options)


@eager
def _draw(batch: Batch, table: Table, num_samples: int) -> Candidates:
    return PredictionSampler(batch, table)._sample_for(batch, num_samples, None)


class _Patch:
    """The state of a patched model. It refers to no module of it, so the model copies as ever."""

    def __init__(self, model: nn.Module) -> None:
        self.wrapped: Callable[..., Any] | None = vars(model).get("forward")
        self.loss: _Loss | None = None
        self._made_sparse = False

    def own_forward(self, model: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        return (self.wrapped or partial(type(model).forward, model))(*args, **kwargs)

    def set_loss(self, model: Any, loss: _Loss | None) -> None:
        # The sum of a sparse and a dense gradient is dense, so a tied embedding has to follow.
        embedding = model.get_input_embeddings()
        if self._made_sparse:
            embedding.sparse = self._made_sparse = False
        is_tied = (
            getattr(embedding, "weight", None) is output_layer(model).weight if loss else False
        )
        if loss and loss.options.get("sparse") and is_tied and not embedding.sparse:
            embedding.sparse = self._made_sparse = True
        self.loss = loss

    def sampled_forward(self, model: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        assert self.loss is not None
        loss = partial(self.loss, num_items=kwargs.get("num_items_in_batch"))
        with redirected(model, lambda layer, x: DeferredLogits(x, layer.weight, layer.bias, loss)):
            output = self.own_forward(model, *args, **kwargs)
        if isinstance(output, tuple):
            return tuple(None if isinstance(each, DeferredLogits) else each for each in output)
        return type(output)(
            **{
                key: None if isinstance(each, DeferredLogits) else each
                for key, each in output.items()
            }
        )


def _patched_forward(model: nn.Module) -> MethodType:
    signature = inspect.signature(type(model).forward)
    names = list(signature.parameters)[1:]
    position = names.index("labels") if "labels" in names else len(names)

    def forward(self: nn.Module, *args: Any, **kwargs: Any) -> Any:
        patch = vars(self).get(_PATCH) or _Patch(nn.Module())
        labels = args[position] if len(args) > position else kwargs.get("labels")
        if self.training and labels is not None and patch.loss is not None:
            return patch.sampled_forward(self, *args, **kwargs)
        return patch.own_forward(self, *args, **kwargs)

    # Trainer and generate read the signature. Not functools.wraps: Accelerate follows __wrapped__
    # when it unwraps a model, and would remove the patch.
    forward.__signature__ = signature  # type: ignore[attr-defined]
    return MethodType(forward, model)


def _language_model(model: Any) -> Any:
    from transformers import PreTrainedModel

    modules = model.modules() if isinstance(model, nn.Module) else ()
    for module in modules:
        if isinstance(module, PreTrainedModel):
            return module
    raise TypeError(f"model must be or hold a PreTrainedModel, got {type(model).__name__}")
