"""A patched model inside an unmodified Trainer."""

import copy
import os

import pytest
import torch
from peft import LoraConfig, get_peft_model
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close
from transformers import Trainer, TrainingArguments

from tests.helpers.language_models import (
    V,
    build,
    drawn_counts,
    examples,
    logged,
    padded_batch,
    training_settings,
)
from tests.helpers.ranks import run_ranks
from torchsamp.integrations import patch_transformers, unpatch_transformers


def make_trainer(model, folder, **options):
    arguments = TrainingArguments(folder, **training_settings(**options))
    return Trainer(model, arguments, train_dataset=examples(), eval_dataset=examples())


def train(model, folder, resume=None, **options):
    trainer = make_trainer(model, folder, **options)
    trainer.train(resume)
    return logged(trainer)


@pytest.mark.parametrize("architecture", ["gemma2", "bert"])
def test_accumulation_and_checkpointing_give_the_unaccumulated_run(architecture, tmp_path):
    own = build(architecture)
    model = patch_transformers(copy.deepcopy(own), V)
    options = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 4}
    losses = train(model, tmp_path, activation_checkpointing=True, **options)
    assert losses == pytest.approx(train(own, tmp_path), rel=1e-4)
    assert_close(model.state_dict(), own.state_dict())


def test_a_model_that_does_not_shift_its_labels_keeps_its_loss(tmp_path):
    own = build("bart")
    model, accumulated = (patch_transformers(copy.deepcopy(own), V) for _ in range(2))
    losses = train(own, tmp_path)
    assert train(model, tmp_path) == pytest.approx(losses, rel=1e-4)
    # The trainer's count omits one label a row, so unequal batches get nearly the right weights.
    options = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 2}
    assert train(accumulated, tmp_path, **options) == pytest.approx(losses, rel=0.01)


def test_bf16_reaches_the_body_and_evaluate_is_exact(tmp_path):
    model, dtypes, logits = patch_transformers(build(), 8), set(), []
    model.model.layers[0].mlp.register_forward_hook(lambda *call: dtypes.add(call[2].dtype))
    trainer = make_trainer(model, tmp_path, bf16=True)
    trainer.train()
    assert dtypes == {torch.bfloat16}
    exact = trainer.evaluate()["eval_loss"]
    for undo in lambda: None, lambda: unpatch_transformers(model):
        undo()
        logits.append(model.train()(**padded_batch()).logits is not None)
    assert logits == [False, True]
    assert trainer.evaluate()["eval_loss"] == exact


@pytest.mark.parametrize("patch_first", [True, False])
def test_the_patch_survives_accelerates_unwrapping(patch_first, tmp_path):
    model = patch_transformers(build(), 8) if patch_first else build()
    trainer = make_trainer(model, tmp_path, bf16=True, max_steps=1)
    trainer.train()
    model = model if patch_first else patch_transformers(model, 8)
    model = trainer.accelerator.unwrap_model(model, keep_fp32_wrapper=False)
    assert model.train()(**padded_batch()).logits is None


@pytest.mark.parametrize("kind", ["plain", "lora", "auto"])
def test_a_resumed_run_equals_the_unbroken_one(kind, tmp_path):
    def run(resume):
        torch.manual_seed(0)
        model = patch_transformers(build(), 8)
        if kind == "auto":
            model = patch_transformers(build(vocab_size=2000), "auto")
        options = {
            "optim": "adamw_torch",
            "save_strategy": "steps",
            "save_steps": 3,
            "max_steps": 6,
        }
        if kind == "lora":
            model = get_peft_model(model, LoraConfig(r=2, task_type="CAUSAL_LM"))
        train(model, tmp_path, resume, **options)
        return model.state_dict()

    unbroken = run(None)
    assert_close(run(str(tmp_path / "checkpoint-3")), unbroken, rtol=0, atol=0)


def check_fsdp():
    own, inputs = build(tied=False), padded_batch()
    model, early = (patch_transformers(copy.deepcopy(own), V) for _ in range(2))
    fully_shard(model.model.layers[0])
    for each in fully_shard(model), own:
        each(**inputs).loss.backward()
    assert_close(model.lm_head.weight.grad.full_tensor(), own.lm_head.weight.grad)
    assert_close(patch_transformers(model, 1, exact=True)(**inputs).loss, own(**inputs).loss)
    with pytest.raises(ValueError, match="patch it first"):
        patch_transformers(unpatch_transformers(model), V)
    fully_shard(early.lm_head)
    with pytest.raises(ValueError, match="reshard_after_forward=False"):
        fully_shard(early)(**inputs)


def check_nothing_grows_under_fsdp():
    model, inputs, sizes = build(tied=False), padded_batch(), []
    model.lm_head = torch.nn.Linear(16, V)
    fully_shard(patch_transformers(model, 8).lm_head, reshard_after_forward=False)
    fully_shard(model)
    model.lm_head.register_forward_hook(
        lambda layer, *_: sizes.append([len(p._backward_hooks or ()) for p in layer.parameters()])
    )
    for _ in range(6):
        model(**inputs).loss.backward()
    assert sizes == sizes[:1] * 6


def check_ranks_agree_on_k(rank):
    for wrap in (
        DistributedDataParallel,
        lambda m: (fully_shard(m.model.layers[0]), fully_shard(m))[1],
    ):
        torch.manual_seed(0)
        model = wrap(patch_transformers(build(vocab_size=5000), "auto"))
        torch.manual_seed(rank)
        with drawn_counts() as counts:
            model(**padded_batch(8 + rank)).loss.backward()
        both = [None, None]
        torch.distributed.all_gather_object(both, counts)
        assert both[0] == both[1]
        assert 256 < counts[0] < 5000


def train_on_two_ranks(rank, folder):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(MASTER_ADDR="127.0.0.1", OMP_NUM_THREADS="1")
    own = build("cohere")
    exact, sampled = (patch_transformers(copy.deepcopy(own), k) for k in (V, 8))
    options = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 2}
    for model in own, exact, sampled:
        train(model, folder, ddp_backend="gloo", ddp_find_unused_parameters=False, **options)
    assert_close(exact.state_dict(), own.state_dict())
    check_fsdp()
    check_nothing_grows_under_fsdp()
    check_ranks_agree_on_k(rank)
    return sampled.state_dict()


def test_two_processes_match_the_models_own_loss_and_stay_in_step(tmp_path):
    assert_close(*run_ranks(train_on_two_ranks, tmp_path), rtol=0, atol=0)
