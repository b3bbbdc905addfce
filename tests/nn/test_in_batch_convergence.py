"""What free scores converge to when item frequencies are skewed."""

import pytest
import torch
import torch.nn.functional as F

from torchsamp.nn import InBatchSoftmaxLoss, UniformSampler

QUERIES, ITEMS, ROWS, STEPS = 3, 40, 64, 600


@pytest.fixture
def truth():
    """p(item | query): Zipf's law, tilted by each query. The top item fills a third of a batch."""
    return (0.7 * torch.randn(QUERIES, ITEMS) - 1.3 * torch.arange(1, ITEMS + 1).log()).softmax(1)


def fit(truth, loss, num_samples=0):
    table = torch.zeros(ITEMS, QUERIES, requires_grad=True)
    optimizer = torch.optim.Adam([table], 0.1)
    sampler, average = UniformSampler(ITEMS), torch.zeros_like(table)
    for step, pairs in enumerate(truth.flatten().multinomial(STEPS * ROWS, True).split(ROWS)):
        target, extra = pairs % ITEMS, {}
        if num_samples:
            candidates = sampler.sample(num_samples, target)
            extra = {"negatives": table[candidates.ids], "candidates": candidates}
        optimizer.zero_grad()
        loss(F.one_hot(pairs // ITEMS, QUERIES).float(), table[target], target, **extra).backward()
        optimizer.step()
        if step >= STEPS // 3:
            optimizer.param_groups[0]["lr"] = 0.02
            average += table.detach() / (STEPS - STEPS // 3)
    return average.T.log_softmax(1)


def divergence(weights, log_fit):
    return F.kl_div(log_fit, F.normalize(weights, p=1), reduction="batchmean")


def inclusion(truth):
    return 1 - (1 - truth.mean(0)) ** (ROWS - 1)


@pytest.mark.parametrize(("known", "num_samples"), [(True, 0), (False, 0), (False, 16)])
def test_corrected_scores_recover_the_conditionals(truth, known, num_samples):
    loss = InBatchSoftmaxLoss(ITEMS, counts=truth.sum(0) if known else None)
    log_fit = fit(truth, loss, num_samples)
    assert divergence(truth, log_fit) < 0.005
    # Where masking would lead if it were corrected by the with-replacement count.
    assert divergence(truth * truth.mean(0) / inclusion(truth), log_fit) > 0.3


def test_uncorrected_scores_hold_popular_items_back(truth):
    log_fit = fit(truth, InBatchSoftmaxLoss(ITEMS, correction=False))
    assert divergence(truth / inclusion(truth), log_fit) < 0.005
    assert divergence(truth, log_fit) > 0.03
