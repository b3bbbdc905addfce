"""With k = V, a patched SFTTrainer must end where TRL's own loss does."""

import copy
import os
import warnings
from unittest import mock

import pytest
import torch
from datasets import Dataset
from peft import LoraConfig
from tokenizers import Tokenizer, models, pre_tokenizers
from torch.testing import assert_close
from transformers import AutoModelForCausalLM, PreTrainedTokenizerFast, TrainerCallback
from trl import DPOConfig, DPOTrainer, GRPOConfig, GRPOTrainer, SFTConfig, SFTTrainer

from tests.helpers.dispatch import Watch
from tests.helpers.language_models import (
    V,
    assert_trains_alike,
    build,
    drawn_counts,
    logged,
    training_settings,
    warns_once_unsampled,
)
from tests.helpers.ranks import run_ranks
from torchsamp.integrations import patch_trainer, patch_transformers, unpatch_transformers

TEMPLATE = (
    "{% for turn in messages %}{% if turn.role == 'assistant' %}w1 {% generation %}"
    "{{ turn.content }} end {% endgeneration %}{% else %}w2 {{ turn.content }} {% endif %}"
    "{% endfor %}{% if add_generation_prompt %}w1 {% endif %}"
)
SMOOTHING_IS_DEPRECATED = "ignore:`label_smoothing_factor` is deprecated"


@pytest.fixture(autouse=True)
def environment():
    """Training arguments leave some of their settings in it."""
    with mock.patch.dict(os.environ):
        yield


def tokenizer():
    words = ["pad", "end", *(f"w{number}" for number in range(V - 2))]
    core = Tokenizer(models.WordLevel({word: id for id, word in enumerate(words)}, "pad"))
    core.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return PreTrainedTokenizerFast(
        tokenizer_object=core, pad_token="pad", eos_token="end", chat_template=TEMPLATE
    )


def phrases(count=16, longest=7):
    generator = torch.Generator().manual_seed(count)
    lengths = torch.randint(2, longest + 1, (count,), generator=generator).tolist()
    starts = torch.randint(3, 9, (count,), generator=generator).tolist()
    return [
        " ".join(f"w{start + step}" for step in range(length)) + " "
        for start, length in zip(starts, lengths, strict=True)
    ]


def chats():
    turns = [
        [{"role": "user", "content": question}, {"role": "assistant", "content": answer}]
        for question, answer in zip(phrases(), phrases()[::-1], strict=True)
    ]
    return Dataset.from_dict({"messages": turns})


def sft(model, folder, data=None, lora=None, kind=SFTTrainer, **options):
    data = Dataset.from_dict({"text": phrases()}) if data is None else data
    settings = {"per_device_train_batch_size": 4, "bf16": False} | options
    torch.manual_seed(2)  # for LoRA's weights
    return kind(
        model,
        SFTConfig(folder, **training_settings(**settings)),
        train_dataset=data,
        eval_dataset=data,
        processing_class=tokenizer(),
        peft_config=lora
        and LoraConfig(r=2, init_lora_weights=False, task_type="CAUSAL_LM", **lora),
    )


def assert_ends_alike(patched, own):
    assert_trains_alike(patched, own)
    assert logged(patched, "num_tokens") == logged(own, "num_tokens")


CASES = {
    "accumulated": {"gradient_accumulation_steps": 2},
    "packing": {"packing": True, "max_length": 16, "per_device_train_batch_size": 2},
    "wrapped packing": {"packing": True, "packing_strategy": "wrapped", "max_length": 8},
    "padding-free": {"padding_free": True, "max_length": None},
    "assistant only": {"assistant_only_loss": True},
    "lora": {"lora": {"target_modules": ["v_proj"]}},
    "lora and head": {"lora": {"target_modules": ["v_proj"], "modules_to_save": ["lm_head"]}},
    "smoothing": {"label_smoothing_factor": 0.2, "gradient_accumulation_steps": 2},
}


