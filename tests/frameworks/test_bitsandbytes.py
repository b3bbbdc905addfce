"""Patching leaves a quantised model as it was, and adapters train on it."""

import pytest
import torch
from peft import LoraConfig, get_peft_model, prepare_model_for_kbit_training
from torch.testing import assert_close
from transformers import AutoModelForCausalLM, BitsAndBytesConfig

from tests.helpers.language_models import V, build, padded_batch
from torchsamp.integrations import patch_transformers

pytestmark = pytest.mark.filterwarnings("ignore:MatMul8bitLt")  # it reports each of its casts


@pytest.fixture(params=["load_in_8bit", "load_in_4bit"])
def load(request, tmp_path):
    sizes = {"hidden_size": 64, "intermediate_size": 64, "initializer_range": 0.1}
    build(tied=False, **sizes).save_pretrained(tmp_path)

    def load(**options):
        config = BitsAndBytesConfig(**{request.param: True}, **options)
        return AutoModelForCausalLM.from_pretrained(
            tmp_path, quantization_config=config, device_map="cpu"
        )

    return load


@pytest.mark.parametrize("has_run", [False, True])
def test_the_state_and_evaluation_are_unchanged(load, has_run):
    own, model, inputs = load(), load(), padded_batch()
    with torch.no_grad():
        for each in (own, model) * has_run:
            each(**inputs)
        patch_transformers(model, 8)
        assert_close(model.state_dict(), own.state_dict(), rtol=0, atol=0)
        assert torch.equal(model(**inputs).logits, own(**inputs).logits)


def test_adapters_get_the_gradients_of_the_models_own_loss(load):
    inputs, results = padded_batch(), []
    config = LoraConfig(r=2, init_lora_weights=False, task_type="CAUSAL_LM")
    for is_patched in True, False:
        model = prepare_model_for_kbit_training(load(), use_gradient_checkpointing=False)
        torch.manual_seed(1)
        model = get_peft_model(model, config).train()
        output = (patch_transformers(model, V) if is_patched else model)(**inputs)
        assert (output.logits is None) == is_patched
        trained = [each for each in model.parameters() if each.requires_grad]
        results.append([output.loss, *torch.autograd.grad(output.loss, trained)])
    assert_close(*results, rtol=1e-2, atol=1e-3)


def test_a_quantised_output_layer_is_refused(load):
    with pytest.raises(ValueError, match=r"must be a plain nn\.Linear, and is a bitsandbytes"):
        patch_transformers(load(llm_int8_skip_modules=["down_proj"]), 8)
