"""Finds the linear layer that makes a model's logits, and redirects it for one call."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn

from torchsamp._core.quirks.eager import eager
from torchsamp.integrations._deferred import refuse

LOGITS_BYPASS_PATCH = (
    "its logits bypass nn.Linear or cross_entropy, as with PEFT's trainable_token_indices"
)


def output_layer(model: Any) -> nn.Linear:
    return _linears(model)[0]


@contextmanager
def redirected(model: Any, compute: Callable[[nn.Linear, Tensor], Any]) -> Iterator[None]:
    """Within the block, the output layer returns ``compute(layer, input)``.

    The layer is looked up on every call, since a model may be resized or given adapters later.
    """
    # Accelerate's hooks, which move the input to the layer's device, keep its forward elsewhere.
    slots = [
        (layer, "_old_forward" if "_old_forward" in vars(layer) else "forward")
        for layer in _linears(model)
    ]
    before = [vars(layer).get(name) for layer, name in slots]
    for layer, name in slots:
        vars(layer)[name] = _bound(compute, layer)
    try:
        yield
    finally:
        for (layer, name), forward in zip(slots, before, strict=True):
            del vars(layer)[name]
            if forward is not None:
                vars(layer)[name] = forward


def _bound(compute: Callable[[nn.Linear, Tensor], Any], layer: nn.Linear) -> Callable[..., Any]:
    # The compiler knows a function by its code. It would compile again for each new `partial`.
    return lambda hidden: compute(layer, hidden)


def _is_plain(layer: nn.Linear) -> bool:
    forward = vars(layer).get("_old_forward", layer.forward)
    return getattr(forward, "__func__", None) is nn.Linear.forward


@eager
def _linears(model: Any) -> list[nn.Linear]:
    """The layers with a row for each class. PEFT's wrappers hold several, and pick one to run."""
    head = model.get_output_embeddings()
    if head is None:
        refuse(f"a {type(model).__name__} has no output embeddings, so its logits cannot be found")
    linears = [each for each in head.modules() if isinstance(each, nn.Linear)]
    if not linears or not all(map(_is_plain, linears)):
        kind = f"{type(head).__module__}.{type(head).__name__}"
        refuse(
            f"its output layer must be a plain nn.Linear, and is a {kind} or has another forward"
        )
    if linears[0].weight.is_meta:
        refuse("its output layer is on the meta device; load its weights first")
    return [each for each in linears if len(each.weight) == len(linears[0].weight)]
