"""Reuses a forward pass's candidates when activation checkpointing runs that pass again.

Checkpointing rewinds the global random state, but not an explicit generator or a sampler that has
learned in the meantime. Drawing again would return the gradient of a loss nobody computed.
"""

import math
import warnings
import weakref
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.quirks import private
from torchsamp._core.quirks.eager import R
from torchsamp.nn._stages._batch import NO_TARGET

_MAX_PENDING = 1024
_TOLERANCE = 0.05  # a recomputation need not be bit for bit, least of all in half precision
_ADVICE = "Draw outside the checkpointed function and pass candidates=."


def is_rewound(generator: torch.Generator | None) -> bool:
    """Whether checkpointing rewinds this stream, so that a replay has to advance it again."""
    defaults = (None, torch.default_generator, *torch.cuda.default_generators)
    return any(generator is default for default in defaults)


def _mark_ignored(target: Tensor, kept: Tensor | None) -> Tensor:
    return target.clone() if kept is None else target.where(kept, NO_TARGET)


def _fingerprint(hidden: Tensor) -> Tensor:
    """One number for each row, enough to tell calls with the same targets apart."""
    probe = torch.linspace(1, 2, hidden.shape[-1], dtype=torch.float32, device=hidden.device)
    return (hidden.detach().float() * probe).sum(-1).nan_to_num(0, 0, 0)


@dataclass
class _Draw:
    target: Tensor
    fingerprint: Tensor
    result: Any
    hook: Callable[[], Any] | None  # a weak reference that lives as long as the call's graph
    with_grad: bool | None  # None if the first run's grad mode says nothing of the second's
    replayed: bool = False

    def is_pending(self) -> bool:
        return not self.replayed if self.hook is None else self.hook() is not None


class ReplayLog:
    """The draws of checkpointed calls, kept for as long as they may be needed."""

    def __init__(self) -> None:
        self._draws: deque[_Draw] = deque(maxlen=_MAX_PENDING)

    def __reduce__(self) -> tuple[Any, ...]:
        return ReplayLog, ()  # a copy of a module has no graphs pending

    def once(
        self,
        draw: Callable[[], R],
        hidden: Tensor,
        target: Tensor,
        kept: Tensor | None,
        on_replay: Callable[[R], Any] | None = None,
    ) -> R:
        """``draw()``, unless this call repeats one with the same ``hidden`` and ``target``.

        A repeat gets the first call's result, and passes it to ``on_replay``. That should advance
        the random stream as the draw did, so that later dropout gets the same numbers.
        """
        if not private.CAN_SEE_CHECKPOINTING:
            problem = f"torch {torch.__version__} hides activation checkpointing from torchsamp"
            warnings.warn(f"{problem}. If you use it: {_ADVICE}", RuntimeWarning, stacklevel=1)
            return draw()
        if type(private.dispatch_mode()).__module__ == "torch.utils.checkpoint":
            # Selective checkpointing expects the same operations in both runs, so hide these.
            with private.without_dispatch_mode():
                return self.once(draw, hidden, target, kept, on_replay)
        # torch's FSDP and ModuleTracker also take a running backward pass to mean a repeat.
        if private.graph_task_id() == -1:
            result = draw()
            self._record(hidden, target, kept, result)
            return result
        result = self._replay(hidden, _mark_ignored(target, kept))
        if on_replay is not None:
            on_replay(result)
        return result

    def _record(self, hidden: Tensor, target: Tensor, kept: Tensor | None, result: Any) -> None:
        if self._draws:
            self._draws = deque(filter(_Draw.is_pending, self._draws), maxlen=_MAX_PENDING)
        if torch.is_inference_mode_enabled():
            return
        hook = with_grad = None
        # Reentrant checkpointing first runs in an autograd.Function, which turns forward mode off.
        if private.is_forward_mode_enabled():
            # Non-reentrant checkpointing runs under saved-tensor hooks.
            hooks = private.saved_tensor_hooks(False)
            if hooks is None or not isinstance(hooks[1], FunctionType):
                return
            hook, with_grad = weakref.ref(hooks[1]), torch.is_grad_enabled()
        inputs = _mark_ignored(target, kept), _fingerprint(hidden)
        self._draws.append(_Draw(*inputs, result, hook, with_grad))

    def _replay(self, hidden: Tensor, target: Tensor) -> Any:
        fingerprint = _fingerprint(hidden)
        allowed = _TOLERANCE * fingerprint.norm()
        draws = [
            draw
            for draw in self._draws
            if draw.fingerprint.shape == fingerprint.shape
            and draw.target.shape == target.shape
            and draw.with_grad in (None, torch.is_grad_enabled())
        ]
        gaps = [
            draw.fingerprint.dist(fingerprint).where((draw.target == target).all(), math.inf)
            for draw in draws
        ]
        lost = f"a sampled loss is recomputed in backward, but no call had its inputs. {_ADVICE}"
        best = 0
        if len(draws) == 1 and not target.is_cpu:  # the usual case needs no host sync
            private.assert_async(gaps[0] <= allowed, lost)
        else:
            *values, limit = torch.stack([*gaps, allowed]).tolist()
            nearest = min(values, default=math.inf)
            if nearest > limit:
                raise RuntimeError(lost)
            # Calls that have no target at all have no gradient either, whichever draw they get.
            if values.count(nearest) > 1 and (target != NO_TARGET).any():
                raise RuntimeError(
                    f"checkpointed calls of a sampled loss have equal inputs, so backward cannot "
                    f"tell their candidates apart. {_ADVICE}"
                )
            best = values.index(nearest)
        draws[best].replayed = True
        return draws[best].result
