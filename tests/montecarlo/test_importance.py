import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal

from tests.helpers.laws import assert_mean, assert_pmf
from torchsamp import montecarlo as mc

METHODS = ["multinomial", "stratified", "systematic"]


def test_normal_tail_beyond_six(dtype):
    zero = torch.zeros((), dtype=dtype)
    sample = mc.importance_sample(Normal(zero, 1).log_prob, Normal(zero + 6, 1), 2_000_000)
    value, error = sample.expectation(lambda z: z > 6, self_normalized=False)
    assert value.item() == pytest.approx(9.866e-10, rel=0.01, abs=0)
    assert 1e-3 < error / value < 2e-3


@pytest.mark.parametrize("offset", [-2000.0, 2000.0])
def test_unnormalised_target_against_closed_forms(offset):
    size, second_moment = 100_000, 4 / math.sqrt(7)
    sample = mc.importance_sample(lambda x: offset - x * x / 2, Normal(0.0, 2.0), size)
    assert sample.effective_sample_size == pytest.approx(size / second_moment, rel=0.02)
    value, error = sample.log_normalizer()
    assert abs(value - offset - math.log(2 * math.pi) / 2) < 5 * error
    assert error == pytest.approx(math.sqrt((second_moment - 1) / size), rel=0.03)
    value, error = sample.expectation(lambda x: x + 3)
    assert abs(value - 3) < 5 * error
    assert error == pytest.approx(math.sqrt(second_moment * 4 / 7 / size), rel=0.03)
    assert_mean(sample.resample(2000).square(), 1)


@pytest.mark.parametrize("size", [30, 1000, 20_000])
@pytest.mark.parametrize("k", [-0.5, 0.3, 0.9, 3.0])
def test_pareto_k_agrees_with_arviz(size, k):
    logs = -k * torch.rand(size, dtype=torch.float64).log()
    with warnings.catch_warnings(action="ignore"):  # ArviZ warns on import, and overflows in exp
        import arviz

        expected = float(arviz.psislw(logs.numpy().copy())[1])
    assert mc.WeightedSample(logs, logs).pareto_k == pytest.approx(expected, abs=1e-8)


def test_bad_weights_warn():
    sample = mc.importance_sample(Normal(0.0, 1.0).log_prob, Normal(6.0, 1.0), 10_000)
    for use in [
        sample.log_normalizer,
        lambda: sample.resample(5),
        lambda: sample.expectation(torch.sin),
        lambda: sample.expectation(lambda z: z > 20, self_normalized=False),
    ]:
        with pytest.warns(mc.ParetoWarning, match="Pareto k"):
            use()


def test_equal_weights_are_bounded_and_zero_weights_are_skipped():
    sample = mc.importance_sample(lambda x: (x > 0).log() - x * x / 2, Normal(0.0, 1.0), 10_000)
    value, error = sample.expectation(torch.sqrt)
    assert abs(value - 0.82218) < 5 * error
    assert mc.WeightedSample(torch.zeros(99), torch.zeros(99)).pareto_k == -math.inf


def test_step_above_a_rounded_plateau_is_no_heavy_tail():
    sample = mc.importance_sample(lambda x: (x > 2) / 2 - x * x / 2, Normal(0.0, 1.0), 1000)
    assert sample.pareto_k < 0


def test_gradient_of_the_log_normaliser():
    scale = torch.tensor(1.0, requires_grad=True)
    sample = mc.importance_sample(lambda x: -((x / scale) ** 2) / 2, Normal(0.0, 2.0), 100_000)
    sample.log_normalizer().value.backward()
    assert scale.grad == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_resampling_is_unbiased_and_skips_zero_weights(method, dtype):
    weights = torch.tensor([[0, 0.3, 0.7 - 1e-7, 0], [0.55, 0, 0.05, 0.4]], dtype=dtype)
    indices = mc.resample(weights.log(), 7, 20_000, method=method)
    counts = torch.nn.functional.one_hot(indices, 4).sum(-2)
    assert not counts[:, weights == 0].any()
    assert_mean(counts, 7 * weights)


@given(st.lists(st.floats(-30, 30), min_size=1, max_size=20), st.integers(0, 200))
def test_systematic_counts_are_within_one(logs, size):
    counts = mc.resample(logs, size, method="systematic").bincount(minlength=len(logs))
    assert (counts - size * torch.tensor(logs).softmax(0)).abs().max() < 1.001


@pytest.mark.parametrize("logs", [[-math.inf] * 2, [0, math.nan], [0, math.inf]], ids=str)
def test_unusable_weights(logs):
    with pytest.raises(ValueError, match="log_weights"):
        mc.resample(logs, 3)
    with pytest.raises(ValueError, match="log_weights"):
        mc.WeightedSample([1, 2], logs)


@pytest.mark.parametrize("self_normalized", [True, False])
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_standard_error_at_extreme_scales(scale, self_normalized):
    sample = mc.WeightedSample(torch.rand(10_000, dtype=torch.float64), torch.zeros(10_000))
    _, error = sample.expectation(lambda x: scale * x, self_normalized=self_normalized)
    assert error.item() / scale == pytest.approx(0.01 / math.sqrt(12), rel=0.05)


def test_estimate_beyond_the_range_of_its_dtype():
    def mean_weight(log_weight):
        sample = mc.WeightedSample(torch.ones(100), torch.full((100,), log_weight))
        return sample.expectation(torch.clone, self_normalized=False)

    with pytest.raises(ValueError, match=r"estimate must be within the range of torch\.float32"):
        mean_weight(100.0)
    value, error = mean_weight(-120.0)
    assert abs(value.item() - math.exp(-120)) <= error.item() < 1e-44


@pytest.mark.parametrize(
    ("method", "chances"),
    [
        ("multinomial", [1 / 16] * 16),
        ("stratified", [0, 0, 1 / 4, 1 / 4] * 2 + [0] * 8),
        ("systematic", [0, 0, 1 / 2, 0, 0, 0, 0, 1 / 2] + [0] * 8),
    ],
)
def test_joint_law_of_two_indices_among_four(method, chances):
    first, second = mc.resample(torch.zeros(4), 2, (5000,), method=method).T
    assert_pmf(4 * first + second, chances)