@pytest.mark.filterwarnings(SMOOTHING_IS_DEPRECATED)
@pytest.mark.parametrize("case", CASES)
def test_training_and_evaluation_are_trls_own(case, tmp_path):
    model = build(tied="head" not in case)
    data = chats() if "assistant" in case else None
    patched, own = (sft(copy.deepcopy(model), tmp_path, data, **CASES[case]) for _ in range(2))
    assert patch_trainer(patched, V) is patched
    assert_ends_alike(patched, own)
    ours, theirs = patched.evaluate(), own.evaluate()
    for name in "eval_loss", "eval_entropy", "eval_mean_token_accuracy":
        assert ours[name] == pytest.approx(theirs[name], rel=1e-3)


@pytest.mark.parametrize("architecture", ["gemma2", "granite", "mixtral", "bart"])
def test_caps_scales_experts_and_shifting_are_trls_own(architecture, tmp_path):
    model = build(architecture)
    patched, own = (sft(copy.deepcopy(model), tmp_path) for _ in range(2))
    assert_ends_alike(patch_trainer(patched, V), own)
    for name in "entropy", "mean_token_accuracy", "aux_loss":  # exact, for at most 32 tokens
        assert logged(patched, name) == pytest.approx(logged(own, name), rel=1e-3)


@pytest.mark.filterwarnings(SMOOTHING_IS_DEPRECATED)
@pytest.mark.parametrize("lora", [None, {"target_modules": ["v_proj"]}], ids=["full", "lora"])
@pytest.mark.parametrize("patch_first", [True, False])
def test_a_patched_model_trains_on_the_sampled_loss_and_its_options(patch_first, lora, tmp_path):
    model, options = build(), {"label_smoothing": 0.2}
    own = sft(copy.deepcopy(model), tmp_path, lora=lora, label_smoothing_factor=0.2)
    if patch_first:
        patch_transformers(model, V, **options)
    patched = sft(model, tmp_path, lora=lora)
    if not patch_first:
        patch_transformers(patched.model, V, **options)
    assert_ends_alike(patched, own)


def test_the_metrics_estimate_the_exact_ones_whatever_k(tmp_path):
    data, model = Dataset.from_dict({"text": phrases(64)}), build(initializer_range=0.02)
    sft(model, tmp_path, data, max_steps=12, optim="adamw_torch", learning_rate=0.05).train()
    still = {"max_steps": 30, "learning_rate": 0.0, "per_device_train_batch_size": 64}
    trainer = patch_trainer(sft(model, tmp_path, data, logging_steps=30, **still), 2)
    trainer.train()
    trainer.args.per_device_eval_batch_size = 64
    exact = trainer.evaluate()
    assert 0.25 < exact["eval_mean_token_accuracy"] < 0.9
    # 960 draws: 0.09 is over five standard errors of an accuracy.
    (accuracy,), (entropy,) = logged(trainer, "mean_token_accuracy"), logged(trainer, "entropy")
    assert accuracy == pytest.approx(exact["eval_mean_token_accuracy"], abs=0.09)
    assert entropy == pytest.approx(exact["eval_entropy"], rel=0.1)


def test_trls_defaults_hold_the_logits_of_only_a_few_tokens(tmp_path):
    data = Dataset.from_dict({"text": phrases(64, longest=30)})
    options = {"bf16": True, "per_device_train_batch_size": 16, "max_steps": 2}
    trainer = patch_trainer(sft(build(vocab_size=20_000), tmp_path, data, **options), "auto")
    with Watch() as watch:
        trainer.train()
    assert watch.largest <= 64 * 20_000  # a batch has over 200 tokens


@pytest.mark.parametrize("num_samples", [8, "auto"])
def test_a_batch_without_labels_has_no_loss_and_no_gradient(num_samples, tmp_path):
    trainer = patch_trainer(sft(build(), tmp_path), num_samples)
    tokens = torch.ones(2, 4, dtype=torch.long)
    inputs = {"input_ids": tokens, "attention_mask": tokens, "labels": tokens * -100}
    loss = trainer.compute_loss(trainer.model.train(), inputs)
    loss.backward()
    assert loss == 0
    assert not trainer.model.lm_head.weight.grad.any()


