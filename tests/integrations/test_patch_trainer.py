"""`patch_trainer` on the trainers of transformers. TRL's are in tests/frameworks."""

import copy

import pytest
import torch
from transformers import (
    AutoConfig,
    AutoModelForSeq2SeqLM,
    Seq2SeqTrainer,
    Seq2SeqTrainingArguments,
    Trainer,
    TrainingArguments,
)

from tests.helpers.dispatch import Watch
from tests.helpers.language_models import (
    V,
    assert_trains_alike,
    build,
    examples,
    logged,
    training_settings,
    warns_once_unsampled,
)
from torchsamp.integrations import patch_trainer, patch_transformers, unpatch_transformers


def make_trainer(model, folder, data=None, trainer_options=None, **options):
    arguments = TrainingArguments(folder, **training_settings(**{"max_steps": 2} | options))
    data = data or examples(16)
    return Trainer(model, arguments, train_dataset=data, eval_dataset=data, **trainer_options or {})


def assert_ends_alike(patched, own):
    assert_trains_alike(patched, own)
    assert patched.evaluate()["eval_loss"] == pytest.approx(own.evaluate()["eval_loss"], rel=1e-4)


@pytest.mark.parametrize("architecture", ["gemma2", "gpt2", "bert"])
def test_the_smoothing_factor_reaches_training_and_evaluation(architecture, tmp_path):
    options = {"label_smoothing_factor": 0.2, "gradient_accumulation_steps": 2}
    model = build(architecture)
    patched, own = (make_trainer(copy.deepcopy(model), tmp_path, **options) for _ in range(2))
    patch_trainer(patch_trainer(patched, 8), 9)
    patch_transformers(patched.model, V)  # as a callback would
    assert_ends_alike(patched, own)


def test_an_encoder_decoder_trains_and_generates(tmp_path):
    sizes = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
    config = AutoConfig.for_model("t5", vocab_size=V, dropout_rate=0.0, **sizes)
    config.decoder_start_token_id = 0
    model = AutoModelForSeq2SeqLM.from_config(config)
    data = [row | {"decoder_input_ids": row["input_ids"].roll(1)} for row in examples(8)]
    options = {"predict_with_generate": True, "generation_max_length": 4, "max_steps": 2}
    settings = training_settings(label_smoothing_factor=0.1, **options)
    patched, own = (
        Seq2SeqTrainer(
            copy.deepcopy(model),
            Seq2SeqTrainingArguments(tmp_path, **settings),
            train_dataset=data,
            eval_dataset=data,
        )
        for _ in range(2)
    )
    assert_ends_alike(patch_trainer(patched, V), own)
    own.model.load_state_dict(patched.model.state_dict())
    assert (patched.predict(data).predictions == own.predict(data).predictions).all()


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_evaluating_the_loss_is_exact_without_all_logits_or_the_options(smoothing, tmp_path):
    data = [{"input_ids": row, "labels": row} for row in torch.randint(6000, (64, 32))]
    options = {"label_smoothing_factor": smoothing, "per_device_eval_batch_size": 64}
    trainer = make_trainer(build("granite", vocab_size=6000), tmp_path, data, **options)
    own = trainer.evaluate()["eval_loss"]
    patch_trainer(trainer, 8, z_loss=0.5, class_weight=torch.rand(6000))
    with Watch() as watch:
        assert trainer.evaluate()["eval_loss"] == pytest.approx(own, rel=1e-5)
    assert watch.largest < 64 * 32 * 6000 / 2


def test_predictions_and_an_unpatched_trainer_are_the_trainers_own(tmp_path):
    model = build()
    patched, own = (
        make_trainer(copy.deepcopy(model), tmp_path, label_smoothing_factor=0.2) for _ in range(2)
    )
    ours, theirs = (each.predict(examples(4)) for each in (patch_trainer(patched, 8), own))
    assert (ours.predictions == theirs.predictions).all()
    assert ours.metrics["test_loss"] == theirs.metrics["test_loss"]
    unpatch_transformers(patched.model)
    for each in patched, own:
        each.train()
    assert logged(patched) == logged(own)


def test_each_model_from_model_init_is_patched(tmp_path):
    options = {"model_init": lambda: build()}
    patched, own = (make_trainer(None, tmp_path, trainer_options=options) for _ in range(2))
    assert_ends_alike(patch_trainer(patched, V), own)


def test_a_smoothing_factor_without_patch_trainer_warns(tmp_path):
    trainer = make_trainer(patch_transformers(build(), 8), tmp_path, label_smoothing_factor=0.1)
    with warns_once_unsampled("label_smoothing_factor, use patch_trainer"):
        trainer.train()


@pytest.mark.parametrize(
    ("architecture", "settings", "options", "message"),
    [
        ("llama", {"trainer_options": {"compute_loss_func": print}}, {}, "compute_loss_func"),
        ("llama", {}, {"sparse": True}, "sparse=True"),
        ("llama", {"label_smoothing_factor": 0.1}, {"label_smoothing": 0.2}, "give only one"),
        ("bart", {"label_smoothing_factor": 0.1}, {}, "shifts the labels"),
    ],
)
def test_a_refused_trainer_is_left_alone(architecture, settings, options, message, tmp_path):
    trainer = make_trainer(build(architecture), tmp_path, **settings)
    before = set(vars(trainer)), set(vars(trainer.model))
    with pytest.raises(ValueError, match=f"cannot patch this Trainer: .*{message}"):
        patch_trainer(trainer, 8, **options)
    assert (set(vars(trainer)), set(vars(trainer.model))) == before
