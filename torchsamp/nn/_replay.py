"""Gives a forward pass that activation checkpointing runs again the candidates of its first run.

Checkpointing rewinds the global random state, but not an explicit generator or a sampler that has
learned in the meantime. Drawing again would return the gradient of a loss nobody computed.
"""

from collections import deque
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsamp.nn._candidates import Candidates

_MAX_PENDING = 1024


def _backward_pass() -> int:
    """Id of the running backward pass, or -1. torch's FSDP and ModuleTracker use this test too."""
    return torch._C._current_graph_task_id()


def is_recomputing() -> bool:
    return _backward_pass() != -1


def _may_be_recomputed() -> bool:
    """Re-entrant checkpointing first runs without gradients; the other kind under hooks."""
    if not torch.is_grad_enabled():
        # Forward-mode gradients are off too inside an autograd.Function, but not under no_grad.
        return not torch._C._is_fwd_grad_enabled() and not torch.is_inference_mode_enabled()
    return torch._C._autograd._top_saved_tensors_default_hooks(False) is not None


def _fingerprint(hidden: Tensor) -> Tensor:
    """One number for each row, enough to tell calls with the same targets apart."""
    return hidden.detach().abs().sum(-1, dtype=torch.float32).nan_to_num()


@dataclass
class _Draw:
    target: Tensor
    fingerprint: Tensor
    candidates: Candidates
    replayed_in: int | None = None


class ReplayLog:
    """The draws of checkpointed calls, kept until they have been replayed."""

    def __init__(self) -> None:
        self._draws: deque[_Draw] = deque(maxlen=_MAX_PENDING)

    def record(self, hidden: Tensor, target: Tensor, candidates: Candidates) -> None:
        if self._draws:
            pending = (draw for draw in self._draws if draw.replayed_in is None)
            self._draws = deque(pending, maxlen=_MAX_PENDING)
        if _may_be_recomputed():
            self._draws.append(_Draw(target.clone(), _fingerprint(hidden), candidates))

    def replay(self, hidden: Tensor, target: Tensor) -> Candidates:
        fingerprint = _fingerprint(hidden)
        matches = [
            draw
            for draw in reversed(self._draws)
            if draw.fingerprint.shape == fingerprint.shape and draw.target.shape == target.shape
        ]
        message = (
            "a sampled loss is being recomputed in backward, but its candidates are gone: they "
            f"are kept for {_MAX_PENDING} calls, and dropped at the first call after their "
            "backward. Draw outside the checkpointed function and pass candidates=."
        )
        if len(matches) == 1 and target.device.type != "cpu":  # the usual case needs no host sync
            torch._assert_async((matches[0].target == target).all(), message)
        else:
            matches = [draw for draw in matches if torch.equal(draw.target, target)]
        if not matches:
            raise RuntimeError(message)
        backward_pass = _backward_pass()
        chosen = matches[0]
        if len(matches) > 1:
            # Nearest rather than equal, because a recomputation need not be bit for bit.
            chosen = min(
                matches,
                key=lambda draw: (
                    float(draw.fingerprint.dist(fingerprint)),
                    draw.replayed_in == backward_pass,
                ),
            )
        chosen.replayed_in = backward_pass
        return chosen.candidates
