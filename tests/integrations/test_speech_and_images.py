"""Encoder-decoders whose input is not text."""

import copy

import pytest
import torch
import transformers
from torch.testing import assert_close
from transformers import AutoConfig

from tests.helpers.language_models import V, padded_batch
from torchsamp.integrations import patch_transformers

TOKENS = {"vocab_size": V, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
DECODER = TOKENS | {"decoder_layers": 1, "decoder_attention_heads": 2, "decoder_ffn_dim": 8}
BOTH = DECODER | {"encoder_layers": 1, "encoder_attention_heads": 2, "encoder_ffn_dim": 8}
SIZES = {"intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
WAVE = {"conv_dim": [8], "conv_stride": [4], "conv_kernel": [4], "num_conv_pos_embedding_groups": 2}
IMAGE = SIZES | {"hidden_size": 8, "image_size": 8, "patch_size": 4}


def joined(encoder, **options):
    decoder = {"model_type": "trocr", "d_model": 16, "is_decoder": True, **DECODER}
    encoder = {"model_type": encoder, **options}
    return {"encoder": encoder, "decoder": decoder, "pad_token_id": 0}


# The class, its config's arguments, and the shape of its input.
MODELS = {
    "WhisperForConditionalGeneration": (
        BOTH | {"d_model": 16, "num_mel_bins": 4, "max_source_positions": 5},
        (4, 10),
    ),
    "MoonshineForConditionalGeneration": (
        TOKENS
        | {"hidden_size": 32, "intermediate_size": 8}
        | {f"{side}_num_hidden_layers": 1 for side in ("encoder", "decoder")}
        | {f"{side}_num_attention_heads": 2 for side in ("encoder", "decoder")},
        (2000,),
    ),
    "Speech2TextForConditionalGeneration": (
        BOTH | {"d_model": 16, "conv_channels": 8, "input_feat_per_channel": 4},
        (10, 4),
    ),
    "SpeechT5ForSpeechToText": (BOTH | WAVE | {"hidden_size": 16}, (80,)),
    "SpeechEncoderDecoderModel": (
        joined("wav2vec2", hidden_size=8, add_adapter=True, output_hidden_size=16, **SIZES | WAVE),
        (80,),
    ),
    "VisionEncoderDecoderModel": (joined("vit", **IMAGE), (3, 8, 8)),
}


@pytest.mark.parametrize("name", MODELS)
def test_loss_and_gradients_are_the_models_own(name):
    kind, (settings, shape) = getattr(transformers, name), MODELS[name]
    config = kind.config_class(**copy.deepcopy(settings), decoder_start_token_id=1)
    own = kind(config).eval()
    model = patch_transformers(copy.deepcopy(own), V)
    features, labels, results = torch.randn(3, *shape), padded_batch()["labels"], []
    assert torch.equal(model(features, labels=labels).logits, own(features, labels=labels).logits)
    for each in model, own:
        each.training = True  # the layers stay in eval(), without dropout
        output = each(features, labels=labels)
        assert (output.logits is None) == (each is model)
        trained = [parameter for parameter in each.parameters() if parameter.requires_grad]
        results.append(
            [output.loss, *torch.autograd.grad(output.loss, trained, materialize_grads=True)]
        )
    assert_close(*results, rtol=1e-3, atol=1e-4)


def test_what_cannot_be_checked_is_refused():
    text = TOKENS | SIZES | {"hidden_size": 8, "encoder_hidden_size": 8}
    config = AutoConfig.for_model("blip", text_config=text, vision_config=IMAGE)
    model = transformers.BlipForConditionalGeneration(config)
    with pytest.raises(ValueError, match="no output embeddings"):
        patch_transformers(model, 8)
    model.get_output_embeddings = model.text_decoder.get_output_embeddings
    with pytest.raises(ValueError, match=r"cannot be run on a few tokens alone.*pixel_values"):
        patch_transformers(model, 8)
