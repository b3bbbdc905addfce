"""What a patched model does with a call."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsamp._core.quirks.eager import eager
from torchsamp.integrations import _trl
from torchsamp.integrations._deferred import IGNORED, DeferredLogits, refuse
from torchsamp.integrations._model_loss import ModelLoss
from torchsamp.integrations._output_layer import LOGITS_BYPASS_PATCH, redirected
from torchsamp.integrations._unsampled import IN_EVAL, NEEDS_EXACT, NO_LABELS, UnsampledWatch


class Step(NamedTuple):
    """What a patched trainer asks of the model during one step."""

    label_smoothing: float = 0.0
    wants_only_loss: bool = False  # in evaluation


class Patch:
    def __init__(self, model: Any, loss: ModelLoss, shifts_labels: bool) -> None:
        self.loss, self.shifts_labels = loss, shifts_labels
        self.step = Step()
        self.is_under_sft = _trl.is_sft(model.model_tags or ())
        self.made_sparse: list[nn.Embedding] = []
        self.watch = UnsampledWatch(model)
        self.has_liger_forward = False
        names = [*inspect.signature(type(model).forward).parameters, "labels"]
        self._labels_position = names.index("labels") - 1

    def __call__(
        self, model: nn.Module, forward: Callable[..., Any], /, *args: Any, **kwargs: Any
    ) -> Any:
        by_position = len(args) > self._labels_position
        labels = args[self._labels_position] if by_position else kwargs.get("labels")
        cause = self._cause_to_pass_on(model, labels, kwargs)
        self.watch.open_calls += 1
        try:
            if cause is None:
                return self._without_logits(model, forward, labels, args, kwargs)
            output = forward(*args, **kwargs)
        finally:
            self.watch.open_calls -= 1
        self.watch.note_unsampled(output, cause)
        return output

    def _cause_to_pass_on(
        self, model: nn.Module, labels: Tensor | None, kwargs: dict[str, Any]
    ) -> str | None:
        if not (model.training or self.step.wants_only_loss):
            return IN_EVAL
        if not kwargs.get(_trl.FUSED):
            return NO_LABELS if labels is None else None
        # TRL's own head holds no logits either, so it serves wherever it has the right loss.
        is_ours = torch.is_grad_enabled() if model.training else self.step.label_smoothing > 0
        return None if is_ours and self.is_under_sft and _trl.is_plain(kwargs) else NEEDS_EXACT

    def _without_logits(
        self,
        model: nn.Module,
        forward: Callable[..., Any],
        labels: Any,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
    ) -> Any:
        if self.has_liger_forward:
            kwargs["skip_logits"] = False  # or it would bypass the output layer
        is_fused = kwargs.pop(_trl.FUSED, False)
        num_items = kwargs.get("num_items_in_batch")
        counted: Any = kwargs.get("shift_labels")
        if is_fused:  # TRL aligns the labels itself, whatever the model would do
            kwargs = {name: each for name, each in kwargs.items() if name not in _trl.LABELS}
        elif counted is None:
            counted = labels[..., 1:] if _trainer_skips_first_label(model) else labels
        loss = partial(self._cross_entropy, model, counted, None if is_fused else num_items)
        with redirected(model, partial(DeferredLogits.of_layer, loss=loss)):
            output = forward(*args, **kwargs)
        values = output if isinstance(output, tuple) else output.values()
        logits = next((each for each in values if isinstance(each, DeferredLogits)), None)
        if logits is None:
            refuse(LOGITS_BYPASS_PATCH)
        if is_fused:
            return _trl.fused_output(output, logits, labels, counted, num_items, model.training)
        kept = [None if isinstance(each, DeferredLogits) else each for each in values]
        if isinstance(output, tuple):
            return tuple(kept)
        return type(output)(**dict(zip(output, kept, strict=True)))

    @eager
    def _cross_entropy(
        self,
        model: nn.Module,
        counted: Tensor,
        num_items: Any,
        logits: DeferredLogits,
        target: Tensor,
        *,
        ignore_index: int = IGNORED,
        reduction: str = "mean",
        **others: Any,
    ) -> Tensor:
        """``num_items`` is a trainer's count of all labels, and ``counted`` this batch's part."""
        for name, value in others.items():
            if isinstance(value, Tensor) or value:
                refuse(f"it passes {name} to cross_entropy")
        if logits.hidden.dim() != 2 or target.is_floating_point():
            refuse("it does not give cross_entropy one row of logits for each label")
        smoothing = self.step.label_smoothing
        # Some models take a mean even when the trainer has counted the labels. Their evaluation
        # stays as it is, unless it stands in for the trainer's smoothed loss.
        divides = reduction == "mean" and num_items is not None and (model.training or smoothing)
        arguments = logits, target, ignore_index, "sum" if divides else reduction, smoothing
        loss = self.loss(model, *arguments) if model.training else self.loss.exact(*arguments)
        if divides:
            # The trainer guesses whether the model shifts its labels, so its count may be off.
            given = (counted != IGNORED).sum().to(loss.device)
            used = (target != ignore_index).sum().to(loss.device).clamp(min=1)
            total = num_items.to(loss.device) if isinstance(num_items, Tensor) else num_items
            loss = loss * (given / used) / total
        self.watch.note_sampled(loss)
        return loss


@eager
def _trainer_skips_first_label(model: Any) -> bool:
    """Whether ``Trainer`` leaves each row's first label out of ``num_items_in_batch``."""
    from transformers.loss.loss_utils import LOSS_MAPPING, ForCausalLMLoss

    is_causal = LOSS_MAPPING.get(model.loss_type) is ForCausalLMLoss
    return is_causal and not getattr(model.config, "is_encoder_decoder", False)
