"""The sampled losses as the head of Hugging Face models, built from configs alone."""

import math

import pytest
import torch
from torch.testing import assert_close
from transformers import AutoModelForCausalLM, GPT2Config, LlamaConfig

import torchsamp as ts

VOCABULARY, WIDTH, CYCLE = 300, 32, 20
SHARED = {"vocab_size": VOCABULARY, "bos_token_id": None, "eos_token_id": None, "pad_token_id": 0}

each_architecture = pytest.mark.parametrize("architecture", ["llama", "gpt2"])


def build(architecture="llama", tied=True):
    options = SHARED | {"tie_word_embeddings": tied, "num_hidden_layers": 1, "hidden_size": WIDTH}
    if architecture == "llama":
        config = LlamaConfig(intermediate_size=64, num_attention_heads=2, **options)
    else:
        config = GPT2Config(n_head=2, n_positions=32, **options)
    return AutoModelForCausalLM.from_config(config)


def counting(starts, length):
    """Text in which every token determines the next."""
    return 7 * ((starts[:, None] + torch.arange(length)) % CYCLE + 1)


def head_loss(model, head, tokens, mask=None):
    hidden = model.base_model(tokens, attention_mask=mask).last_hidden_state
    labels = tokens if mask is None else tokens.masked_fill(mask == 0, -100)
    return head(hidden[:, :-1], labels[:, 1:])


def train(model, head, optimizers, steps=60):
    for _ in range(steps):
        head_loss(model, head, counting(torch.randint(CYCLE, (8,)), 10)).backward()
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()


def assert_counts_on(model):
    text = counting(torch.arange(CYCLE), 8)
    prompt = text[:, :2]
    generated = model.eval().generate(
        prompt, attention_mask=torch.ones_like(prompt), max_new_tokens=6, do_sample=False
    )
    assert torch.equal(generated, text)


def is_tied(model):
    return model.get_output_embeddings().weight is model.get_input_embeddings().weight


@each_architecture
def test_exact_loss_and_gradients_are_the_models_own_on_padded_text(architecture):
    model = build(architecture).eval()
    head = ts.nn.SampledSoftmaxLoss.from_linear(model.get_output_embeddings(), 32).eval()
    tokens = torch.randint(1, VOCABULARY, (3, 9))
    mask = (torch.arange(9) < torch.tensor([[9], [5], [2]])).long()
    theirs = model(tokens, attention_mask=mask, labels=tokens.masked_fill(mask == 0, -100)).loss
    ours = head_loss(model, head, tokens, mask)
    assert_close(ours, theirs)
    parameters = list(model.parameters())
    assert_close(torch.autograd.grad(ours, parameters), torch.autograd.grad(theirs, parameters))


@pytest.mark.parametrize(
    ("architecture", "tied", "loss"),
    [
        ("llama", True, ts.nn.SampledSoftmaxLoss),
        ("gpt2", True, ts.nn.SampledSoftmaxLoss),
        ("llama", False, ts.nn.SampledSoftmaxLoss),
        ("llama", True, ts.nn.NCELoss),
    ],
)
def test_train_export_generate_save_and_load(architecture, tied, loss, tmp_path):
    model = build(architecture, tied)
    keys = set(model.state_dict())
    head = loss.from_linear(model.get_output_embeddings(), 32)
    train(model, head, [torch.optim.AdamW(model.parameters(), lr=1e-2)])
    text = counting(torch.arange(CYCLE), 10)
    assert head_loss(model.eval(), head.eval(), text) < math.log(2)

    model.set_output_embeddings(head.to_linear())
    assert set(model.state_dict()) == keys
    assert_counts_on(model)

    model.save_pretrained(tmp_path)
    loaded = AutoModelForCausalLM.from_pretrained(tmp_path, local_files_only=True)
    assert is_tied(model) == is_tied(loaded) == tied
    assert_close(loaded(text).logits, head.logits(model.base_model(text).last_hidden_state))
    assert_counts_on(loaded)


def test_sparse_gradients_through_a_tied_embedding():
    model = build()
    model.get_input_embeddings().sparse = True
    head = ts.nn.SampledSoftmaxLoss.from_linear(model.get_output_embeddings(), 32, sparse=True)
    dense, sparse = ts.nn.split_parameters(torch.nn.ModuleList([model.base_model, head]))
    assert [id(parameter) for parameter in sparse] == [id(head.weight)]
    train(model, head, [torch.optim.AdamW(dense, lr=1e-2), torch.optim.SparseAdam(sparse, lr=1e-2)])
    assert_counts_on(model)


def test_activation_checkpointing_under_autocast_changes_no_gradient():
    model, tokens = build(), counting(torch.arange(4), 10)

    def gradients():
        torch.manual_seed(1)
        head = ts.nn.SampledSoftmaxLoss.from_linear(model.get_output_embeddings(), 32)
        with torch.autocast("cpu", torch.bfloat16):
            loss = head_loss(model, head, tokens)
        return torch.autograd.grad(loss, list(model.parameters()))

    expected = gradients()
    model.activation_checkpointing_enable()
    assert_close(gradients(), expected)


def test_negative_sampling_exports_a_bias_that_loading_drops(tmp_path):
    model = build()
    head = ts.nn.NegativeSamplingLoss.from_linear(model.get_output_embeddings(), 32)
    train(model, head, [torch.optim.AdamW(model.parameters(), lr=1e-2)], steps=2)
    model.set_output_embeddings(head.to_linear())
    text = counting(torch.arange(2), 5)
    assert_close(model(text).logits, head.logits(model.base_model(text).last_hidden_state))
    model.save_pretrained(tmp_path)
    loaded = AutoModelForCausalLM.from_pretrained(tmp_path, local_files_only=True)
    assert loaded.get_output_embeddings().bias is None
