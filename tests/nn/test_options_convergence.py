"""With k < V, free logits must end where the full loss with the same options has its minimum."""

import math

import pytest
import torch
import torch.nn.functional as F

from torchsamp.nn import SampledSoftmaxLoss, UnigramSampler

V, K, ROWS, STEPS = 200, 40, 128, 700
PEAK = 100
PRIOR = torch.arange(1.0, V + 1).reciprocal()
SAMPLER = UnigramSampler(PRIOR, power=0.75)


def fit(replacement=False, **options):
    """The true distribution, the full loss's optimum, and the fitted logits."""
    truth = 0.4 * (PRIOR.log() + torch.randn(V)).softmax(0)
    truth[PEAK] += 0.6  # a likely class that is seldom drawn, where wrong estimators show
    optimum = truth * options.get("class_weight", 1)
    smoothing = options.get("label_smoothing", 0)
    optimum = F.normalize(
        (1 - smoothing) * optimum + smoothing * options.get("class_weight", 1) / V, 1, 0
    )
    head = SampledSoftmaxLoss(
        1, V, K, sampler=SAMPLER, remove_accidental_hits=not replacement, **options
    )
    # Negatives for each example leave the expected loss as it is, and average out far sooner.
    head.per_example, head.replacement = True, replacement
    head.bias.data.zero_()
    rate = 0.05 / (optimum + 1e-3)  # fixed for each logit, which leaves the optimum where it is
    quantiles = (torch.arange(STEPS * ROWS).double() * (5**0.5 - 1) / 2 % 1).float()
    logits = torch.zeros(V)
    for step, target in enumerate(torch.searchsorted(truth.cumsum(0)[:-1], quantiles).split(ROWS)):
        head.bias.data -= (
            rate * torch.autograd.grad(head(torch.zeros(ROWS, 1), target), head.bias)[0]
        )
        logits += head.bias.data * (step >= STEPS // 2) / (STEPS - STEPS // 2)
    return truth, optimum, logits


def divergence(optimum, logits):
    return F.kl_div(logits.log_softmax(0), optimum, reduction="sum")


@pytest.mark.parametrize(
    "options",
    [
        {"label_smoothing": 0.2},
        {"label_smoothing": 0.2, "replacement": True},
        {"label_smoothing": 0.2, "class_weight": 0.5 + 1.5 * (torch.arange(V) % 2)},
        {"class_weight": 0.5 + 1.5 * (torch.arange(V) % 2)},
    ],
    ids=lambda options: "+".join(options),
)
def test_smoothed_and_weighted_labels_are_recovered(options):
    truth, optimum, logits = fit(**options)
    assert divergence(optimum, logits) < 0.003
    assert divergence(truth, logits) > 0.03


def test_the_z_loss_brings_the_mean_of_the_estimated_log_normaliser_to_zero():
    logits = fit(z_loss=0.1)[2]  # it starts at log V = 5.3
    # The rows with another target see 0.4 of the mass, or the peak's 0.6 / chance as well.
    chance = SAMPLER.sample(K, torch.tensor(PEAK)).target_log_count.exp()
    shortfall = -0.4 * ((1 - chance) * math.log(0.4) + chance * (0.4 + 0.6 / chance).log())
    assert logits.logsumexp(0).item() == pytest.approx(shortfall.item(), abs=0.08)


def test_a_z_loss_a_hundred_times_the_usual_leaves_the_distribution_right():
    truth, _, logits = fit(z_loss=0.01)
    assert divergence(truth, logits) < 0.003


@pytest.mark.parametrize("margin", ["angular_margin", "cosine_margin"])
def test_a_margin_separates_the_classes_as_far_as_with_all_of_them(margin):
    def mean_gap(num_samples, size):
        torch.manual_seed(1)
        options = {"normalize": True, "temperature": 1 / 16, "bias": False, margin: size}
        head = SampledSoftmaxLoss(16, 100, num_samples, **options)
        hidden, target = torch.randn(200, 16, requires_grad=True), torch.arange(200) % 100
        optimizer = torch.optim.Adam([hidden, head.weight], 0.05)
        for step in range(250):
            optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 250)
            optimizer.zero_grad()
            head(hidden, target).backward()
            optimizer.step()
        values, ids = head.topk(hidden, 2)
        assert torch.equal(ids[:, 0], target)
        return (values[:, 0] - values[:, 1]).mean().item()

    sampled = mean_gap(25, 0.4)
    assert sampled == pytest.approx(mean_gap(100, 0.4), rel=0.1)
    assert sampled > 1.1 * mean_gap(100, 0.0)
