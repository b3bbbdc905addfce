"""Free logits fitted to known, peaked conditionals must recover them."""

import math

import pytest
import torch
import torch.nn.functional as F

from torchsamp.nn import NCELoss, NegativeSamplingLoss, SampledSoftmaxLoss, UnigramSampler

CONTEXTS, ROWS, V, K, STEPS = 2, 64, 1_000, 128, 800
RECOVERED = 0.003


def fit(loss_class, variant=None, shared=False, **options):
    """Mean KL from the true conditionals to the fitted ones, and the fitted head."""
    prior = torch.arange(1.0, V + 1)[torch.randperm(V)].reciprocal()
    truth = 0.4 * (prior.log() + torch.randn(CONTEXTS, V)).softmax(1)
    # Peaks on classes that are drawn often, but not always, are where the variants go wrong.
    truth[[0, 1], prior.argsort(descending=True)[[20, 60]]] += 0.6
    sampler = UnigramSampler(prior, power=1.0)
    head = loss_class(CONTEXTS, V, K, sampler=sampler, **options)
    # Negatives for each example leave the expected loss as it is, and average out far sooner.
    head.per_example = not shared
    head.weight.data.zero_()
    if loss_class is not NegativeSamplingLoss:  # which starts at the proposal by itself
        head.bias.data = sampler.log_prob(torch.arange(V)) + math.log(V)
    hidden = torch.eye(CONTEXTS).repeat_interleave(ROWS, 0)
    # A fixed step size for each logit speeds up rare classes and, unlike Adam's
    # gradient-dependent one, leaves the optimum where it is.
    rate = 0.03 * CONTEXTS / (truth.T + 3e-4)
    # Evenly spread quantiles make the targets' frequencies nearly exact.
    quantiles = (torch.arange(STEPS * ROWS).double() * (5**0.5 - 1) / 2 % 1).float()
    targets = torch.searchsorted(truth.cumsum(1)[:, :-1].contiguous(), quantiles.repeat(2, 1))
    fitted = torch.zeros_like(truth)
    for step, target in enumerate(targets.split(ROWS, 1)):
        target = target.flatten()
        loss = head(hidden, target, candidates=variant and variant(sampler, target))
        head.weight.data -= rate * torch.autograd.grad(loss, head.weight)[0]
        if step >= STEPS // 2:
            fitted += head.log_prob(hidden[::ROWS]).detach().exp() / (STEPS - STEPS // 2)
    return F.kl_div(fitted.log(), truth, reduction="batchmean").item(), head


def test_each_loss_recovers_the_conditionals(loss_class):
    kl, head = fit(loss_class)
    assert kl < RECOVERED
    if loss_class is NCELoss:
        log_total = head.logits(torch.eye(CONTEXTS)).logsumexp(1) - head.log_normalizer
        assert log_total.abs().max() < 0.1


def test_shared_negatives_come_as_close_as_their_noise_allows(loss_class):
    # A rare class is drawn only a few times while the fit is averaged.
    assert fit(loss_class, shared=True)[0] < 4 * RECOVERED


def uncorrected_target(sampler, target):
    candidates = sampler.sample(K, target, sample_shape=target.shape)
    return candidates._replace(target_log_count=torch.zeros(target.shape))


def with_replacement_and_hits_masked(sampler, target):
    return sampler.sample(K, target, sample_shape=target.shape, replacement=True)


@pytest.mark.parametrize("variant", [uncorrected_target, with_replacement_and_hits_masked])
def test_tempting_variants_do_not(variant):
    assert RECOVERED < fit(SampledSoftmaxLoss, variant)[0] < math.inf
