"""Checks, on a few tokens, that the sampled loss would train the same logits as the model."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchsamp.integrations._deferred import DeferredLogits, UnsupportedModelError, refuse
from torchsamp.integrations._forward import handler_of
from torchsamp.integrations._output_layer import LOGITS_BYPASS_PATCH, output_layer, redirected
from torchsamp.nn._all_classes._blocks import logits_of_few_rows

# The largest logit of each row. An untrained model's logits are too small to reveal a softcap.
_PEAKS = 0.3, 3.0, 30.0, 300.0, 3000.0


def check_logits(model: Any) -> None:
    """Refuse a model unless `DeferredLogits` reproduces its logits."""
    if any(hasattr(each, "device_mesh") for each in model.parameters()):
        refuse("it is sharded already, so it cannot be checked; patch it first")
    # A copy that shares the tensors, because some models reconfigure themselves for a short input.
    shared = {id(each): each for each in (*model.parameters(), *model.buffers(), handler_of(model))}
    model = copy.deepcopy(model, shared).eval()
    forward = partial(type(model).forward, model, return_dict=True)
    device = next(model.get_input_embeddings().parameters()).device
    tokens = torch.arange(len(_PEAKS), device=device)[None] % len(output_layer(model).weight)
    inputs = {"input_ids": tokens, "attention_mask": torch.ones_like(tokens), "labels": tokens}
    losses: list[DeferredLogits] = []

    def note_loss(logits: DeferredLogits, *args: Any, **kwargs: Any) -> Tensor:
        losses.append(logits)
        return logits.hidden.new_zeros(())

    def deferred(layer: nn.Linear, hidden: Tensor) -> DeferredLogits:
        return DeferredLogits(_amplified(layer, hidden), layer.weight, layer.bias, note_loss)

    def computed(layer: nn.Linear, hidden: Tensor) -> Tensor:
        return F.linear(_amplified(layer, hidden), layer.weight, layer.bias)

    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        with redirected(model, computed):
            own = forward(**inputs)
        with redirected(model, deferred):
            output = _refusing_errors(lambda: forward(**inputs))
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


def _amplified(layer: nn.Linear, hidden: Tensor) -> Tensor:
    """Random features in place of ``hidden``, whose rows give logits as large as `_PEAKS`."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(hidden.shape, generator=generator, device="cpu").to(layer.weight)
    peak = F.linear(noise, layer.weight).float().abs().amax(-1, keepdim=True)
    wanted = torch.tensor(_PEAKS, device=peak.device).repeat(peak.numel())[: peak.numel()]
    # Bounded, for float16 and for a layer that starts at zero.
    return (noise * (wanted.view_as(peak) / peak).clamp(max=1e4)).to(noise.dtype)


def _refusing_errors(call: Callable[[], Any]) -> Any:
    """Turn an error into a refusal: the call just worked on real logits, so the stand-in failed."""
    try:
        return call()
    except UnsupportedModelError:
        raise
    except (TypeError, AttributeError, RuntimeError) as error:
        refuse(f"it does something to its logits that cannot be followed ({error})")
