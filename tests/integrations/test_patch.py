"""With k = V the patched loss must be the model's own, whatever the architecture."""

import copy
import inspect
import pickle

import pytest
import torch
import torch.nn.functional as F
from accelerate.hooks import AlignDevicesHook, add_hook_to_module
from peft import LoraConfig, get_peft_model
from torch import nn
from torch.testing import assert_close
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForMaskedLM,
    AutoModelForSeq2SeqLM,
    LlamaForCausalLM,
)

import torchsamp as ts
from tests.helpers.dispatch import Watch
from tests.helpers.language_models import ARCHITECTURES, V, build, drawn_counts, padded_batch
from torchsamp.integrations import patch_transformers, unpatch_transformers


def assert_trains_alike(patched, own, **inputs):
    results = []
    for model in patched, own:
        output = model.train()(**inputs)
        trained = [each for each in model.parameters() if each.requires_grad]
        gradients = torch.autograd.grad(output.loss, trained, materialize_grads=True)
        results.append([output.loss, *(each.to_dense() for each in gradients)])
        assert (output.logits is None) == (model is patched)
    assert_close(*results, rtol=1e-4, atol=2e-5)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("tied", [True, False])
def test_loss_and_gradients_are_the_models_own(architecture, tied):
    own, inputs = build(architecture, tied), padded_batch()
    assert_trains_alike(patch_transformers(copy.deepcopy(own), V), own, **inputs)


@pytest.mark.parametrize("architecture", ["gemma2", "bert"])
def test_other_calls_and_the_state_are_untouched_and_the_patch_comes_off(architecture):
    own, inputs = build(architecture), padded_batch()
    model, random_state = copy.deepcopy(own), torch.get_rng_state()
    assert patch_transformers(model, 8) is model
    assert torch.equal(random_state, torch.get_rng_state())
    assert all(each.training for each in model.modules())
    assert_close(model.state_dict(), own.state_dict(), rtol=0, atol=0)
    assert inspect.signature(model.forward) == inspect.signature(own.forward)
    assert torch.equal(model(inputs["input_ids"]).logits, own(inputs["input_ids"]).logits)
    assert model(**inputs).loss != own(**inputs).loss
    assert torch.equal(model.eval()(**inputs).loss, own.eval()(**inputs).loss)
    assert vars(unpatch_transformers(patch_transformers(model, 9))).keys() == vars(own).keys()
    assert torch.equal(model.train()(**inputs).loss, own.train()(**inputs).loss)


@pytest.mark.parametrize("architecture", ["llama", "bert"])
def test_num_items_in_batch_divides_the_sum(architecture):
    model, inputs = patch_transformers(build(architecture), V), padded_batch()
    count = (inputs["labels"][:, 0 if architecture == "bert" else 1 :] != -100).sum()
    assert_close(model(**inputs, num_items_in_batch=3 * count).loss, model(**inputs).loss / 3)


def test_shifted_labels_tuples_and_labels_by_position():
    own, inputs = build(), padded_batch()
    model = patch_transformers(copy.deepcopy(own), V)
    assert_trains_alike(model, own, **inputs, shift_labels=inputs["labels"])
    names = list(inspect.signature(own.forward).parameters)
    arguments = [inputs.get(name) for name in names[: names.index("labels") + 1]]
    loss, logits, *_ = model(*arguments, return_dict=False)
    assert logits is None
    assert_close(loss, own(**inputs).loss)


def test_training_never_forms_all_logits():
    model, tokens = patch_transformers(build(vocab_size=5_000), 64), torch.randint(5_000, (16, 64))
    with Watch() as watch:
        model(tokens, labels=tokens).loss.backward()
    assert watch.largest == 32 * 5_000


def test_the_first_steps_gradient_is_close_for_a_peaked_model():
    own, tokens = build(tied=False, vocab_size=3_000), torch.randint(10, (8, 16))
    own.lm_head = nn.Linear(16, 3_000)
    own.lm_head.bias.data[:20] = 10  # as if trained on text with few common tokens

    def gradient(model):
        return torch.autograd.grad(model(tokens, labels=tokens).loss, model.lm_head.bias)[0]

    def error(**options):
        model = patch_transformers(copy.deepcopy(own), 64, **options)
        return (gradient(model) - gradient(own)).norm() / gradient(own).norm()

    assert error() < 0.05
    assert error(sampler=ts.nn.AdaptiveUnigramSampler(3_000)) > 0.5


def test_options_reach_the_loss():
    own, inputs, weights = build("granite"), padded_batch(), torch.rand(V)
    model = patch_transformers(copy.deepcopy(own), V, label_smoothing=0.1, class_weight=weights)
    logits, labels = own(**inputs).logits[:, :-1].flatten(0, 1), inputs["labels"][:, 1:].flatten()
    assert_close(
        model(**inputs).loss, F.cross_entropy(logits, labels, weights, label_smoothing=0.1)
    )
    with pytest.raises(TypeError, match="the model decides the rest; got 'temperature'"):
        patch_transformers(model, V, temperature=2.0)


