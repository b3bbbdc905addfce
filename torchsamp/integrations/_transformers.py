"""Makes a Hugging Face language model train on a sampled loss."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeVar

from torch import Tensor, nn

from torchsamp.integrations._deferred import DeferredLogits, refuse
from torchsamp.integrations._forward import handler_of, set_handler
from torchsamp.integrations._model_loss import ModelLoss
from torchsamp.integrations._output_layer import LOGITS_BYPASS_PATCH, output_layer, redirected
from torchsamp.integrations._probe import check_logits

Model = TypeVar("Model", bound=nn.Module)

_OPTIONS = (
    "max_samples",
    "exact",
    "sampler",
    "sparse",
    "label_smoothing",
    "class_weight",
    "z_loss",
    "remove_accidental_hits",
)


def patch_transformers(model: Model, num_samples: int | Literal["auto"], **options: Any) -> Model:
    """Train a causal or masked language model on k sampled classes. Returns it, changed in place.

    In training mode, a call with ``labels`` returns the sampled loss and ``None`` for ``logits``.
    Every other call is unchanged, as are the model's parameters and checkpoints. Calling this
    again replaces the settings, and `unpatch_transformers` undoes it.

    The model is run on a few tokens, and refused with a ``ValueError`` unless the loss can
    reproduce its logits.

    Args:
        model: A ``PreTrainedModel``, or a wrapper of one such as PEFT's.
        num_samples: k, the number of negatives, or ``"auto"`` for as many as each batch needs.
        **options: ``max_samples``, ``exact``, ``label_smoothing``, ``class_weight``, ``z_loss``,
            ``sparse``, ``sampler`` and ``remove_accidental_hits``, as in
            `torchsamp.nn.SampledSoftmaxLoss`. By default the negatives are drawn from the model's
            own predictions for a few rows of each batch.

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
    weight = output_layer(inner).weight
    loss = ModelLoss(num_samples, options, weight)
    check_logits(inner)
    unpatch_transformers(inner)
    # The sum of a sparse and a dense gradient is dense, so tied embeddings must be sparse too.
    tied = [
        each
        for each in inner.modules()
        if isinstance(each, nn.Embedding) and each.weight is weight and not each.sparse
    ]
    made_sparse = tied if options.get("sparse") else []
    for embedding in made_sparse:
        embedding.sparse = True
    names = [*inspect.signature(type(inner).forward).parameters, "labels"]
    set_handler(inner, _Patch(loss, names.index("labels") - 1, made_sparse))
    return model


def unpatch_transformers(model: Model) -> Model:
    """Give a model that `patch_transformers` changed its own loss back, and return it."""
    inner = _language_model(model)
    if (patch := handler_of(inner)) is not None:
        for embedding in patch.made_sparse:
            embedding.sparse = False
        set_handler(inner, None)
    return model


@dataclass
class _Patch:
    loss: ModelLoss
    labels_position: int
    made_sparse: list[nn.Embedding]

    def __call__(
        self, model: nn.Module, forward: Callable[..., Any], /, *args: Any, **kwargs: Any
    ) -> Any:
        by_position = len(args) > self.labels_position
        labels = args[self.labels_position] if by_position else kwargs.get("labels")
        if not model.training or labels is None:
            return forward(*args, **kwargs)
        loss = partial(self.loss, model=model, num_items=kwargs.get("num_items_in_batch"))

        def defer(layer: nn.Linear, hidden: Tensor) -> DeferredLogits:
            return DeferredLogits(hidden, layer.weight, layer.bias, loss)

        with redirected(model, defer):
            output = forward(*args, **kwargs)
        values = output if isinstance(output, tuple) else output.values()
        if not any(isinstance(each, DeferredLogits) for each in values):
            refuse(LOGITS_BYPASS_PATCH)
        kept = [None if isinstance(each, DeferredLogits) else each for each in values]
        if isinstance(output, tuple):
            return tuple(kept)
        return type(output)(**dict(zip(output, kept, strict=True)))


def _language_model(model: Any) -> Any:
    from transformers import PreTrainedModel

    modules = model.modules() if isinstance(model, nn.Module) else ()
    for module in modules:
        if isinstance(module, PreTrainedModel):
            return module
    raise TypeError(f"model must be or hold a PreTrainedModel, got {type(model).__name__}")
