import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, assert_cdf, assert_mean
from torchsamp.matrices import NormalInverseWishart

LOC, SCALE = np.array([1.0, -2.0]), np.array([[2.0, 0.9], [0.9, 1.0]])
PRIOR = NormalInverseWishart(LOC, 0.7, 4.5, SCALE)
DATA = np.random.default_rng(0).normal(3, 2, (6, 2))


def seeded():
    return torch.Generator().manual_seed(0)


def parameters(law):
    return law.loc, law.mean_precision, law.df, law.scale_matrix


def test_joint_law(dtype):
    law = NormalInverseWishart(torch.tensor(LOC, dtype=dtype), [0.7, 4], 4.5, SCALE.tolist())
    mean, covariance = law.sample((DRAWS,), generator=seeded())
    for member, precision in enumerate([0.7, 4]):
        variance = covariance[:, member].sum((1, 2))
        assert_cdf(variance, stats.invgamma(3.5 / 2, scale=SCALE.sum() / 2).cdf)
        offset = mean[:, member].sum(-1) - LOC.sum()
        assert_cdf(offset * (precision / variance).sqrt(), stats.norm.cdf)
    same_mean, tril = law.sample_tril((DRAWS,), generator=seeded())
    assert_close((same_mean, tril @ tril.mT), (mean, covariance), rtol=1e-4, atol=1e-4)


def test_density():
    mean, covariance = PRIOR.sample(generator=seeded())
    expected = stats.invwishart(4.5, SCALE).logpdf(covariance.numpy())
    expected += stats.multivariate_normal(LOC, covariance.numpy() / 0.7).logpdf(mean.numpy())
    assert PRIOR.log_prob((mean, covariance)).item() == pytest.approx(expected)
    tril = torch.linalg.cholesky(covariance)
    assert PRIOR.log_prob_tril((mean, tril)).item() == pytest.approx(expected)


def test_posterior_and_predictive_obey_bayes_rule():
    mean, covariance = pair = PRIOR.sample((5,), generator=seeded())
    normal = torch.distributions.MultivariateNormal(mean, covariance)
    likelihood = normal.log_prob(torch.tensor(DATA)[:, None]).sum(0)
    evidence = sum(PRIOR.posterior(DATA[:i]).predictive().log_prob(DATA[i]) for i in range(6))
    assert_close(PRIOR.posterior(DATA).log_prob(pair), PRIOR.log_prob(pair) + likelihood - evidence)


@given(st.lists(st.integers(0, 3), min_size=6, max_size=6))
def test_weights_count_rows_and_empty_clusters_stay_the_prior(counts):
    clusters = PRIOR.posterior(DATA, [counts, [0] * 6])
    repeated = PRIOR.posterior(DATA.repeat(counts, 0))
    assert_close([each[0] for each in parameters(clusters)], parameters(repeated))
    assert_close([each[1] for each in parameters(clusters)], parameters(PRIOR), rtol=0, atol=0)
    assert clusters.log_prob_tril(clusters.sample_tril((3,))).isfinite().all()


def test_weights_and_data_broadcast_over_many_rows():
    data = np.random.default_rng(0).normal(size=(2, 1, 50_000, 2))
    batch = PRIOR.posterior(data, [[0.5], [1.0], [2.0]])
    twice = PRIOR.posterior(data[1, 0]).posterior(data[1, 0])
    assert_close([each[1, 2] for each in parameters(batch)], parameters(twice))


def test_float32_data_far_from_the_prior_keeps_its_small_directions():
    data = torch.randn(100, 2, generator=seeded()) + 1e5
    single, double = (
        NormalInverseWishart([0, 0], 1, 4, torch.eye(2, dtype=dtype)).posterior(data).predictive()
        for dtype in (torch.float32, torch.float64)
    )
    assert single.entropy().item() == pytest.approx(double.entropy().item(), abs=1e-4)


def test_gradients_at_zero_weight():
    def update(data, weights):
        law = NormalInverseWishart(LOC, 0.7, 4.5, SCALE, validate_args=False)
        return law.posterior(data, weights).predictive().log_prob(LOC + 1)

    inputs = torch.tensor(DATA), torch.zeros(6, dtype=torch.float64)
    assert torch.autograd.gradcheck(update, [each.requires_grad_() for each in inputs])


def test_moments():
    law = NormalInverseWishart(LOC, 0.7, 20.0, SCALE)
    draws = law.sample((DRAWS,), generator=seeded())
    for values, mean, variance in zip(draws, law.mean, law.variance, strict=True):
        assert_mean(values, mean)
        assert_mean((values - mean) ** 2, variance)
    mode = [each.clone().requires_grad_() for each in law.mode]
    assert all(slope.abs().max() < 1e-9 for slope in torch.autograd.grad(law.log_prob(mode), mode))
    heavy = NormalInverseWishart(LOC, 0.7, [2.0, 3.0, 3.5], SCALE)
    assert heavy.mean.mean[:, 0].isnan().tolist() == [True, False, False]
    np.testing.assert_allclose(heavy.variance.mean[:, 0], [np.nan, np.inf, 2 / 0.7 / 0.5])


def test_rsample_reaches_every_parameter():
    inputs = [each.clone().requires_grad_() for each in parameters(PRIOR)]
    mean, _ = NormalInverseWishart(*inputs).rsample((300,), generator=seeded())
    assert all(slope.any() for slope in torch.autograd.grad(mean.sum(), inputs))


@pytest.mark.parametrize(
    ("data", "weights", "message"),
    [
        (DATA[0], None, "data must have shape"),
        (DATA * np.nan, None, "data must be finite"),
        (DATA, [1, 1], "weights must have shape"),
        (DATA, -1.0, "weights must be finite and non-negative"),
    ],
)
def test_bad_observations(data, weights, message):
    with pytest.raises(ValueError, match=message):
        PRIOR.posterior(data, weights)
