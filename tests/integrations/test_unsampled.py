"""A patched model that trains without the sampled loss says so, once. Warnings are errors here."""

import copy
from types import MethodType, SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers.language_models import V, build, padded_batch, warns_once_unsampled
from torchsamp.integrations import patch_transformers, unpatch_transformers


def fused_forward(self, input_ids, labels=None, skip_logits=None, **others):
    """Like Liger's, it bypasses the output layer in training unless it is told not to."""
    if skip_logits is False:
        return type(self).forward(self, input_ids, labels=labels, **others)
    logits = self.model(input_ids).last_hidden_state @ self.lm_head.weight.T
    return SimpleNamespace(loss=F.cross_entropy(logits.mT, labels), logits=logits)


def replace_forward(model):
    model.forward = MethodType(fused_forward, model)
    return model


LOSSES = {
    "Call model.train()": lambda model, x: model.eval()(x, labels=x).loss,
    "without labels": lambda model, x: model(x).logits.mean(),
    "calls the body itself": lambda model, x: model.model(x)[0].mean(),
    "use_liger_kernel": lambda model, x: replace_forward(model)(x, labels=x).loss,
}


@pytest.mark.parametrize("cause", LOSSES)
def test_the_first_such_step_warns_of_its_cause(cause):
    model, tokens = patch_transformers(build(), 8), padded_batch()["input_ids"]
    model(tokens, labels=tokens).loss.backward()
    with warns_once_unsampled(cause):
        LOSSES[cause](model, tokens).backward()
    LOSSES[cause](model, tokens).backward()


def test_a_frozen_body_a_copy_and_a_decoder_that_is_called_directly_warn():
    model, tokens = patch_transformers(build("bart", tied=False), 8), padded_batch()["input_ids"]
    with warns_once_unsampled("calls the body itself"):
        copy.deepcopy(model).model.decoder(tokens)[0].sum().backward()
    model.model.requires_grad_(False)
    with warns_once_unsampled("Call model.train()"):
        model.eval()(tokens, labels=tokens).loss.backward()


@pytest.mark.parametrize("sampled_first", [True, False])
def test_a_look_at_the_logits_or_a_term_beside_the_sampled_loss_is_quiet(sampled_first):
    model, tokens = patch_transformers(build(), 8), padded_batch()["input_ids"]
    terms = [lambda: model(tokens).logits.mean(), lambda: model(tokens, labels=tokens).loss]
    for _ in range(2):
        model(tokens)
        sum(term() for term in terms[:: -1 if sampled_first else 1]).backward()
    with warns_once_unsampled("without labels"):
        terms[0]().backward()


def test_patching_again_covers_a_replaced_forward():
    own, inputs = build(), padded_batch()
    model = patch_transformers(replace_forward(patch_transformers(copy.deepcopy(own), 8)), V)
    output = model(**inputs)
    output.loss.backward()
    assert output.logits is None
    torch.testing.assert_close(output.loss, own(**inputs).loss)
    assert unpatch_transformers(model).forward.__func__ is fused_forward


@given(st.lists(st.sampled_from(["patch", "unpatch", "wrap", "replace"]), max_size=5))
def test_a_model_samples_or_warns_exactly_while_it_is_patched(actions):
    model, tokens = build(), torch.ones(1, 3, dtype=torch.long)
    is_patched = is_reached = False
    for action in actions:
        if action in ("patch", "unpatch"):
            is_patched = is_reached = action == "patch"
            patch_transformers(model, 8) if is_patched else unpatch_transformers(model)
        elif action == "wrap":
            model.forward = lambda *args, inner=model.forward, **kwargs: inner(*args, **kwargs)
        else:
            model.forward, is_reached = MethodType(type(model).forward, model), False
    output = model(tokens, labels=tokens)
    assert (output.logits is None) == is_reached
    if is_patched and not is_reached:
        with warns_once_unsampled("was replaced"):
            output.loss.backward()
    else:
        output.loss.backward()
