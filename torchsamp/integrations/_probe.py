"""Checks, on a few tokens, that the sampled loss would train the same logits as the model."""

import copy
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchsamp.integrations._deferred import DeferredLogits, UnsupportedModelError, refuse
from torchsamp.integrations._forward import handler_of
from torchsamp.integrations._output_layer import LOGITS_BYPASS_PATCH, output_layer, redirected
from torchsamp.nn._all_classes._blocks import logits_of_few_rows

# The largest logit of each row. An untrained model's logits are too small to reveal a softcap.
_PEAKS = 0.3, 3.0, 30.0, 300.0, 3000.0
_CANNOT_RUN = "it cannot be run on a few tokens alone, to check its logits"
_CANNOT_FOLLOW = "it does something to its logits that cannot be followed"


def is_sharded(model: nn.Module) -> bool:
    return any(hasattr(each, "device_mesh") for each in model.parameters())


def check_model(model: Any) -> bool:
    """Whether the model shifts its labels. Refuses it unless `DeferredLogits` gives its logits."""
    if is_sharded(model):
        refuse("it is sharded already, so it cannot be checked; patch it first")
    with _refusing_errors(_CANNOT_RUN):
        model = _harmless_copy(model)
        inputs = _few_tokens(model)
    forward = partial(type(model).forward, model, **inputs, return_dict=True)
    losses: list[DeferredLogits] = []
    targets: list[Tensor] = []

    def note_loss(logits: DeferredLogits, target: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        losses.append(logits)
        targets.append(target)
        return logits.hidden.new_zeros(())

    def deferred(layer: nn.Linear, hidden: Tensor) -> DeferredLogits:
        return DeferredLogits.of_layer(layer, _amplified(layer, hidden), note_loss)

    def computed(layer: nn.Linear, hidden: Tensor) -> Tensor:
        return F.linear(_amplified(layer, hidden), layer.weight, layer.bias)

    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        with redirected(model, computed), _refusing_errors(_CANNOT_RUN):
            own = forward()
        # The call just worked on real logits, so an error here is the stand-in's.
        with redirected(model, deferred), _refusing_errors(_CANNOT_FOLLOW):
            output = forward()
    name = next((key for key, each in output.items() if isinstance(each, DeferredLogits)), None)
    if not losses or name is None:
        refuse(LOGITS_BYPASS_PATCH)
    logits, expected = output[name], own[name]
    table = logits.table()
    if any(each.table().form != table.form or each.bias is not logits.bias for each in losses):
        refuse("its loss is computed from other logits than it returns")
    hidden = logits.hidden.flatten(0, -2).float()
    ours, theirs = torch.cat(logits_of_few_rows(hidden, table), 1), expected.flatten(0, -2).float()
    # Wide enough for half precision and TF32, and far below what a missed cap or scale gives.
    if (
        ours.shape != theirs.shape
        or not ((ours - theirs).norm(dim=1) <= 0.02 * theirs.norm(dim=1)).all()
    ):
        refuse("its logits differ from those that the sampled loss would train")
    return targets[0].flatten().tolist() != inputs["labels"][0].tolist()


class _SharingTensors(TorchFunctionMode):
    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if function is Tensor.__deepcopy__:
            return args[0].detach()
        return function(*args, **kwargs or {})


def _harmless_copy(model: Any) -> Any:
    """A copy that shares the tensors, because some models reconfigure themselves for a short input.

    Quantised layers rewrite their weights when they first run, so the copy's return zeros. That
    loses nothing, since the check replaces the body's output with noise.
    """
    shared = {id(each): each for each in (*model.parameters(), *model.buffers(), handler_of(model))}
    with _SharingTensors():
        model = copy.deepcopy(model, shared).eval()
    for layer in model.modules():
        if isinstance(layer, nn.Linear) and nn.Parameter in type(layer.weight).__mro__[1:]:
            vars(layer)["forward"] = partial(_zeros, layer.out_features)
    return model


def _zeros(width: int, features: Tensor) -> Tensor:
    return features.new_zeros(*features.shape[:-1], width)


def _few_tokens(model: Any) -> dict[str, Any]:
    """The arguments of a call with labels. An encoder of sound or images is skipped."""
    from transformers.modeling_outputs import BaseModelOutput

    weight = output_layer(model).weight
    device = next(each.device for each in model.parameters() if not each.is_meta)
    tokens = torch.arange(len(_PEAKS), device=device)[None] % len(weight)
    names = inspect.signature(type(model).forward).parameters
    if "input_ids" in names or "encoder_outputs" not in names:
        return {"input_ids": tokens, "attention_mask": torch.ones_like(tokens), "labels": tokens}

    config = model.get_encoder().config
    width = config.output_hidden_size if getattr(config, "add_adapter", 0) else config.hidden_size
    encoded = BaseModelOutput(torch.zeros(1, len(_PEAKS), width, dtype=weight.dtype, device=device))
    encoded.attention_mask = None  # Moonshine's encoder returns one
    return {"encoder_outputs": encoded, "decoder_input_ids": tokens, "labels": tokens}


def _amplified(layer: nn.Linear, hidden: Tensor) -> Tensor:
    """Random features in place of ``hidden``, whose rows give logits as large as `_PEAKS`."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(hidden.shape, generator=generator, device="cpu").to(layer.weight)
    peak = F.linear(noise, layer.weight).float().abs().amax(-1, keepdim=True)
    wanted = torch.tensor(_PEAKS, device=peak.device).repeat(peak.numel())[: peak.numel()]
    # Bounded, for float16 and for a layer that starts at zero.
    return (noise * (wanted.view_as(peak) / peak).clamp(max=1e4)).to(noise.dtype)


@contextmanager
def _refusing_errors(reason: str) -> Iterator[None]:
    try:
        yield
    except UnsupportedModelError:
        raise
    except Exception as error:  # a model's code may raise anything
        refuse(f"{reason} ({type(error).__name__}: {error})")