def test_a_resumed_run_equals_the_unbroken_one(tmp_path):
    def run(resume):
        torch.manual_seed(0)
        trainer = sft(build(), tmp_path, save_strategy="steps", save_steps=3, max_steps=6)
        patch_trainer(trainer, 8).train(resume)
        return trainer.model.state_dict()

    unbroken = run(None)
    assert_close(run(str(tmp_path / "checkpoint-3")), unbroken, rtol=0, atol=0)
    saved = AutoModelForCausalLM.from_pretrained(tmp_path / "checkpoint-6")
    assert_close(saved.state_dict(), unbroken, rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore::UserWarning")  # the compiler's, on its graph breaks
def test_a_compiled_trainer_stops_compiling(tmp_path):
    class Counter(TrainerCallback):
        def on_step_end(self, *args, **kwargs):
            frames.append(torch._dynamo.utils.counters["frames"]["total"])

    torch.compiler.reset()
    frames, data = [], Dataset.from_dict({"text": phrases(64, longest=30)})
    options = {"torch_compile": True, "torch_compile_backend": "eager", "max_steps": 16}
    options |= {"packing": True, "packing_strategy": "wrapped", "max_length": 8}
    trainer = sft(build(), tmp_path, data, activation_checkpointing=False, **options)
    trainer.add_callback(Counter)
    with drawn_counts() as counts:
        patch_trainer(trainer, 8).train()
    assert counts == [8] * 16
    assert 0 < frames[1] == frames[-1]


def test_unpatching_gives_trl_its_loss_back(tmp_path):
    model = build()
    own, trainer = sft(copy.deepcopy(model), tmp_path), sft(patch_transformers(model, 8), tmp_path)
    unpatch_transformers(patch_trainer(trainer, 8).model)
    for each in own, trainer:
        each.train()
    assert logged(trainer) == logged(own)


def dpo(model, folder):
    data = Dataset.from_dict(
        {"prompt": phrases(), "chosen": phrases(), "rejected": phrases()[::-1]}
    )
    arguments = DPOConfig(folder, bf16=False, **training_settings(max_steps=2))
    torch.manual_seed(1)
    return DPOTrainer(model, build(), arguments, train_dataset=data, processing_class=tokenizer())


def test_trainers_that_need_exact_probabilities_are_refused_by_name(tmp_path):
    grpo = GRPOTrainer(
        build(),
        lambda completions, **others: [0.0] * len(completions),
        GRPOConfig(tmp_path, bf16=False, **training_settings()),
        train_dataset=Dataset.from_dict({"prompt": phrases()}),
        processing_class=tokenizer(),
    )
    dft = sft(build(), tmp_path, loss_type="dft")
    for name, trainer in {"DPOTr": dpo(build(), tmp_path), "GRPOTr": grpo, "'dft'": dft}.items():
        with pytest.raises(ValueError, match=f"{name}.* needs exact log-probabilities"):
            patch_trainer(trainer, 8)
    patch_transformers(dft.model, 8)
    with pytest.raises(ValueError, match="exact log-probability, as loss_type='dft'"):
        dft.train()


def test_a_patched_model_that_goes_on_to_dpo_is_exact_and_says_so_once(tmp_path):
    model = build()
    own = dpo(copy.deepcopy(model), tmp_path)
    patch_trainer(sft(model, tmp_path), 8)
    trainer = dpo(model, tmp_path)
    own.train()
    with warns_once_unsampled("exact log-probabilities, as DPO"):
        trainer.train()
    assert logged(trainer) == logged(own)


def test_a_subclass_of_sft_trainer_is_patched(tmp_path):
    class Doubled(SFTTrainer):
        _tag_names = ("mine",)

        def compute_loss(self, *args, **kwargs):
            return 2 * super().compute_loss(*args, **kwargs)

    model = build()
    patched, own = (sft(copy.deepcopy(model), tmp_path, kind=Doubled) for _ in range(2))
    assert_ends_alike(patch_trainer(patched, V), own)


def train_on_two_ranks(rank, folder):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(MASTER_ADDR="127.0.0.1", OMP_NUM_THREADS="1")
    warnings.filterwarnings("error", "A model patched")
    model = build(tied=False)
    options = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 2}
    options |= {"ddp_backend": "gloo", "ddp_find_unused_parameters": True}
    patched, own = (sft(copy.deepcopy(model), folder, **options) for _ in range(2))
    assert_ends_alike(patch_trainer(patched, V), own)
    return patched.model.state_dict()


def test_two_processes_match_trls_own_loss(tmp_path):
    assert_close(*run_ranks(train_on_two_ranks, tmp_path), rtol=0, atol=0)
