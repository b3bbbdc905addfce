"""Makes a Hugging Face trainer that is already built train on a sampled loss."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeVar

from torchsamp.integrations._forward import handler_of
from torchsamp.integrations._patch import Step
from torchsamp.integrations._transformers import language_model, patch_transformers, shifts_labels

AnyTrainer = TypeVar("AnyTrainer")


def patch_trainer(
    trainer: AnyTrainer, num_samples: int | Literal["auto"], **options: Any
) -> AnyTrainer:
    """Make a trainer's model train on k sampled classes. Returns the trainer, changed in place.

    It does what `patch_transformers` does. In addition the trainer's ``label_smoothing_factor``
    goes to the sampled loss, and an evaluation that wants only the loss computes it exactly without
    holding all logits. ``unpatch_transformers(trainer.model)`` undoes all of this.

    The entropy and token accuracy that TRL logs in training are estimates, from the exact
    predictions for 32 random tokens of each batch. In evaluation they are exact.

    Args:
        trainer: A ``Trainer`` or ``Seq2SeqTrainer`` of transformers, or TRL's ``SFTTrainer``. One
            that needs exact log-probabilities, as DPO and GRPO do, gets a ``ValueError``.
        num_samples: k, the number of negatives, or ``"auto"`` for as many as each batch needs.
        **options: Those of `patch_transformers`, except ``sparse``.
    """
    _patch_trainer(trainer, num_samples, options)
    return trainer


def _patch_trainer(trainer: Any, num_samples: Any, options: dict[str, Any]) -> None:
    _check_trainer(trainer, options)
    _patch_model(trainer, num_samples, options, trainer.model)
    if trainer.model_init is not None:  # train() then builds another model
        build = partial(type(trainer).call_model_init, trainer)
        trainer.call_model_init = lambda trial=None: _patch_model(
            trainer, num_samples, options, build(trial)
        )
    if trainer.args.use_liger_kernel:  # its fused loss would replace the forward in train()
        kernels = trainer.args.liger_kernel_config or {}
        trainer.args.liger_kernel_config = kernels | {"fused_linear_cross_entropy": False}
    if not isinstance(trainer.training_step, _PatchedStep):
        trainer.training_step = _PatchedStep(trainer, trainer.training_step, is_training=True)
        trainer.prediction_step = _PatchedStep(trainer, trainer.prediction_step, is_training=False)


def _patch_model(trainer: Any, num_samples: Any, options: dict[str, Any], model: Any) -> Any:
    patch_transformers(model, num_samples, **options)
    handler_of(language_model(model)).is_under_sft = "SFTTrainer" in _trl_classes(trainer)
    return model


@dataclass
class _PatchedStep:
    """A trainer's ``training_step`` or ``prediction_step``, which tells the patch what it needs."""

    trainer: Any
    step: Callable[..., Any]
    is_training: bool

    def __call__(self, model: Any, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        trainer, smoother = self.trainer, self.trainer.label_smoother
        patch = handler_of(language_model(trainer.model))
        wants_only_loss = args[0] if args else kwargs.get("prediction_loss_only")
        if patch is None or not (self.is_training or wants_only_loss):
            return self.step(model, inputs, *args, **kwargs)
        # While it has a smoother, the trainer withholds the labels and asks for logits.
        trainer.label_smoother = None
        patch.step = Step(0.0 if smoother is None else smoother.epsilon, not self.is_training)
        try:
            return self.step(model, inputs, *args, **kwargs)
        finally:
            trainer.label_smoother, patch.step = smoother, Step()


def _trl_classes(trainer: Any) -> list[str]:
    return [each.__name__ for each in type(trainer).__mro__ if each.__module__.startswith("trl.")]


def _check_trainer(trainer: Any, options: dict[str, Any]) -> None:
    from transformers import Trainer

    if not isinstance(trainer, Trainer):
        raise TypeError(
            f"trainer must be a transformers.Trainer, got {type(trainer).__name__}; for a model, "
            f"or under Lightning, use patch_transformers"
        )
    if (reason := _reason_to_refuse(trainer, options)) is not None:
        raise ValueError(f"patch_trainer cannot patch this {type(trainer).__name__}: {reason}")


def _reason_to_refuse(trainer: Any, options: dict[str, Any]) -> str | None:
    kind = next(iter(_trl_classes(trainer)), None)
    if kind not in (None, "SFTTrainer"):
        return f"{kind} needs exact log-probabilities or scores; of TRL's trainers, use SFTTrainer"
    if kind is not None and trainer.args.loss_type != "nll":
        return f"loss_type={trainer.args.loss_type!r} needs exact log-probabilities; use 'nll'"
    if trainer.compute_loss_func is not None:
        return "its compute_loss_func needs all the logits"
    if options.get("sparse"):
        return "it takes the norm of the gradients with a function that fails under sparse=True"
    if trainer.label_smoother is None:
        return None
    if options.get("label_smoothing", factor := trainer.label_smoother.epsilon) != factor:
        return (
            f"its label_smoothing_factor is {factor}, but label_smoothing is "
            f"{options['label_smoothing']}; give only one"
        )
    if kind is None and _only_smoother_shifts(language_model(trainer.model)):
        return (
            "under label_smoothing_factor it shifts the labels, which this model's own loss does "
            "not; shift them yourself, and pass label_smoothing= in place of the factor"
        )
    return None


def _only_smoother_shifts(model: Any) -> bool:
    from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

    is_causal = model._get_name() in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.values()
    return is_causal and not shifts_labels(model)
