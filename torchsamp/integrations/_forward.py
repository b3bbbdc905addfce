"""Replaces one model's ``forward`` in a way that survives copying, pickling and trainers.

Hooks would not do: PEFT calls ``forward`` directly. Nor would a subclass, since transformers looks
a model up by its class.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import nn

# Takes the model, its own forward, and the call's arguments.
Handler = Callable[..., Any]

_STATE = "_torchsamp_patch"


def handler_of(model: nn.Module) -> Any:
    return vars(model).get(_STATE, (None, None))[0]


def set_handler(model: nn.Module, handler: Handler | None) -> None:
    """Send the model's calls through ``handler``. ``None`` restores the model's own forward."""
    own = vars(model)
    if _STATE in own:
        own[_STATE] = handler, own[_STATE][1]
    elif handler is not None:
        own[_STATE] = handler, own.get("forward")
        own.update(forward=_Forward(model), _replicate_for_data_parallel=partial(_replicate, model))
    # If a trainer has wrapped the replacement, that stays in place and passes calls on.
    if handler is None and isinstance(own.get("forward"), _Forward):
        wrapped = own.pop(_STATE)[1]
        del own["forward"], own["_replicate_for_data_parallel"]
        if wrapped is not None:
            own["forward"] = wrapped


def _call(model: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
    handler, wrapped = vars(model).get(_STATE, (None, None))
    forward = wrapped or partial(type(model).forward, model)
    return forward(*args, **kwargs) if handler is None else handler(model, forward, *args, **kwargs)


class _Forward:
    """Imitates a bound method. A real one would be unpickled as the class's ``forward``."""

    def __init__(self, model: nn.Module) -> None:
        self.__self__ = model

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if args and args[0] is self.__self__:  # Accelerate binds it again when it unwraps a model
            args = args[1:]
        return _call(self.__self__, *args, **kwargs)

    @property
    def __signature__(self) -> inspect.Signature:
        """The original signature, which Trainer and ``generate`` read."""
        model = self.__self__
        return inspect.signature(type(model).forward.__get__(model))

    @property
    def __func__(self) -> Callable[..., Any]:
        """What Accelerate wraps in autocast."""

        def forward(*args: Any, **kwargs: Any) -> Any:
            return _call(*args, **kwargs)

        # Not functools.wraps: Accelerate follows __wrapped__ to unwrap, and would drop the patch.
        vars(forward)["__signature__"] = inspect.signature(type(self.__self__).forward)
        return forward


def _replicate(model: nn.Module) -> nn.Module:
    """Give an ``nn.DataParallel`` replica its own patch, so that it does not call ``model``."""
    replica = type(model)._replicate_for_data_parallel(model)
    vars(replica)["forward"] = _Forward(replica)
    return replica
