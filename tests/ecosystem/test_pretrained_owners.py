"""Hugging Face models that own a loss, through save_pretrained and from_pretrained."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from transformers import LlamaConfig, LlamaForCausalLM, PretrainedConfig, PreTrainedModel

import torchsamp as ts
from tests.helpers.losses import Model, V, taught


class Body(PreTrainedModel):
    config_class = PretrainedConfig

    def __init__(self, config):
        super().__init__(config)
        self.body = nn.Linear(4, 4)
        self.add_losses()
        self.post_init()

    def add_losses(self):
        pass


class Owner(Body):
    def add_losses(self):
        self.losses, self.nce = Model(), ts.nn.NCELoss(4, V, 3)


class SharingLlama(LlamaForCausalLM):
    def __init__(self, config):
        super().__init__(config)
        self.sampled_head = ts.nn.SampledSoftmaxLoss.from_linear(self.lm_head, 8)


def llama_config(tied):
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1}
    return LlamaConfig(vocab_size=V, num_attention_heads=2, tie_word_embeddings=tied, **sizes)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_what_the_losses_learned_is_saved_and_loaded(tmp_path, dtype):
    model = Owner(PretrainedConfig())
    model.losses = taught()
    model.losses.head.sampler.counts[0] = 100_001  # which bfloat16 would round
    model.save_pretrained(tmp_path)
    loaded = Owner.from_pretrained(tmp_path, dtype=dtype).train()
    assert_close(loaded.state_dict(), model.to(dtype).state_dict(), rtol=0, atol=0)
    for step in range(3, 6):
        assert_close(loaded.losses(step), model.losses(step))


def test_a_checkpoint_of_the_body_alone_gives_fresh_losses(tmp_path, monkeypatch):
    Body(PretrainedConfig()).save_pretrained(tmp_path)
    monkeypatch.setattr(
        torch, "empty_like", lambda like, **options: torch.full_like(like, 77, **options)
    )
    model = Owner.from_pretrained(tmp_path)
    for name, value in model.state_dict().items():
        if not value.is_floating_point():
            assert not value.any(), name
    assert 0.4 < model.nce.weight.abs().max() <= 0.5
    assert_close(model.nce.log_normalizer.exp(), torch.tensor([1.0 * V]))
    assert model.losses.head.bias.max() < 0


def test_only_what_is_missing_is_initialised(tmp_path):
    model = Owner(PretrainedConfig())
    state = {
        name: value for name, value in model.state_dict().items() if name != "losses.head.weight"
    }
    model.save_pretrained(tmp_path, state_dict=state)
    head = Owner.from_pretrained(tmp_path).losses.head
    assert torch.equal(head.bias, model.losses.head.bias)
    assert 0.4 < head.weight.abs().max() <= 0.5


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("name", ["head", "sampled_head"])
def test_a_head_that_shares_the_output_layer_leaves_it_in_the_checkpoint(tmp_path, tied, name):
    model, tokens = LlamaForCausalLM(llama_config(tied)), torch.arange(5)[None]
    setattr(model, name, ts.nn.SampledSoftmaxLoss.from_linear(model.lm_head, 8))
    model.save_pretrained(tmp_path)
    assert f"{name}.weight" in model.state_dict()
    assert_close(LlamaForCausalLM.from_pretrained(tmp_path)(tokens).logits, model(tokens).logits)
    sharing = SharingLlama.from_pretrained(tmp_path)
    assert sharing.sampled_head.weight is sharing.lm_head.weight
    assert torch.equal(sharing.lm_head.weight, model.lm_head.weight)


def test_a_learned_temperature_is_loaded_or_starts_afresh(tmp_path):
    class Tempered(Body):
        device_given = "cpu"

        def add_losses(self):
            temperature = nn.Parameter(torch.tensor([0.25], device=self.device_given))
            self.head = ts.nn.SampledSoftmaxLoss(4, V, 3, temperature=temperature)

    model = Tempered(PretrainedConfig())
    model.head.temperature.data.fill_(0.5)
    model.save_pretrained(tmp_path)
    assert Tempered.from_pretrained(tmp_path).head.temperature == 0.5
    Body(PretrainedConfig()).save_pretrained(tmp_path)
    assert Tempered.from_pretrained(tmp_path).head.temperature == 0.25
    Tempered.device_given = None
    with pytest.warns(UserWarning, match="temperature was made on the meta device"):
        assert Tempered.from_pretrained(tmp_path).head.temperature == 1
    with pytest.raises(ValueError, match="counts is on the meta device"):
        ts.nn.UnigramSampler(torch.ones(3, device="meta"))
