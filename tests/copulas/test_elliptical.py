"""The Gaussian and t copulas against SciPy and mpmath."""

import math

import mpmath as mp
import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, assert_cdf, assert_rates
from torchsamp.copulas import GaussianCopula, StudentTCopula

R = np.array([[1.0, 0.5, -0.2], [0.5, 1.0, 0.3], [-0.2, 0.3, 1.0]])
POINTS = torch.tensor([[0.3, 0.6, 0.5], [1e-9, 0.2, 1 - 2**-20], [0.99, 0.98, 0.9]]).double()


def test_gaussian_rank_correlations():
    copula = GaussianCopula(0.5)
    assert copula.kendall_tau[0, 1].item() == pytest.approx(1 / 3)
    assert copula.spearman_rho[0, 1].item() == pytest.approx(0.4826, abs=1e-4)
    draws = copula.sample((DRAWS,), generator=torch.Generator().manual_seed(0)).numpy()
    assert stats.spearmanr(draws).statistic == pytest.approx(0.4826, abs=0.015)
    assert_close(GaussianCopula.from_kendall_tau(1 / 3).correlation, copula.correlation)
    rebuilt = GaussianCopula.from_spearman_rho(copula.spearman_rho)
    assert_close(rebuilt.correlation, copula.correlation)


@pytest.mark.parametrize("df", [None, 0.7, 4.5, 25, 1e4, math.inf])
def test_density_and_draws(df, dtype):
    matrix = torch.tensor(R, dtype=dtype)
    copula = GaussianCopula(matrix) if df is None else StudentTCopula(df, matrix)
    if df in (None, math.inf):
        margin, joint, radius = (
            stats.norm,
            stats.multivariate_normal(cov=R),
            stats.chi2(3, 0, 1 / 3),
        )
    else:
        margin, joint, radius = stats.t(df), stats.multivariate_t(shape=R, df=df), stats.f(3, df)
    scores = margin.ppf(POINTS.numpy())
    expected = torch.tensor(joint.logpdf(scores) - margin.logpdf(scores).sum(-1), dtype=dtype)
    error = 1e-4 if dtype == torch.float32 else 1e-8
    assert_close(copula.log_prob(POINTS.to(dtype)), expected, rtol=error, atol=error)

    draws = copula.sample((DRAWS // 2,), generator=torch.Generator().manual_seed(0))
    assert_cdf(draws[:, 2], lambda u: u)
    scores = margin.ppf(draws.double().numpy())
    assert_cdf((scores @ np.linalg.inv(R) * scores).sum(-1) / 3, radius.cdf)


@pytest.mark.parametrize("df", [1e-3, 0.01, 0.1])
def test_draws_whose_t_variates_would_overflow(df, dtype):
    copula = StudentTCopula(torch.tensor(df, dtype=dtype), 0.5)
    draws = copula.sample((DRAWS,), generator=torch.Generator().manual_seed(0))
    assert_cdf(draws[:, 0], lambda u: u)
    assert_rates((draws < 0.5).all(-1), 1 / 3)  # Sheppard's formula, for every elliptical law
    assert_cdf(copula.conditional_cdf(draws[:, 1], draws[:, 0]), lambda u: u)


@pytest.mark.parametrize("df", [0.01, 0.1])
def test_density_whose_t_variates_would_overflow(df, dtype):
    with mp.workdps(30):
        nu = mp.mpf(df)
        x = mp.mpf(10) ** (4 / nu)
        y = 3 * x
        point = [mp.betainc(nu / 2, 0.5, 0, nu / (nu + z * z), True) / 2 for z in (x, y)]
        joint = (1 + (x * x - x * y + y * y) / (0.75 * nu)) ** (-nu / 2 - 1) / mp.sqrt(3) / mp.pi
        margins = [(1 + z * z / nu) ** (-(nu + 1) / 2) / mp.beta(nu / 2, 0.5) for z in (x, y)]
        expected = float(mp.log(joint * nu / mp.fprod(margins)))
    found = StudentTCopula(torch.tensor(df, dtype=dtype), 0.5).log_prob([float(u) for u in point])
    assert found.item() == pytest.approx(expected, rel=1e-4 if dtype == torch.float32 else 1e-9)


@pytest.mark.parametrize("draws", [5000, 5001])
def test_many_draws_and_their_gradients_equal_those_of_a_batch_of_one(draws):
    matrix = torch.tensor(R, requires_grad=True)
    results = []
    for correlation in (matrix, matrix[None]):
        u = GaussianCopula(correlation).rsample(draws, generator=torch.Generator().manual_seed(0))
        results.append((u.view(-1, 3), torch.autograd.grad(u.prod(-1).sum(), matrix)))
    assert_close(*results)
    u = GaussianCopula(R).sample(draws, generator=torch.Generator().manual_seed(0))
    assert_close(u, results[1][0])


def test_singular_correlation_has_draws_but_no_density():
    for copula in (GaussianCopula(torch.ones(3, 3)), StudentTCopula(3, torch.ones(3, 3))):
        draws = copula.sample((100,))
        assert_close(draws, draws[:, :1].expand(-1, 3))
        assert_close(copula.tail_dependence.lower, torch.ones(3, 3))
        with pytest.raises(ValueError, match="correlation must be positive definite"):
            copula.log_prob(draws)


def test_rank_correlations_that_map_to_an_indefinite_matrix():
    ranks = torch.full((3, 3), -0.49).fill_diagonal_(1)
    for build in (
        GaussianCopula.from_kendall_tau,
        GaussianCopula.from_spearman_rho,
        lambda tau, **options: StudentTCopula.from_kendall_tau(tau, 4, **options),
    ):
        with pytest.raises(ValueError, match=r"maps to must be positive semidefinite.*repair=True"):
            build(ranks)
        with pytest.warns(RuntimeWarning, match="repaired; entries moved by up to"):
            copula = build(ranks, repair=True)
        assert copula.correlation[0, 1].item() == pytest.approx(-0.5, abs=1e-3)
        assert copula.log_prob(copula.sample((5,))).isfinite().all()


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ([[1, 2], [2, 1]], "from -1 to 1"),
        ([[0.5, 0], [0, 1]], "1 on the diagonal"),
        ([[1, 0.5], [0.1, 1]], "symmetric"),
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "positive semidefinite"),
        ([0.1, 0.2], "shape"),
    ],
)
def test_bad_correlation(correlation, message):
    with pytest.raises(ValueError, match=f"correlation must .*{message}"):
        GaussianCopula(correlation)
