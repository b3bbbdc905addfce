"""Makes a Hugging Face language model train on a sampled loss."""

import inspect
from functools import partial
from typing import Any, Literal, TypeVar

from torch import nn

from torchsamp.integrations import _trl
from torchsamp.integrations._forward import handler_of, remove_handler, set_handler
from torchsamp.integrations._model_loss import ModelLoss
from torchsamp.integrations._output_layer import output_layer
from torchsamp.integrations._patch import Patch
from torchsamp.integrations._probe import check_model, is_sharded

Model = TypeVar("Model", bound=nn.Module)

_OPTIONS = (
    "max_samples",
    "exact",
    "exact_rows",
    "sampler",
    "sparse",
    "label_smoothing",
    "class_weight",
    "z_loss",
    "remove_accidental_hits",
)


def patch_transformers(model: Model, num_samples: int | Literal["auto"], **options: Any) -> Model:
    """Train a language model on k sampled classes. Returns the model, changed in place.

    In training mode, a call with ``labels`` returns the sampled loss and ``None`` for ``logits``.
    Every other call is unchanged, as are the model's parameters and checkpoints. Calling this
    again replaces the settings, and `unpatch_transformers` undoes it. If the model is then trained
    without the sampled loss, it warns once. With a trainer, prefer `patch_trainer`.

    The model is run on a few tokens, and refused with a ``ValueError`` unless the loss can
    reproduce its logits.

    Args:
        model: A ``PreTrainedModel``, or a wrapper of one such as PEFT's.
        num_samples: k, the number of negatives, or ``"auto"`` for as many as each batch needs.
        **options: ``max_samples``, ``exact``, ``exact_rows``, ``label_smoothing``,
            ``class_weight``, ``z_loss``, ``sparse``, ``sampler`` and ``remove_accidental_hits``, as
            in `torchsamp.nn.SampledSoftmaxLoss`. By default the negatives are drawn from the
            model's own predictions for a few rows of each batch, and an output layer that trains
            with dense gradients has exact rows.

    Example:
        >>> from transformers import GPT2Config, GPT2LMHeadModel
        >>> model = GPT2LMHeadModel(GPT2Config(n_embd=8, n_layer=1, n_head=1))
        >>> model = ts.integrations.patch_transformers(model, num_samples=256)
        >>> tokens = torch.randint(50_000, (2, 16))
        >>> model(tokens, labels=tokens).loss.backward()
    """
    inner = language_model(model)
    for name in options.keys() - set(_OPTIONS):
        raise TypeError(
            f"patch_transformers takes the options {', '.join(_OPTIONS)}, and the model decides "
            f"the rest; got {name!r}"
        )
    weight = output_layer(inner).weight
    loss = ModelLoss(num_samples, options, weight)
    shifts = shifts_labels(inner)
    patch = handler_of(inner) or Patch(inner, loss, shifts)
    patch.loss = loss
    _make_dense(patch)
    # The sum of a sparse and a dense gradient is dense, so tied embeddings must be sparse too.
    tied = [
        each
        for each in inner.modules()
        if isinstance(each, nn.Embedding) and each.weight is weight and not each.sparse
    ]
    patch.made_sparse = tied if options.get("sparse") else []
    for embedding in patch.made_sparse:
        embedding.sparse = True
    patch.has_liger_forward |= "skip_logits" in inspect.signature(inner.forward).parameters
    set_handler(inner, patch)
    vars(inner)["add_model_tags"] = partial(_add_model_tags, inner)
    return model


def unpatch_transformers(model: Model) -> Model:
    """Give a model that `patch_transformers` changed its own loss back, and return it."""
    inner = language_model(model)
    if (patch := handler_of(inner)) is not None:
        _make_dense(patch)
        patch.watch.remove()
        remove_handler(inner)
        del vars(inner)["add_model_tags"]
    return model


def shifts_labels(model: nn.Module) -> bool:
    """`check_model`, unless the model was checked before it was sharded."""
    patch = handler_of(model)
    return patch.shifts_labels if patch and is_sharded(model) else check_model(model)


def _make_dense(patch: Patch) -> None:
    for embedding in patch.made_sparse:
        embedding.sparse = False


def _add_model_tags(model: Any, tags: Any) -> None:
    """Each TRL trainer tags its model just after it has laid a forward of its own over ours."""
    type(model).add_model_tags(model, tags)
    if not isinstance(tags, str) and "trl" in tags:
        patch = handler_of(model)
        patch.is_under_sft = _trl.is_sft(tags)
        set_handler(model, patch)


def language_model(model: Any) -> Any:
    """The ``PreTrainedModel`` that ``model`` is or wraps."""
    from transformers import PreTrainedModel

    modules = model.modules() if isinstance(model, nn.Module) else ()
    for module in modules:
        if isinstance(module, PreTrainedModel):
            return module
    raise TypeError(f"model must be or hold a PreTrainedModel, got {type(model).__name__}")
