"""Tiny Hugging Face models, built from configs alone."""

import warnings
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from torch.testing import assert_close
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForMaskedLM

from torchsamp.nn import CandidateSampler

V = 120
_DECODER = {"intermediate_size": 32, "num_key_value_heads": 2}
ARCHITECTURES = {
    "llama": _DECODER,
    "qwen2": _DECODER,
    "qwen3": _DECODER | {"head_dim": 8},
    "gpt2": dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], 0.0),
    "gemma2": _DECODER | {"head_dim": 8, "final_logit_softcapping": 3.0},
    "granite": _DECODER | {"logits_scaling": 4.0},
    "cohere": _DECODER,
    "mixtral": _DECODER | {"num_local_experts": 2, "output_router_logits": True},
    "bert": {"intermediate_size": 32, "hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0},
}
# Its causal model leaves the shifting of labels to the caller.
_BART = {"decoder_layers": 1, "decoder_attention_heads": 2, "decoder_ffn_dim": 32, "dropout": 0.0}


def build(architecture="llama", tied=True, **options):
    options = {
        "vocab_size": V,
        "hidden_size": 16,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
        "tie_word_embeddings": tied,
        "initializer_range": 0.5,  # logits large enough for a cap to matter
        "pad_token_id": 0,
        "bos_token_id": None,
        "eos_token_id": None,
        **(_BART if architecture == "bart" else ARCHITECTURES[architecture]),
        **options,
    }
    kind = AutoModelForMaskedLM if architecture == "bert" else AutoModelForCausalLM
    return kind.from_config(AutoConfig.for_model(architecture, **options))


def padded_batch(rows=3):
    tokens = torch.randint(1, V, (rows, 9))
    mask = (torch.arange(9) < torch.randint(3, 10, (rows, 1))).long()
    return {
        "input_ids": tokens,
        "attention_mask": mask,
        "labels": tokens.masked_fill(mask == 0, -100),
    }


@contextmanager
def warns_once_unsampled(cause):
    """Unlike ``pytest.warns``, this leaves the filters of other warnings in force."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "A model patched by torchsamp")
        yield
    assert [cause in str(each.message) for each in caught] == [True]


@contextmanager
def drawn_counts():
    """A list of the k of each draw made meanwhile."""
    counts, draw = [], CandidateSampler._draw

    def note(self, num_samples, *rest):
        counts.append(num_samples)
        return draw(self, num_samples, *rest)

    with mock.patch.object(CandidateSampler, "_draw", note):
        yield counts


def examples(count=32):
    """The rows of one padded batch, which is the same at each call."""
    with torch.random.fork_rng():
        torch.manual_seed(1)
        rows = padded_batch(count)
    return [{name: values[row] for name, values in rows.items()} for row in range(count)]


def training_settings(**options):
    """Arguments for a few quiet steps of SGD, which keeps differences in rounding small."""
    settings = {"per_device_train_batch_size": 8, "max_steps": 4, "learning_rate": 0.1}
    settings |= {"optim": "sgd", "save_strategy": "no", "logging_steps": 1, "disable_tqdm": True}
    return settings | {"use_cpu": True, "report_to": []} | options


def logged(trainer, name="loss"):
    return [entry[name] for entry in trainer.state.log_history if name in entry]


def assert_trains_alike(patched, own):
    """Two trainers log and learn the same, the first through the patch with k = V."""
    own.train()
    with drawn_counts() as counts:
        patched.train()
    assert set(counts) == {V}
    assert logged(patched) == pytest.approx(logged(own), rel=1e-3)
    assert_close(patched.model.state_dict(), own.model.state_dict(), rtol=1e-3, atol=1e-4)
