"""Activation checkpointing must give the gradients of the forward pass that ran."""

import copy
import pickle
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from tests.helpers.checkpoints import KINDS
from torchsamp.nn import SampledSoftmaxLoss

D, V, K = 4, 60, 5


def one_call(wrap, head, hidden, target):
    return wrap(lambda x: head(x, target + 0))(hidden)


def chunks(wrap, head, hidden, target):
    parts = zip(hidden.split(4), target.split(4), strict=True)
    return sum(weight * wrap(head)(*part) for weight, part in enumerate(parts, 1))


def two_views_then_dropout(wrap, head, hidden, target):
    def region(x):
        return head(x, target) + 3 * head(F.dropout(x), target) + F.dropout(x).square().sum()

    return wrap(region)(hidden)


def opposite_inputs(wrap, head, hidden, target):
    return wrap(lambda x: head(x, target) + head(-x, target))(hidden)


def in_other_grad_modes(wrap, head, hidden, target):
    def region(x):
        with torch.no_grad():
            weight = head(-x, target)
        with torch.enable_grad():
            return weight * head(x, target)

    return wrap(region)(hidden)


def logged_without_grad(wrap, head, hidden, target):
    def region(x):
        with torch.no_grad():
            logged = head(x, target)
        return logged * head(x, target)

    return wrap(region)(hidden)


def default_generator(device):
    device = torch.empty(0, device=device).device
    is_cuda = device.type == "cuda"
    return torch.cuda.default_generators[device.index] if is_cuda else torch.default_generator


GENERATORS = {
    "global": lambda device: None,
    "own": lambda device: torch.Generator(device).manual_seed(2),
    "default": default_generator,
}


@pytest.mark.parametrize(
    "model", [one_call, chunks, two_views_then_dropout, opposite_inputs, in_other_grad_modes]
)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("source", GENERATORS)
def test_gradients_and_sampler_match_a_plain_run(loss_class, model, kind, source, device):
    original = loss_class(D, V, K, device=device)

    def train(wrap):
        torch.manual_seed(1)
        head = copy.deepcopy(original)
        generator = GENERATORS[source](device)
        hidden = torch.randn(12, D, device=device, requires_grad=True)
        target = torch.randint(V, (12,), device=device)
        for _ in range(3):  # the adaptive table is rebuilt in between
            model(wrap, partial(head, generator=generator), hidden, target).backward()
        return hidden.grad, head.weight.grad, head.bias.grad, head.sampler.state_dict()

    checkpointed = train(lambda region: partial(checkpoint, region, **KINDS[kind]))
    assert_close(checkpointed, train(lambda region: region))


@pytest.mark.parametrize("inside", [False, True])
def test_grad_mode_tells_equal_calls_apart(inside):
    def gradient(wrap):
        torch.manual_seed(1)
        head, hidden = SampledSoftmaxLoss(D, V, K), torch.randn(3, D, requires_grad=True)
        hooks = torch.autograd.graph.save_on_cpu()  # keeps a call pending while it lives
        if not inside:
            with torch.no_grad(), hooks:
                head(hidden, torch.arange(3))
        model = logged_without_grad if inside else one_call
        model(wrap, head, hidden, torch.arange(3)).backward()
        return hidden.grad

    checkpointed = gradient(lambda region: partial(checkpoint, region, use_reentrant=False))
    assert_close(checkpointed, gradient(lambda region: region))


def test_plain_and_no_grad_calls_keep_no_candidates():
    head = SampledSoftmaxLoss(D, V, K)
    for mode in (torch.enable_grad, torch.no_grad, torch.inference_mode):
        with mode():
            head(torch.randn(3, D), torch.arange(3))
    assert not head._replay_log._draws
    head(torch.randn(3, D), torch.arange(3)).backward()


def test_a_retained_graph_keeps_its_candidates_across_later_calls():
    head, hidden = SampledSoftmaxLoss(D, V, K), torch.randn(3, D, requires_grad=True)
    loss = checkpoint(head, hidden, torch.arange(3), use_reentrant=False)
    expected = torch.autograd.grad(loss, head.weight, retain_graph=True)
    later = checkpoint(head, hidden + 1e-3, torch.arange(3), use_reentrant=False)
    assert_close(torch.autograd.grad(loss + 0 * later, head.weight), expected)
    assert not pickle.loads(pickle.dumps(head))._replay_log._draws


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize(
    ("region", "message"),
    [
        (lambda head, x: head(x) + 0.1 * head(x), "equal inputs"),
        (lambda head, x: head(x + 10 * torch.randn_like(x)), "no call had its inputs"),
    ],
)
def test_a_draw_that_cannot_be_matched_is_an_error(reentrant, region, message):
    head = partial(SampledSoftmaxLoss(D, V, K), target=torch.arange(3))
    hidden = torch.randn(3, D, requires_grad=True)
    loss = checkpoint(region, head, hidden, use_reentrant=reentrant, preserve_rng_state=False)
    with pytest.raises(RuntimeError, match=message):
        loss.backward()
