"""Free logits fitted to known, peaked conditionals must recover them."""

import pytest
import torch
import torch.nn.functional as F

from torchsamp.nn import NCELoss, NegativeSamplingLoss, SampledSoftmaxLoss, UnigramSampler

CONTEXTS, V, K, STEPS, ROWS = 4, 1_000, 128, 600, 512


def remaining_kl(loss_class, alter=None, **options):
    """Mean KL from the true conditionals to the fitted ones, with the iterates averaged."""
    prior = torch.arange(1.0, V + 1)[torch.randperm(V)].reciprocal()
    truth = (prior.log() + 2 * torch.randn(CONTEXTS, V)).softmax(1)
    sampler = UnigramSampler(truth.mean(0))
    head = loss_class(CONTEXTS, V, K, sampler=sampler, **options)
    optimizer = torch.optim.Adam(head.parameters(), betas=(0.9, 0.99), fused=True)
    contexts = torch.eye(CONTEXTS)
    hidden = contexts.repeat_interleave(ROWS // CONTEXTS, 0)
    fitted = torch.zeros_like(truth)
    for step in range(STEPS):
        optimizer.param_groups[0]["lr"] = 0.2 if step < STEPS // 3 else 0.02
        target = truth.multinomial(ROWS // CONTEXTS, replacement=True).flatten()
        optimizer.zero_grad()
        head(hidden, target, candidates=alter and alter(sampler, target)).backward()
        optimizer.step()
        if step >= STEPS // 2:
            fitted += head.log_prob(contexts).detach().exp() / (STEPS - STEPS // 2)
    return F.kl_div(fitted.log(), truth, reduction="batchmean").item(), head


@pytest.mark.parametrize(
    ("loss_class", "options"),
    [
        (SampledSoftmaxLoss, {}),
        (NCELoss, {}),
        (NCELoss, {"replacement": True, "per_example": True, "learn_normalizer": True}),
        (NegativeSamplingLoss, {}),
    ],
)
def test_each_loss_recovers_the_conditionals(loss_class, options):
    kl, head = remaining_kl(loss_class, **options)
    print(kl)
    assert kl < 0.015
    if loss_class is NCELoss:
        log_total = head.logits(torch.eye(CONTEXTS)).logsumexp(1) - head.log_normalizer
        assert log_total.abs().max() < 0.1


def uncorrected_target(sampler, target):
    return sampler.sample(K, target)._replace(target_log_count=torch.zeros(target.shape))


def with_replacement(sampler, target):
    return sampler.sample(K, target, replacement=True)


@pytest.mark.parametrize("variant", [uncorrected_target, with_replacement])
def test_tempting_variants_do_not(variant):
    kl = remaining_kl(SampledSoftmaxLoss, variant)[0]
    print(kl)
    assert kl > 0.015
