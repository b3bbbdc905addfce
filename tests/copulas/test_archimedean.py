"""Archimedean copulas against their generators, differentiated by mpmath."""

import math

import mpmath as mp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, assert_cdf, assert_mean, assert_rates
from torchsamp.copulas import ClaytonCopula, FrankCopula, GumbelCopula, SurvivalCopula

GENERATORS = {
    ClaytonCopula: (lambda t, a: (1 + t) ** (-1 / a), lambda u, a: u**-a - 1),
    GumbelCopula: (lambda t, a: mp.exp(-(t ** (1 / a))), lambda u, a: (-mp.log(u)) ** a),
    FrankCopula: (
        lambda t, a: -mp.log1p(mp.expm1(-a) * mp.exp(-t)) / a,
        lambda u, a: -mp.log(mp.expm1(-a * u) / mp.expm1(-a)),
    ),
}
MEMBERS = [
    *((ClaytonCopula, theta, dim) for theta in (1e-8, 0.4, 2, 50, 1e4) for dim in (2, 5)),
    *((GumbelCopula, theta, dim) for theta in (1, 1 + 2**-20, 2, 50, 1e4) for dim in (2, 5)),
    *((FrankCopula, theta, dim) for theta in (1e-8, 0.01, 5, 300) for dim in (2, 5)),
    *((FrankCopula, theta, 3) for theta in (49, 51)),
    *((FrankCopula, theta, 2) for theta in (-1e-5, -5, -300)),
]
each_member = pytest.mark.parametrize(("family", "theta", "dim"), MEMBERS)


def oracle(family, theta, u, order):
    """The log of the CDF's derivative in its first ``order`` coordinates."""
    psi, inverse = GENERATORS[family]

    def derivative(function, x, n):
        return mp.diff(lambda s: function(x * (1 + s), theta), 0, n) / x**n

    with mp.workdps(200):
        theta, u = mp.mpf(theta), [mp.mpf(x) for x in u]
        outer = derivative(psi, sum(inverse(x, theta) for x in u), order)
        return float(mp.log(outer * mp.fprod(derivative(inverse, x, 1) for x in u[:order])))


@each_member
def test_formulas(family, theta, dim):
    points = torch.tensor([[0.3, 0.31, 0.29, 0.5, 0.2], [1e-9, 0.2, 0.9, 1 - 2**-20, 1e-4]])
    points = torch.cat([points, 1 - points[:1] / 1000])[:, :dim]
    expected = {
        order: torch.tensor(np.array([oracle(family, theta, u, order) for u in points.tolist()]))
        for order in (0, 1, dim)
    }
    for dtype, error in [(torch.float32, 5e-5), (torch.float64, 1e-10)]:
        copula = family(torch.tensor(theta, dtype=dtype), dim)
        assert_close(copula.log_prob(points).double(), expected[dim], rtol=error, atol=error)
        assert_close(copula.cdf(points).double(), expected[0].exp(), rtol=error, atol=1e-36)
        if dim == 2:
            found = copula.conditional_cdf(points[:, 1], points[:, 0]).double()
            assert_close(found, expected[1].exp(), rtol=error, atol=1e-36)


@pytest.mark.parametrize("family", GENERATORS)
def test_density_in_many_dimensions(family):
    point = torch.linspace(0.4, 0.9, 14, dtype=torch.float64)
    expected = oracle(family, 1.5, point.tolist(), 14)
    assert family(1.5, 14).log_prob(point).item() == pytest.approx(expected, rel=1e-9)
    copula = family(3.0, 500)
    draws = copula.sample((10,), generator=torch.Generator().manual_seed(0))
    assert_close(copula.log_prob(draws), copula.log_prob(draws.double()).float(), rtol=1e-3, atol=0)


@each_member
def test_draws(family, theta, dim, dtype):
    copula = family(torch.tensor(theta, dtype=dtype), dim)
    draws = copula.sample((DRAWS,), generator=torch.Generator().manual_seed(0))
    assert_cdf(draws[:, -1], lambda u: u)
    corners = [[0.02] * dim, [0.5] * dim, [0.97] * dim, [0.4] + [0.7] * (dim - 1)]
    chances = [math.exp(oracle(family, theta, corner, 0)) for corner in corners]
    assert_rates((draws[:, None] <= torch.tensor(corners)).all(-1), chances)
    if dim == 2:
        assert_cdf(copula.conditional_cdf(draws[:, 1], draws[:, 0]), lambda u: u)


