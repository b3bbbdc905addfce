"""What holds for every family: dependence measures, conditionals, gradients and fitting."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, assert_cdf, assert_mean, assert_rates
from torchsamp.copulas import (
    ClaytonCopula,
    FrankCopula,
    GaussianCopula,
    GumbelCopula,
    StudentTCopula,
    SurvivalCopula,
    pseudo_observations,
)

FROM_TAU = {
    "Gaussian": GaussianCopula.from_kendall_tau,
    "t": lambda tau: StudentTCopula.from_kendall_tau(tau, 3.5),
    "t by df": lambda tau: StudentTCopula(tau / 2, math.sin(math.pi / 5)),
    "Clayton": ClaytonCopula.from_kendall_tau,
    "Gumbel": GumbelCopula.from_kendall_tau,
    "Frank": FrankCopula.from_kendall_tau,
    "negative Frank": lambda tau: FrankCopula.from_kendall_tau(-tau),
    "survival Clayton": SurvivalCopula.from_kendall_tau,
    "survival Gumbel": lambda tau: SurvivalCopula.from_kendall_tau(tau, GumbelCopula),
}
each_family = pytest.mark.parametrize("name", FROM_TAU)


def seeded():
    return torch.Generator().manual_seed(0)


def double(value):
    return torch.tensor(value, dtype=torch.float64)


def of_pair(measure):
    return (measure[0, 1] if measure.dim() else measure).item()


@each_family
def test_draws_have_the_target_tau_and_the_conditional_law(name):
    copula, tau = FROM_TAU[name](0.4), -0.4 if "negative" in name else 0.4
    assert of_pair(copula.kendall_tau) == pytest.approx(tau)
    draws = copula.sample((2, DRAWS // 2), generator=seeded())
    assert_rates((draws[0] - draws[1]).prod(-1) > 0, (1 + tau) / 2)
    assert_cdf(copula.conditional_cdf(draws[..., 0], draws[..., 1]), lambda u: u)


@each_family
def test_tail_dependence_is_the_limit_of_the_conditional_cdf(name):
    copula, q = FROM_TAU[name](double(0.4)), 1e-60
    found = [2 * each.conditional_cdf(q, q).item() for each in (copula, SurvivalCopula(copula))]
    assert found == pytest.approx([of_pair(side) for side in copula.tail_dependence], abs=1e-6)


@each_family
def test_density_is_the_slope_of_the_conditional_cdf(name):
    copula = FROM_TAU[name](double(0.4))
    u, v = double([0.1, 0.5, 0.8, 0.5]), double([0.2, 0.5, 0.75, 0.4]).requires_grad_()
    (slope,) = torch.autograd.grad(copula.conditional_cdf(v, u).sum(), v)
    assert_close(slope, copula.log_prob(torch.stack([u, v], -1)).exp())


@each_family
@given(tau=st.floats(0.02, 0.99), p=st.floats(1e-6, 1 - 1e-6), u=st.floats(1e-6, 1 - 1e-6))
def test_conditional_icdf_inverts_the_cdf(name, tau, p, u):
    copula = FROM_TAU[name](double(tau))
    found = copula.conditional_cdf(copula.conditional_icdf(p, u), u)
    assert found.item() == pytest.approx(p, rel=1e-6)


@each_family
def test_gradients(name):
    def evaluate(tau, point):
        copula = FROM_TAU[name](tau)
        conditionals = copula.conditional_cdf(*point), copula.conditional_icdf(*point)
        return torch.stack([copula.log_prob(point), *conditionals])

    inputs = double(0.4).requires_grad_(), double([0.3, 0.35]).requires_grad_()
    assert torch.autograd.gradcheck(evaluate, inputs)


@pytest.mark.parametrize(
    ("build", "value"),
    [
        (ClaytonCopula, 2.0),
        (ClaytonCopula, 0.04),
        (GumbelCopula, 2.0),
        (FrankCopula, 0.0),
        (FrankCopula, -3.0),
        (lambda df: StudentTCopula(df, 0.2), 1.5),
        (lambda r: GaussianCopula(torch.eye(2) + r[:, None, None] * (1 - torch.eye(2))), 0.3),
    ],
)
def test_pathwise_gradient_agrees_with_the_score_function(build, value):
    parameter = torch.full((30_000,), value, requires_grad=True)
    copula = build(parameter)
    draws = copula.rsample(generator=seeded())
    cost = (2 * math.pi * (draws[:, 0] - draws[:, 1])).cos()
    surrogate = cost - cost.detach() * copula.log_prob(draws.detach())
    assert_mean(torch.autograd.grad(surrogate.sum(), parameter)[0], 0)


@each_family
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_draws_stay_strictly_inside(name, dtype):
    draws = FROM_TAU[name](torch.tensor(0.4, dtype=dtype)).sample((20_000,), generator=seeded())
    assert ((draws > 0) & (draws < 1)).all()


@each_family
def test_edges_of_the_square(name, dtype):
    copula = FROM_TAU[name](torch.tensor(0.4, dtype=dtype))
    points = torch.cartesian_prod(*[torch.tensor([0, 0.3, 1], dtype=dtype)] * 2)
    assert copula.log_prob(points).isfinite().all()
    for method in (copula.conditional_cdf, copula.conditional_icdf):
        found = method(*points.T)
        assert found.tolist()[:3] + found.tolist()[6:] == [0, 0, 0, 1, 1, 1]
        assert ((found >= 0) & (found <= 1)).all()
    if not hasattr(copula, "correlation"):
        edges = points[torch.arange(9) != 4]
        assert_close(copula.cdf(edges), edges.prod(-1))


@pytest.mark.parametrize(
    ("family", "thetas", "dim"),
    [(ClaytonCopula, [0.5, 40], 3), (GumbelCopula, [1.5, 9], 4), (FrankCopula, [-6, 3], 2)],
)
def test_fit_maximises_the_likelihood_of_each_member(family, thetas, dim):
    draws = family(double(thetas), dim).sample((1500,), generator=seeded())
    fitted = family.fit(draws.transpose(0, 1))
    assert_close(fitted.theta, double(thetas), rtol=0.3, atol=0)
    nearby = family(fitted.theta * double([[0.9999], [1], [1.0001]]), dim)
    assert (nearby.log_prob(draws[:, None]).sum(0).argmax(0) == 1).all()
    assert_close(SurvivalCopula.fit(1 - draws[:, 0], family).base.theta, fitted.theta[0])


def test_elliptical_fits_to_data_with_ties():
    correlation = torch.tensor([[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]])
    draws = StudentTCopula(3, correlation).sample((2000,), generator=seeded())
    u = pseudo_observations((draws * 500).round())
    fitted = StudentTCopula.fit(u)
    # The estimate from 2,000 draws has a standard error near 8%, so the fit is held to the
    # likelihood of its own data, which has none.
    dfs = torch.linspace(2, 5, 61)
    likelihood = StudentTCopula(dfs, fitted.correlation).log_prob(u[:, None]).double().sum(0)
    assert fitted.df.item() == pytest.approx(dfs[likelihood.argmax()].item(), rel=0.02)
    assert_close(fitted.correlation, correlation, rtol=0, atol=0.12)
    expected = torch.tensor(np.corrcoef(stats.norm.ppf(u.numpy()).T)).float()
    assert_close(GaussianCopula.fit(u).correlation, expected)


def test_fit_to_data_that_the_family_cannot_express():
    opposed = GaussianCopula(-0.6).sample((200,), generator=seeded())
    equal = opposed[:, [0, 0]]
    for family, data, theta in [
        (ClaytonCopula, torch.cat([opposed, opposed[:, :1].flip(0)], 1), 1e-6),
        (GumbelCopula, opposed, 1),
        (FrankCopula, equal, 1e4),
    ]:
        with pytest.warns(RuntimeWarning, match="cannot express"):
            assert family.fit(data).theta.item() == pytest.approx(theta)
    with pytest.warns(RuntimeWarning, match="repaired"):
        assert GaussianCopula.fit(equal).log_prob(equal).isfinite().all()
    angle = torch.linspace(0, 2 * math.pi, 101)[1:]
    without_corners = 0.5 + 0.49 * torch.stack([angle.cos(), angle.sin()], -1)
    assert StudentTCopula.fit(without_corners).df == math.inf


@pytest.mark.parametrize(
    ("u", "message"),
    [
        ([[0.2, 1.3], [0.4, 0.5]], "pseudo_observations"),
        ([[0.2, math.nan], [0.4, 0.5]], "pseudo_observations"),
        ([[0.2, 0.5], [0.4, 0.5]], "range of each column"),
        ([[0.2, 0.5]], "n and d at least 2"),
    ],
)
def test_fit_refuses_bad_data(u, message):
    for family in (GaussianCopula, StudentTCopula, ClaytonCopula, SurvivalCopula):
        with pytest.raises(ValueError, match=message):
            family.fit(u)


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(2**40, 2**40 + 9)), min_size=1))
def test_pseudo_observations_average_ties(rows):
    expected = stats.rankdata(rows, axis=0) / (len(rows) + 1)
    assert_close(pseudo_observations(rows), torch.tensor(expected).float())


def test_pseudo_observations_refuse_nan():
    with pytest.raises(ValueError, match="x must be free of NaN"):
        pseudo_observations([[1.0], [math.nan]])
