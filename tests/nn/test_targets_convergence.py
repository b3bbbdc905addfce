"""Where training ends with several targets, weights, exclusions and hard negatives."""

import torch
from torch.testing import assert_close

from torchsamp.nn import LogUniformSampler, NCELoss, SampledSoftmaxLoss

V, K = 40, 6
LISTED = [39, 0, 17]  # drawn seldom, always and now and then


def fitted(targets, kind=SampledSoftmaxLoss, steps=150, **known):
    """The probabilities at which free logits settle. Each row has a draw, to cut the noise."""
    head = kind(1, V, K, sampler=LogUniformSampler(V), bias=False)
    head.per_example = True
    head.weight.data.zero_()
    optimizer, mean = torch.optim.Adam(head.parameters(), 0.2, (0.8, 0.9)), 0
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.2 if step < steps * 2 // 3 else 0.03
        optimizer.zero_grad()
        head(torch.ones(len(targets), 1), targets, **known).backward()
        optimizer.step()
        mean += head.weight.detach()[:, 0] / 30 * (step >= steps - 30)
    return mean.softmax(0)


def rows(*values, count=512):
    return torch.tensor(values).expand(count, -1)


def test_three_true_classes_end_at_a_third_each():
    assert_close(fitted(rows(*LISTED))[LISTED], torch.full((3,), 1 / 3), atol=0.04, rtol=0)


def test_weighted_targets_end_at_their_weights():
    weights = rows(0.6, 0.1, 0.3)
    ours = fitted(rows(*LISTED), target_weights=weights)
    assert_close(ours[LISTED], weights[0], atol=0.04, rtol=0)


def test_excluded_positives_are_not_pushed_down():
    """Class 0 is the target of a quarter of the rows, and a known positive of half of them."""
    targets = torch.tensor([0, 17, 17, 17]).repeat(128)
    exclude = torch.tensor([[0], [0], [0], [17]]).repeat(128, 1)
    # Only the first and last of each four rows compare the two classes, and they disagree.
    ours = fitted(targets, exclude=exclude)
    assert_close(ours[[0, 17]], torch.tensor([0.5, 0.5]), atol=0.04, rtol=0)


def test_hard_negatives_keep_the_fit_unless_mining_skips_the_target():
    targets, mined = torch.tensor(LISTED).repeat(170), rows(39, 5, count=510)
    for kind in SampledSoftmaxLoss, NCELoss:
        ours = fitted(targets, kind, hard_negatives=mined)
        assert_close(ours[LISTED], torch.full((3,), 1 / 3), atol=0.04, rtol=0)
    skipping = fitted(targets, hard_negatives=mined.masked_fill(mined == targets[:, None], -1))
    assert skipping[39] < 0.22
