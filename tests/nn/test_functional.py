import math
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchsamp.nn import Candidates, UniformSampler, UnigramSampler
from torchsamp.nn.functional import nce_loss, negative_sampling_loss, sampled_softmax_loss

LOSSES = {
    "softmax": sampled_softmax_loss,
    "softmax with hits": partial(sampled_softmax_loss, remove_accidental_hits=False),
    "nce": nce_loss,
    "negative": negative_sampling_loss,
}
every_loss = pytest.mark.parametrize("name", LOSSES)


def given_counts(ids, counts, target_counts):
    logs = (torch.tensor(each, dtype=torch.float32).log() for each in (counts, target_counts))
    return Candidates(torch.tensor(ids), *logs)


def on_logits(loss, logits, target, candidates):
    """The loss of one row whose logits are given, and its gradient in them."""
    bias = torch.tensor(logits, dtype=torch.float32, requires_grad=True)
    hidden, weight = torch.ones(1, 1), torch.zeros(len(bias), 1)
    value = loss(hidden, weight, bias, torch.tensor([target]), candidates)
    return value.item(), torch.autograd.grad(value, bias)[0]


def problem(rows=5, num_true=None, k=4, per_example=False, classes=6, device="cpu"):
    """Few classes, so hits and duplicates abound; counts differ even between copies."""
    normal = partial(torch.randn, dtype=torch.float64, device=device)
    leaves = [normal(shape, requires_grad=True) for shape in ((rows, 3), (classes, 3), (classes,))]
    target = torch.randint(-1, classes, (rows, num_true) if num_true else (rows,), device=device)
    ids = torch.randint(classes, (rows, k) if per_example else (k,), device=device)
    candidates = Candidates(ids, normal(ids.shape), normal(target.shape))
    return leaves, target.where(target >= 0, -100), candidates


def by_the_formula(name, hidden, weight, bias, target, candidates):
    """Row by row from the full logits, as the papers write it."""
    losses = []
    for row, logits in enumerate(F.linear(hidden, weight, bias)):
        labels = target[row].reshape(-1)
        kept = labels != -100
        ids, log_count = (each.expand(len(hidden), -1)[row] for each in candidates[:2])
        true, noise = logits[labels[kept]], logits[ids]
        if name != "negative":
            true = true - candidates.target_log_count[row].reshape(-1)[kept]
            noise = noise - log_count
        if name == "nce":
            true, noise = true - math.log(len(weight)), noise - math.log(len(weight))
        if not kept.any():
            losses.append(0 * logits.sum())
        elif "softmax" in name:
            seen = [noise[ids != each] if name == "softmax" else noise for each in labels[kept]]
            totals = [
                torch.cat(pair).logsumexp(0) for pair in zip(true[:, None], seen, strict=True)
            ]
            losses.append((torch.stack(totals) - true).mean())
        else:
            losses.append(-F.logsigmoid(true).mean() - F.logsigmoid(-noise).sum())
    return torch.stack(losses)


@every_loss
@given(
    rows=st.integers(1, 6),
    num_true=st.sampled_from([None, 1, 3]),
    k=st.integers(1, 9) | st.just(128),
    per_example=st.booleans(),
    classes=st.integers(1, 8),
)
def test_values_and_gradients_match_the_formula(name, **sizes):
    leaves, target, candidates = problem(**sizes)
    ours = LOSSES[name](*leaves, target, candidates, reduction="none")
    expected = by_the_formula(name, *leaves, target, candidates)
    assert_close(ours, expected, rtol=1e-12, atol=1e-12)
    upstream = torch.randn_like(ours)
    assert_close(*(torch.autograd.grad(each, leaves, upstream) for each in (ours, expected)))


@pytest.mark.parametrize("num_true", [None, 3])
@pytest.mark.parametrize("distinct", [False, True])
def test_a_batch_large_enough_to_search_for_hits_matches_the_formula(num_true, distinct):
    leaves, target, candidates = problem(rows=260, num_true=num_true, k=256, classes=300)
    if distinct:
        candidates = candidates._replace(ids=torch.randperm(300)[:256])
    ours = sampled_softmax_loss(*leaves, target, candidates, reduction="none")
    expected = by_the_formula("softmax", *leaves, target, candidates)
    assert_close(ours, expected)
    assert_close(*(torch.autograd.grad(each.sum(), leaves) for each in (ours, expected)))


@every_loss
@pytest.mark.parametrize("num_true", [None, 2])
def test_first_and_second_derivatives(name, num_true, device):
    leaves, target, candidates = problem(num_true=num_true, k=7, device=device)
    loss = partial(LOSSES[name], target=target, candidates=candidates)
    assert torch.autograd.gradcheck(loss, leaves, fast_mode=True)
    assert torch.autograd.gradgradcheck(loss, leaves, fast_mode=True)


@every_loss
def test_torch_func_grad(name):
    leaves, target, candidates = problem()
    loss = partial(LOSSES[name], target=target, candidates=candidates)
    expected = torch.autograd.grad(loss(*leaves), leaves)
    assert_close(torch.func.grad(loss, argnums=(0, 1, 2))(*leaves), expected)


