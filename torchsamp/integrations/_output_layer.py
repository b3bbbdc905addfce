"""Finds the linear layer that makes a model's logits, and redirects it for one call."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import Tensor, nn

from torchsamp.integrations._deferred import refuse


def output_layer(model: Any) -> nn.Linear:
    return _linears(model)[0]


@contextmanager
def redirected(model: Any, compute: Callable[[nn.Linear, Tensor], Any]) -> Iterator[None]:
    """Within the block, the output layer returns ``compute(layer, input)``.

    Looking it up on every call follows a model that was resized or given adapters after patching.
    """
    layers = {layer: vars(layer).get("forward") for layer in _linears(model)}
    for layer in layers:
        vars(layer)["forward"] = partial(compute, layer)
    try:
        yield
    finally:
        for layer, before in layers.items():
            del vars(layer)["forward"]
            if before is not None:
                vars(layer)["forward"] = before


def _linears(model: Any) -> list[nn.Linear]:
    """The layers with a row for each class. PEFT's wrappers hold several, and pick one to run."""
    head = model.get_output_embeddings()
    if head is None:
        refuse(f"a {type(model).__name__} has no output embeddings, so it is no language model")
    linears = [each for each in head.modules() if isinstance(each, nn.Linear)]
    if not linears or any(type(each).forward is not nn.Linear.forward for each in linears):
        kind = f"{type(head).__module__}.{type(head).__name__}"
        refuse(f"its output layer must be a plain nn.Linear, and is a {kind}")
    if linears[0].weight.is_meta:
        refuse("its output layer is on the meta device; load its weights first")
    return [each for each in linears if each.out_features == linears[0].out_features]
