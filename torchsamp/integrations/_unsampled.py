"""Warns, once, when a patched model is trained by anything but the sampled loss.

It waits for the backward pass, since a call that only looks at the logits trains nothing.
"""

import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchsamp._core.quirks.eager import can_branch_on, eager, is_exporting

IN_EVAL = "it is in eval(), as from_pretrained leaves it. Call model.train() first"
NO_LABELS = (
    "it is called without labels, so its logits go to another loss. Pass labels=, and drop any "
    "compute_loss_func. For a trainer's label_smoothing_factor, use patch_trainer"
)
NEEDS_EXACT = (
    "its TRL trainer asks for exact log-probabilities, as DPO and GRPO do. Only SFTTrainer's loss "
    "can be sampled, with patch_trainer; otherwise call unpatch_transformers"
)
_BYPASSED = (
    "its body runs without the patched forward. Either something calls the body itself, or "
    "model.forward was replaced, as use_liger_kernel=True does. Use patch_trainer, or patch again "
    "after the replacement"
)


class UnsampledWatch:
    """Sees calls that the patch passes on, and through hooks on the body those that bypass it."""

    def __init__(self, model: Any) -> None:
        self.open_calls = 0  # of the patched forward
        self._num_sampled = 0
        self._awaits_backward = self._has_warned = False
        bodies = dict.fromkeys([model.base_model, model.get_decoder()])
        self._hooks = [
            body.register_forward_hook(self._after_body)
            for body in bodies
            if body is not model and isinstance(body, nn.Module) and any(body.children())
        ]

    def remove(self) -> None:
        self._has_warned = True  # for graphs that are still alive
        for hook in self._hooks:
            hook.remove()

    def note_sampled(self, loss: Tensor) -> None:
        if loss.requires_grad:
            self._num_sampled += 1
            self._awaits_backward = True
            loss.register_hook(self._after_sampled_backward)

    def note_unsampled(self, output: Any, cause: str) -> None:
        if self._has_warned or not torch.is_grad_enabled() or is_exporting():
            return
        results = [each for each in _tensors(output) if each.requires_grad]
        if results and can_branch_on(results[0]):  # under fullgraph=True a hook would be an error
            self._warn_in_backward(results, cause)

    @eager
    def _warn_in_backward(self, results: list[Tensor], cause: str) -> None:
        # A step may add another term to the sampled loss, from a call before or after that one.
        num_sampled = self._num_sampled - self._awaits_backward
        for each in results:
            if not each.is_leaf:
                each.register_hook(partial(self._warn, cause, num_sampled))

    def _warn(self, cause: str, num_sampled: int, gradient: Tensor) -> None:
        self._awaits_backward = False
        if self._num_sampled == num_sampled and not self._has_warned:
            self._has_warned = True
            message = f"A model patched by torchsamp is training without the sampled loss: {cause}."
            warnings.warn(message, stacklevel=1)

    def _after_sampled_backward(self, gradient: Tensor) -> None:
        self._awaits_backward = False

    def _after_body(self, body: nn.Module, inputs: Any, output: Any) -> None:
        if not self.open_calls:
            self.note_unsampled(output, _BYPASSED)


def _tensors(output: Any) -> Iterator[Tensor]:
    if isinstance(output, Tensor):
        yield output
    elif isinstance(output, (Mapping, tuple, list)):
        for each in output.values() if isinstance(output, Mapping) else output:
            yield from _tensors(each)