def test_sparse_gradients_reach_a_tied_embedding_until_unpatched():
    own = build()
    model = patch_transformers(copy.deepcopy(own), V, sparse=True)
    assert_trains_alike(model, own, **padded_batch())
    model(**padded_batch()).loss.backward()
    assert model.lm_head.weight.grad.is_sparse
    assert not unpatch_transformers(model).get_input_embeddings().sparse


def test_a_copy_and_a_resized_model_train_their_own_weights():
    original = patch_transformers(build(), V)
    model = copy.deepcopy(original)
    model.resize_token_embeddings(V + 5, mean_resizing=False)
    tokens = torch.full((1, 4), V + 2)
    model(tokens, labels=tokens).loss.backward()
    assert model.lm_head.weight.grad[V + 2].any()
    assert original.lm_head.weight.grad is None


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_half_precision_model_has_a_float32_loss(dtype):
    own, inputs = build("gemma2").to(dtype), padded_batch()
    loss = patch_transformers(copy.deepcopy(own), V)(**inputs).loss
    assert_close(loss, own(**inputs).loss, rtol=0.01, atol=0)


def test_it_learns_saves_and_loads_as_an_ordinary_model(tmp_path):
    model = patch_transformers(build(initializer_range=0.02), 16)
    text = 5 * ((torch.arange(10)[:, None] + torch.arange(8)) % 10 + 1)
    optimizer = torch.optim.AdamW(model.parameters(), 2e-2)
    for _ in range(60):
        optimizer.zero_grad()
        model(text, labels=text).loss.backward()
        optimizer.step()
    model.save_pretrained(tmp_path)
    assert "torchsamp" not in (tmp_path / "config.json").read_text()
    loaded, report = AutoModelForCausalLM.from_pretrained(tmp_path, output_loading_info=True)
    assert not any(report.values())
    for each in model, loaded:
        assert torch.equal(each.generate(text[:, :2], max_new_tokens=6, do_sample=False), text)


@pytest.mark.parametrize("patch_first", [False, True])
class TestLora:
    def adapted(self, model, patch_first, **options):
        config = LoraConfig(r=2, init_lora_weights=False, task_type="CAUSAL_LM", **options)
        torch.manual_seed(1)
        if patch_first is None:
            return get_peft_model(model, config)
        if patch_first:
            return get_peft_model(patch_transformers(model, V), config)
        return patch_transformers(get_peft_model(model, config), V)

    @pytest.mark.parametrize("saved", [None, ["lm_head"]])
    def test_adapters_and_a_saved_head_train(self, patch_first, saved):
        base, options = build(tied=False), {"target_modules": ["v_proj"], "modules_to_save": saved}
        model = self.adapted(copy.deepcopy(base), patch_first, **options)
        assert_trains_alike(model, self.adapted(base, None, **options), **padded_batch())

    def test_a_saved_head_that_is_tied_again(self, patch_first):
        options = {
            "target_modules": ["v_proj"],
            "modules_to_save": ["lm_head"],
            "ensure_weight_tying": True,
        }
        model = self.adapted(copy.deepcopy(base := build()), patch_first, **options)
        assert_trains_alike(model, self.adapted(base, None, **options), **padded_batch())

    def test_trainable_tokens_of_a_tied_layer_are_refused(self, patch_first):
        options = {"target_modules": ["v_proj"], "trainable_token_indices": [5]}
        with pytest.raises(ValueError, match="trainable_token_indices"):
            self.adapted(build(), patch_first, **options)(**padded_batch())

    def test_an_adapter_on_the_output_layer_is_refused(self, patch_first):
        with pytest.raises(ValueError, match=r"LoRA.*modules_to_save"):
            self.adapted(build(tied=False), patch_first, target_modules=["lm_head"])(
                **padded_batch()
            )


def only_on_tensors(logits):
    return 30 * (logits / 30).tanh() if isinstance(logits, torch.Tensor) else logits


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda logits: logits.clamp(-50, 50), "applies clamp"),
        (lambda logits: F.relu(logits), "applies relu"),
        (lambda logits: logits * torch.rand(V), "multiplies its logits by a Tensor"),
        (lambda logits: logits[..., :V], "selects among the classes"),
        (lambda logits: logits - 1, "cannot be followed"),
        (only_on_tensors, "logits differ"),
    ],
)
def test_a_model_with_other_logits_is_refused_and_left_alone(change, message):
    model = build(initializer_range=0.02)
    model.lm_head.register_forward_hook(lambda module, inputs, logits: change(logits))
    with pytest.raises(ValueError, match=message):
        patch_transformers(model, 8)
    assert model.training
    assert model(**padded_batch()).logits is not None


