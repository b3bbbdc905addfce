"""The patch gives every class a gradient wherever the output layer trains densely."""

import copy

import pytest
import torch
from torch import nn

from tests.helpers.dispatch import Watch
from tests.helpers.language_models import V, build, padded_batch
from torchsamp.integrations import patch_transformers
from torchsamp.nn import UniformSampler


def share_with_gradient(model):
    model(**padded_batch()).loss.backward()
    return model.lm_head.weight.grad.to_dense().any(1).float().mean()


@pytest.mark.parametrize("options", [{}, {"sampler": UniformSampler(V)}])
@pytest.mark.parametrize("num_samples", [8, "auto"])
def test_they_are_on_by_default(num_samples, options):
    model = build(tied=False, initializer_range=0.1)
    assert share_with_gradient(patch_transformers(model, num_samples, **options)) == 1


@pytest.mark.parametrize("options", [{"exact_rows": 0}, {"sparse": True}])
def test_they_can_be_off(options):
    assert share_with_gradient(patch_transformers(build(tied=False), 8, **options)) < 0.3


def test_asking_for_them_with_sparse_gradients_is_refused():
    with pytest.raises(ValueError, match=r"exact_rows .* sparse"):
        patch_transformers(build(), 8, sparse=True, exact_rows=4)


def test_a_frozen_output_layer_pays_nothing_for_them():
    model, inputs, calls = build(tied=False), padded_batch(), []
    model.lm_head.requires_grad_(False)
    for options in {}, {"exact_rows": 0}:
        patch_transformers(model, 8, **options).zero_grad()
        with Watch() as watch:
            model(**inputs).loss.backward()
        calls.append(watch.calls["mm"] + watch.calls["addmm"])
    assert calls[0] == calls[1]


def test_classes_that_only_some_rows_favour_get_their_whole_gradient():
    """Rows that also shaped the proposal would give about a third of it."""
    own, draws = build(tied=False, vocab_size=400, hidden_size=32), 120
    own.model.layers, tokens = nn.ModuleList(), torch.arange(1, 34)[None]
    nn.init.eye_(own.model.embed_tokens.weight[1:33])
    own.lm_head = nn.Linear(32, 400)
    nn.init.zeros_(own.lm_head.weight)
    own.lm_head.weight.data[100:132] = 0.4 * torch.eye(32)  # each row favours a class of its own
    labels = torch.full_like(tokens, 399)
    own.lm_head.bias.data[399] = 5  # a target that is always drawn

    def pushed_down(model):
        loss = model(tokens, labels=labels).loss
        return torch.autograd.grad(loss, model.lm_head.weight)[0][100:132].diagonal().sum()

    model = patch_transformers(copy.deepcopy(own), 120, exact_rows=4)
    mean = torch.stack([pushed_down(model) for _ in range(draws)]).mean()
    assert mean.item() == pytest.approx(pushed_down(own).item(), rel=0.12)
