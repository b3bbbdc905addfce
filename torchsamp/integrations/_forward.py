"""Replaces one model's ``forward`` in a way that survives copying, pickling and trainers.

Hooks would not do: PEFT calls ``forward`` directly. Nor would a subclass, since transformers looks
a model up by its class.

Others wrap or replace ``forward`` too, and need not call ours. So a replacement can be laid over
theirs. Only the top layer calls the handler, and those below pass calls on.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import nn

# Takes the model, the forward that it replaces, and the call's arguments.
Handler = Callable[..., Any]

_HANDLER, _COVERED = "_torchsamp_patch", "_torchsamp_covered"


def handler_of(model: nn.Module) -> Any:
    return vars(model).get(_HANDLER)


def set_handler(model: nn.Module, handler: Handler) -> None:
    """Send the model's calls through ``handler``, before whatever else has replaced its forward."""
    own = vars(model)
    own[_HANDLER], own["_replicate_for_data_parallel"] = handler, partial(_replicate, model)
    if not isinstance(own.get("forward"), _Forward):
        covered = own.get(_COVERED, ())
        own[_COVERED] = *covered, own.get("forward")
        own["forward"] = _Forward(model, len(covered))


def remove_handler(model: nn.Module) -> None:
    """Restore the model's forward. A layer that someone has wrapped stays, and passes calls on."""
    own = vars(model)
    del own[_HANDLER]
    if isinstance(own.get("forward"), _Forward):
        covered = own[_COVERED][layer := own.pop("forward").layer]
        own[_COVERED] = own[_COVERED][:layer]
        if covered is not None:
            own["forward"] = covered
    if not own[_COVERED]:
        del own[_COVERED], own["_replicate_for_data_parallel"]


def _call(model: nn.Module, layer: int, /, *args: Any, **kwargs: Any) -> Any:
    handler, covered = handler_of(model), vars(model).get(_COVERED, ())
    forward = covered[layer] if layer < len(covered) else None
    forward = forward or partial(type(model).forward, model)
    if handler is None or layer < len(covered) - 1:
        return forward(*args, **kwargs)
    return handler(model, forward, *args, **kwargs)


class _Forward:
    """Imitates a bound method. A real one would be unpickled as the class's ``forward``."""

    def __init__(self, model: nn.Module, layer: int) -> None:
        self.__self__, self.layer = model, layer

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if args and args[0] is self.__self__:  # Accelerate binds it again when it unwraps a model
            args = args[1:]
        return _call(self.__self__, self.layer, *args, **kwargs)

    @property
    def __signature__(self) -> inspect.Signature:
        """The original signature, which Trainer and ``generate`` read."""
        model = self.__self__
        return inspect.signature(type(model).forward.__get__(model))

    @property
    def __func__(self) -> Callable[..., Any]:
        """What Accelerate wraps in autocast."""
        layer = self.layer

        def forward(model: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
            return _call(model, layer, *args, **kwargs)

        # Not functools.wraps: Accelerate follows __wrapped__ to unwrap, and would drop the patch.
        vars(forward)["__signature__"] = inspect.signature(type(self.__self__).forward)
        return forward


def _replicate(model: nn.Module) -> nn.Module:
    """Give an ``nn.DataParallel`` replica its own patch, so that it does not call ``model``."""
    replica = type(model)._replicate_for_data_parallel(model)
    vars(replica).update({"forward": _Forward(replica, 0), _COVERED: (None,)})
    return replica