def test_log_counts_are_subtracted_from_target_and_negatives():
    candidates = given_counts([1, 2], [0.25, 0.125], [0.5])
    assert on_logits(sampled_softmax_loss, [0] * 3, 0, candidates)[0] == pytest.approx(math.log(7))


def test_every_copy_of_a_hit_is_masked():
    candidates = given_counts([7, 7, 5], [1, 1, 1], [1])
    value, gradient = on_logits(sampled_softmax_loss, [0, 0, 0, 0, 0, 1, 0, 0], 7, candidates)
    assert value == pytest.approx(math.log(1 + math.e))
    assert_close(gradient[[5, 7]], torch.tensor([1, -1]) * math.e / (1 + math.e))


def test_a_row_with_only_hits_has_no_loss():
    value, gradient = on_logits(sampled_softmax_loss, [3, 1], 0, given_counts([0, 0], [1, 1], [1]))
    assert value == 0
    assert not gradient.any()


@pytest.mark.parametrize("num_true", [1, 3])
def test_with_every_class_a_candidate_it_is_cross_entropy(num_true, device):
    leaves, *_ = problem(classes=20, device=device)
    target = torch.rand(5, 20, device=device).argsort()[:, :num_true]
    candidates = UnigramSampler(torch.rand(20)).sample(20, target)
    ours = sampled_softmax_loss(*leaves, target, candidates)
    expected = F.cross_entropy(F.linear(*leaves), F.one_hot(target, 20).double().mean(1))
    assert_close(ours, expected)
    assert_close(*(torch.autograd.grad(each, leaves) for each in (ours, expected)))


def test_a_badly_scored_pair_is_not_clipped():
    candidates = given_counts([1], [1], [1])
    value, gradient = on_logits(negative_sampling_loss, [-20, -1e4], 0, candidates)
    assert value == pytest.approx(20)
    assert_close(gradient, torch.tensor([-1.0, 0.0]))


@every_loss
@pytest.mark.parametrize("logits", [[0, 1, 2], [1e4, -1e4, 1e4], [0, -math.inf, -math.inf]])
def test_zero_counts_and_extreme_logits_stay_finite(name, logits):
    value, gradient = on_logits(LOSSES[name], logits, 0, given_counts([1, 2, 2], [1, 0, 0], [0]))
    assert math.isfinite(value)
    assert gradient.isfinite().all()


@every_loss
def test_nan_features_show_in_the_loss(name):
    (hidden, *layer), _, candidates = problem()
    target = torch.zeros(5, dtype=torch.int64)
    assert LOSSES[name](hidden * math.nan, *layer, target, candidates).isnan()


@every_loss
def test_reductions_count_only_rows_with_a_target(name):
    leaves, _, candidates = problem()
    loss = partial(LOSSES[name], *leaves, torch.tensor([0, 2, 0, 1, 5]), candidates, ignore_index=0)
    each = loss(reduction="none")
    assert (each != 0).tolist() == [False, True, False, True, True]
    assert_close(loss(reduction="sum"), each.sum())
    assert_close(loss(reduction="mean"), each.sum() / 3)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"target": torch.tensor([0, -3])}, ValueError, "target.*0 to 4.*got -3"),
        ({"target": torch.tensor([5, 0])}, ValueError, "target.*0 to 4.*got 5"),
        ({"target": torch.tensor([0.0, 1.0])}, TypeError, "target.*integer"),
        ({"target": [0, 1]}, TypeError, "target.*list"),
        ({"target": torch.tensor([0, 1, 2])}, ValueError, r"target.*\(2,\).*\(3,\)"),
        ({"hidden": torch.ones(2, 4)}, ValueError, r"hidden.*3\).*\(2, 4\)"),
        ({"bias": torch.ones(4)}, ValueError, r"bias.*\(5,\)"),
        ({"weight": torch.ones(5)}, ValueError, "weight.*matrix"),
        ({"reduction": "avg"}, ValueError, "reduction.*'avg'"),
        ({"candidates": torch.tensor([1])}, TypeError, "candidates.*Tensor"),
        ({"candidates": given_counts([5], [1], [1, 1])}, ValueError, "candidates.ids.*got 5"),
        ({"candidates": given_counts([[1]], [[1]], [1, 1])}, ValueError, "candidates.ids.*shape"),
        ({"candidates": given_counts([1], [1], [1])}, ValueError, "target_log_count.*shape"),
        ({"candidates": UniformSampler(5).sample(2)}, ValueError, "pass the target"),
    ],
)
def test_bad_input(change, error, message):
    arguments = {
        "hidden": torch.ones(2, 3),
        "weight": torch.ones(5, 3),
        "bias": None,
        "target": torch.tensor([0, 1]),
        "candidates": given_counts([1], [1], [1, 1]),
    }
    with pytest.raises(error, match=message):
        sampled_softmax_loss(**arguments | change)


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_forward_mode_with_negatives_for_each_example():
    leaves, target, candidates = problem(per_example=True)
    loss = partial(nce_loss, target=target, candidates=candidates)
    assert torch.autograd.gradcheck(loss, leaves, fast_mode=True, check_forward_ad=True)