@pytest.mark.parametrize("theta", [1e-6, 0.1, 1.99, 2.01, -7, 60, 1e3])
def test_franks_tau_is_the_debye_integral(theta):
    with mp.workdps(40):
        size = mp.mpf(abs(theta))
        debye = mp.quad(lambda t: t / mp.expm1(t), [0, min(size, 10), size]) / size
        expected = math.copysign(1 - 4 / size * (1 - debye), theta)
    copula = FrankCopula(np.array(theta, dtype=float))
    assert copula.kendall_tau.item() == pytest.approx(expected, rel=1e-12)
    assert FrankCopula.from_kendall_tau(copula.kendall_tau).theta.item() == pytest.approx(theta)


@pytest.mark.parametrize(("family", "start"), [(FrankCopula, 0.0), (GumbelCopula, 1.0)])
def test_independence_has_the_right_slope(family, start, dtype):
    point = torch.tensor([0.2, 0.3, 0.9], dtype=dtype)
    theta = torch.tensor(start, dtype=dtype, requires_grad=True)
    log_prob = family(theta, 3).log_prob(point)
    slope = oracle(family, start + 2**-30, point.tolist(), 3) * 2**30
    assert log_prob.item() == pytest.approx(0, abs=1e-6)
    assert torch.autograd.grad(log_prob, theta)[0].item() == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("value", [1e-30, 1e-8, 1e-5])
def test_claytons_slopes_near_independence(value, dtype):
    """To first order C(u, v) = u v (1 + theta log u log v)."""
    theta = torch.tensor(value, dtype=dtype, requires_grad=True)
    copula, (u, v) = ClaytonCopula(theta), (0.2, 0.7)
    conditional = v * math.log(v) * (1 + math.log(u))
    for result, slope in [
        (copula.cdf([u, v]), u * v * math.log(u) * math.log(v)),
        (copula.log_prob([u, v]), (1 + math.log(u)) * (1 + math.log(v))),
        (copula.conditional_cdf(v, u), conditional),
        (copula.conditional_icdf(v, u), -conditional),
    ]:
        assert torch.autograd.grad(result, theta)[0].item() == pytest.approx(slope, rel=1e-3)
    thetas = theta.expand(DRAWS)
    draws = ClaytonCopula(thetas, 3).rsample(generator=torch.Generator().manual_seed(0))
    (slopes,) = torch.autograd.grad(draws[:, 1:].prod(-1).sum(), thetas)
    assert slopes.std() < 1
    assert_mean(slopes, 1 / 16)  # E[U V] is the integral of C


def test_clayton_batch_from_independent_to_comonotone(dtype):
    thetas = [1e-40, 0.04, 2, 1e4]
    copula = ClaytonCopula(torch.tensor(thetas, dtype=dtype), 3)
    draws = copula.sample((DRAWS,), generator=torch.Generator().manual_seed(0))
    corner = [0.3, 0.8, 0.5]
    chances = [math.exp(oracle(ClaytonCopula, theta, corner, 0)) for theta in thetas]
    assert_rates((draws <= torch.tensor(corner)).all(-1), chances)


def test_survival_density_does_not_round_its_argument():
    point = torch.tensor([1e-12, 3e-12])
    with mp.workdps(50):
        expected = oracle(GumbelCopula, 2, [1 - mp.mpf(x) for x in point.tolist()], 2)
    found = SurvivalCopula(GumbelCopula(2.0)).log_prob(point)
    assert found.item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ClaytonCopula(0.0), "theta must be positive"),
        (lambda: GumbelCopula(0.9), "theta must be finite and at least 1"),
        (lambda: FrankCopula(-1.0, 3), "theta must be at least 0 if dim is above 2"),
        (lambda: FrankCopula(1.0, 1), "dim must be at least 2"),
        (lambda: ClaytonCopula.from_kendall_tau(-0.1, 3), "tau must be above 0"),
        (lambda: ClaytonCopula(-0.5, 3), "theta must be positive"),
        (lambda: ClaytonCopula(-1.5), "or from -1 to below 0"),
        (lambda: GumbelCopula.from_kendall_tau(1.0), "tau must be at least 0 and below 1"),
        (lambda: FrankCopula.from_kendall_tau(-0.1, 3), "tau must be at least 0"),
        (lambda: ClaytonCopula(1.0, 3).conditional_cdf(0.5, 0.5), "dim 2, got dim 3"),
        (lambda: ClaytonCopula(1.0).conditional_icdf(0.5, 2), "given must be from 0 to 1"),
        (lambda: ClaytonCopula(1.0).log_prob([0.5, 1.5]), "value must be from 0 to 1"),
        (lambda: ClaytonCopula(1.0).cdf([0.5] * 3), r"value must have shape \(..., 2\)"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
