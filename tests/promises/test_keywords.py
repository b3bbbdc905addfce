"""Released arguments and attributes that no signature shows."""

import pytest
import torch

import torchsamp as ts
from tests.helpers.language_models import build, padded_batch

LOSS = "in_features num_classes num_samples sampler ignore_index reduction"
FORM = "normalize temperature softcap"
SOFTMAX = "label_smoothing class_weight z_loss angular_margin cosine_margin"
SAMPLED = f"{LOSS} {FORM} {SOFTMAX} max_samples exact remove_accidental_hits"
ATTRIBUTES = [
    (lambda: ts.nn.SampledSoftmaxLoss(4, 9, 3), f"{SAMPLED} weight bias sparse"),
    (lambda: ts.nn.TowerSoftmaxLoss(torch.nn.Embedding(9, 4), 4, 9, 3), f"{SAMPLED} tower"),
    (lambda: ts.nn.NCELoss(4, 9, 3), f"{LOSS} {FORM} log_normalizer replacement per_example"),
    (lambda: ts.nn.NegativeSamplingLoss(4, 9, 3), f"{LOSS} {FORM} weight bias per_example"),
    (lambda: ts.nn.InBatchSoftmaxLoss(9), f"num_items ignore_index reduction {FORM} {SOFTMAX}"),
    (lambda: ts.nn.AdaptiveUnigramSampler(9), "num_classes counts table_counts process_group"),
]


@pytest.mark.parametrize(("make", "names"), ATTRIBUTES)
def test_attributes_of_modules(make, names):
    module = make()
    assert [name for name in names.split() if not hasattr(module, name)] == []


@pytest.mark.parametrize("exact", [False, True])
def test_options_of_the_patch(exact):
    model = build()
    size = model.config.vocab_size
    ts.integrations.patch_transformers(
        model,
        "auto",
        max_samples=16,
        exact=exact,
        sampler=ts.nn.UniformSampler(size),
        sparse=True,
        label_smoothing=0.1,
        class_weight=torch.ones(size),
        z_loss=1e-4,
        remove_accidental_hits=False,
    )
    assert model(**padded_batch()).loss.isfinite()
