import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from torch import distributions as td
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, assert_cdf, assert_mean, assert_rates
from torchsamp.distributions import Dirichlet


@pytest.mark.parametrize("rows", [[[0.3, 0.8, 2.0], [5.0, 1.0, 0.5]], [[1.0, 2.0, 30.0]]])
def test_law(rows, dtype):
    law = Dirichlet(torch.tensor(rows, dtype=dtype))
    draws = law.sample((DRAWS,))
    for k, row in enumerate(rows):
        for column, a in zip(draws[:, k].T, row, strict=True):
            assert_cdf(column, stats.beta(a, sum(row) - a).cdf)
        oracle, point = stats.dirichlet(row), [0.125, 0.25, 0.625]
        assert law.log_prob(point)[k].item() == pytest.approx(oracle.logpdf(point))
        assert law.entropy()[k].item() == pytest.approx(oracle.entropy())
        np.testing.assert_allclose(law.variance[k], oracle.var(), rtol=1e-6)


def test_tiny_concentrations_give_corners(dtype):
    law = Dirichlet(torch.tensor([1e-4, 1e-4, 2e-4], dtype=dtype))
    corner = stats.beta([1e-4, 1e-4, 2e-4], [3e-4, 3e-4, 2e-4]).sf(0.99)
    assert_rates(law.sample((DRAWS,)) > 0.99, corner)
    assert_mean(
        law.sample_log((DRAWS,)), special.digamma([1e-4, 1e-4, 2e-4]) - special.digamma(4e-4)
    )


@given(st.floats(-12, 8), st.integers(1, 3000))
def test_draws_lie_on_the_simplex(exponent, size):
    law = Dirichlet(10**exponent * (torch.rand(size) + 0.5))
    draws = law.sample((5,), generator=torch.Generator().manual_seed(1))
    assert law.log_prob(draws).isfinite().all()
    assert_close(law.sample_log((5,), generator=torch.Generator().manual_seed(1)).exp(), draws)


def test_mode():
    assert Dirichlet([[0.2, 0.5, 0.3], [2, 4, 0.5]]).mode.tolist() == [[0, 1, 0], [0.25, 0.75, 0]]


def test_pathwise_gradients():
    a = torch.tensor([0.05, 0.95, 3.0]).repeat(DRAWS, 1).requires_grad_()
    law = Dirichlet(a)
    assert_mean(torch.autograd.grad(law.rsample()[:, 2].sum(), a)[0], np.array([-3, -3, 1]) / 16)
    expected = np.array([special.polygamma(1, 0.05), 0, 0]) - special.polygamma(1, 4)
    assert_mean(torch.autograd.grad(law.rsample_log()[:, 0].sum(), a)[0], expected)


def test_kl_divergence_with_torchs_instances():
    p, q = torch.rand(2, 4, 3) + 0.1
    expected = td.kl_divergence(td.Dirichlet(p), td.Dirichlet(q))
    assert_close(td.kl_divergence(Dirichlet(p), td.Dirichlet(q)), expected)
    assert_close(td.kl_divergence(td.Dirichlet(p), Dirichlet(q)), expected)
