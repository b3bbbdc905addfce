"""What exists only in two dimensions: elliptical cdfs, and Clayton's negative dependence."""

import math

import mpmath as mp
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, assert_cdf, assert_rates
from torchsamp.copulas import ClaytonCopula, GaussianCopula, StudentTCopula, SurvivalCopula

POINTS = [(0.3, 0.6), (0.5, 0.5), (0.9, 0.95), (1e-6, 1e-4), (0.2, 0.8), (0.999, 0.01)]


def wide(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def by_conditioning(df, rho, u, v):
    """The integral of P(V <= v | U) over U <= u, by SciPy."""
    margin, given = (stats.norm,) * 2 if df == math.inf else (stats.t(df), stats.t(df + 1))
    y = margin.ppf(v)

    def conditional(level):
        x = margin.ppf(level.clip(1e-40) * u)
        spread = 1 if df == math.inf else (df + x * x) / (df + 1)
        return given.cdf((y - rho * x) / (spread * (1 - rho * rho)) ** 0.5)

    return u * integrate.tanhsinh(conditional, 0, 1, rtol=1e-10, atol=0).integral


@pytest.mark.parametrize("df", [math.inf, 0.7, 4.0])
@pytest.mark.parametrize("rho", [-0.9, 0.0, 0.6, 0.99])
def test_elliptical_cdfs_match_scipy(df, rho):
    copula = GaussianCopula(wide(rho)) if df == math.inf else StudentTCopula(df, wide(rho))
    expected = torch.tensor([by_conditioning(df, rho, *sorted(point)) for point in POINTS])
    assert_close(copula.cdf(wide(POINTS)).detach(), expected, rtol=1e-7, atol=1e-300)


@settings(max_examples=30)
@given(st.floats(-1, 1), st.floats(0.05, 1e6), st.floats(0, 1))
def test_the_centre_and_the_margins(rho, df, level):
    points = wide([[0.5, 0.5], [level, 1], [1, level], [0, level]])
    expected = wide([0.25 + math.asin(rho) / (2 * math.pi), level, level, 0]).detach()
    for copula in GaussianCopula(wide(rho)), StudentTCopula(df, wide(rho)):
        assert_close(copula.cdf(points.detach()), expected, rtol=1e-8, atol=1e-9)


def test_elliptical_cdf_gradients():
    def cdfs(df, rho, u):
        return GaussianCopula(rho).cdf(u), SurvivalCopula(StudentTCopula(df, rho)).cdf(u)

    assert torch.autograd.gradcheck(cdfs, (wide(3.0), wide(-0.4), wide(POINTS[:3] + POINTS[4:5])))
    with pytest.raises(NotImplementedError, match="only for dim 2, got 3"):
        GaussianCopula(torch.eye(3)).cdf([0.5] * 3)


@pytest.mark.parametrize("theta", [-1e-6, -0.3, -0.5, -0.95])
def test_negative_clayton_formulas(theta):
    def cdf(u, v):
        return max(u**-theta + v**-theta - 1, 0) ** (-1 / mp.mpf(theta))

    copula, points = ClaytonCopula(wide(theta)), wide([(0.3, 0.8), (0.9, 0.95), (0.01, 0.02)])
    u, v = points.T
    found = copula.cdf(points), copula.conditional_cdf(v, u), copula.log_prob(points).exp()
    for values, orders in zip(found, [(0, 0), (1, 0), (1, 1)], strict=True):
        with mp.workdps(40):
            expected = [float(mp.diff(cdf, [*map(mp.mpf, at)], orders)) for at in points.tolist()]
        assert_close(values, wide(expected), rtol=1e-8, atol=1e-30)
    assert_close(copula.conditional_icdf(found[1], u)[:2], v[:2])


def test_negative_clayton_draws(device):
    thetas = [-1.0, -0.7, -1e-4, 2.0]
    copula = ClaytonCopula(torch.tensor(thetas, device=device))
    draws = copula.sample((DRAWS,)).cpu()
    for column in draws.flatten(1).T:
        assert_cdf(column, stats.uniform.cdf)
    assert_close(draws[:, 0].sum(-1), torch.ones(DRAWS))
    below = [(0.6**-theta + 0.7**-theta - 1) ** (-1 / theta) for theta in thetas]
    assert_rates((draws < torch.tensor([0.6, 0.7])).all(-1), torch.tensor(below))


def test_negative_clayton_gradients_and_fit():
    def draw(theta):
        return ClaytonCopula(theta).rsample((5,), generator=torch.Generator().manual_seed(0))

    assert torch.autograd.gradcheck(draw, wide([-0.8, -0.01]))
    data = ClaytonCopula([-0.6, 2.0]).sample((4000,)).transpose(0, 1)
    assert_close(ClaytonCopula.fit(data).theta, torch.tensor([-0.6, 2.0]), rtol=0.15, atol=0)
    with pytest.raises(ValueError, match="above -1 for a density"):
        ClaytonCopula(-1.0).log_prob([0.5, 0.5])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_negative_clayton_gives_its_own_draws_a_density(dtype):
    copula = ClaytonCopula(torch.tensor([-0.01, -0.7, -0.9, -0.99], dtype=dtype))
    assert copula.log_prob(copula.sample((20_000,))).isfinite().all()
    assert copula.log_prob([0.2, 0.2])[1:].isneginf().all()