def test_what_is_no_language_model_is_refused():
    with pytest.raises(TypeError, match="PreTrainedModel, got Linear"):
        patch_transformers(nn.Linear(2, 2), 1)
    with pytest.raises(ValueError, match="no output embeddings"):
        patch_transformers(build().model, 1)
    with pytest.raises(ValueError, match="num_samples must be from 1 to 120"):
        patch_transformers(build(), V + 1)
    with pytest.raises(ValueError, match="meta device"), torch.device("meta"):
        patch_transformers(LlamaForCausalLM(build().config), 1)


def test_a_pickled_model_and_a_data_parallel_replica_are_patched():
    own = build(tied=False)
    model = patch_transformers(copy.deepcopy(own), V)
    loaded, replica = pickle.loads(pickle.dumps(model)), model._replicate_for_data_parallel()
    assert_trains_alike(loaded, own, **padded_batch())
    assert unpatch_transformers(loaded)(**padded_batch()).logits is not None
    replica.lm_head = own.lm_head = nn.Linear(16, V)
    assert_trains_alike(replica, own, **padded_batch())


def test_the_output_layer_may_have_accelerates_hooks_but_no_forward_of_its_own():
    own = build()
    model = copy.deepcopy(own)
    add_hook_to_module(model.lm_head, AlignDevicesHook("cpu", io_same_device=True))
    assert_trains_alike(patch_transformers(model, V), own, **padded_batch())
    own.lm_head.forward = lambda hidden: 5 * F.linear(hidden, own.lm_head.weight)
    with pytest.raises(ValueError, match="another forward"):
        patch_transformers(own, V)


def test_a_recurrent_model_can_be_patched_after_a_training_step():
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2}
    config = AutoConfig.for_model("recurrent_gemma", vocab_size=V, num_hidden_layers=3, **sizes)
    model, inputs = AutoModelForCausalLM.from_config(config), padded_batch()
    own = model(**inputs, use_cache=True).loss  # leaves states that are part of a graph
    assert_close(patch_transformers(model, V)(**inputs).loss, own)


def test_the_probe_does_not_reconfigure_big_bird():
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1}
    config = AutoConfig.for_model("big_bird", vocab_size=V, num_attention_heads=2, **sizes)
    model = patch_transformers(AutoModelForMaskedLM.from_config(config), 8)
    assert model.bert.attention_type == "block_sparse"


def test_an_encoder_decoder_with_three_tied_embeddings():
    sizes = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
    config = AutoConfig.for_model(
        "t5", vocab_size=V, dropout_rate=0.0, decoder_start_token_id=0, **sizes
    )
    own = AutoModelForSeq2SeqLM.from_config(config)
    model = patch_transformers(copy.deepcopy(own), V, sparse=True)
    assert_trains_alike(model, own, **padded_batch())
    model(**padded_batch()).loss.backward()
    assert model.shared.weight.grad.is_sparse


@pytest.mark.filterwarnings("ignore::UserWarning")  # the compiler's, on its graph breaks
def test_a_compiled_model_samples_in_training_only_and_stops_compiling():
    torch.compiler.reset()
    own, inputs, graphs = build("gemma2"), padded_batch(), []
    model = patch_transformers(copy.deepcopy(own), V)
    compiled = torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph)
    for _ in range(2):
        assert_trains_alike(compiled, own, **inputs)
    assert any("rsqrt" in graph.code for graph in graphs)  # the norms of the body
    with torch.compiler.set_stance("fail_on_recompile"):
        for _ in range(12):
            compiled(**padded_batch()).loss.backward()
    with torch.no_grad():
        assert_close(compiled.eval()(**inputs).logits, own.eval()(**inputs).logits)


@pytest.mark.parametrize("architecture", ["gemma2", "bert"])
def test_exact_training_is_the_models_own_loss(architecture):
    own = build(architecture)
    assert_trains_alike(
        patch_transformers(copy.deepcopy(own), 1, exact=True), own, **padded_batch()
    )


@pytest.mark.parametrize("sampler", [None, ts.nn.UniformSampler(5000)], ids=["own", "given"])
def test_auto_spends_more_on_a_sharper_model_up_to_the_cap(sampler):
    inputs = padded_batch(16)
    with drawn_counts() as counts:
        for spread, cap in (0.02, 4000), (0.5, 4000), (1.0, 400):
            model = build(vocab_size=5000, initializer_range=spread)
            patch_transformers(model, "auto", max_samples=cap, sampler=sampler)(**inputs)
    assert counts[0] == 256 < counts[1] <= 4000
    assert counts[2] == 400


def test_auto_warns_when_its_cap_keeps_falling_short():
    model, inputs = build(vocab_size=5000, initializer_range=1.0), padded_batch()
    patch_transformers(model, "auto", max_samples=8)
    for _ in range(49):
        model(**inputs)
    with pytest.warns(UserWarning, match="cap of 8"):
        model(**inputs)
