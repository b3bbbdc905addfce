import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as td
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, as_numpy, assert_cdf, assert_mean, assert_pmf, assert_rates
from torchsamp.distributions import (
    Beta,
    Dirichlet,
    Empirical,
    Gamma,
    Mixture,
    MultivariateNormal,
    StudentT,
)

WEIGHTS = np.array([[0.25, 0.25, 0.125, 0.375], [0.5, 0, 0.25, 0.25]])
ORACLES = [stats.norm([-3, 4], 1), stats.gamma(2, 0, 0.5), stats.beta(2, 3), stats.uniform(5, 2)]


def unlike(dtype):
    loc, low = torch.tensor([-3, 4], dtype=dtype), torch.tensor(5, dtype=dtype)
    parts = [td.Normal(loc, 1), td.Gamma(low - 3, 2), Beta(low - 3, 3), td.Uniform(low, low + 2)]
    return Mixture((8 * WEIGHTS).tolist(), parts)


def oracle(function, *arguments):
    values = [getattr(law, function)(*arguments) for law in ORACLES]
    return sum(weight * value for weight, value in zip(WEIGHTS.T, values, strict=True))


def test_unlike_components(dtype):
    law = unlike(dtype)
    draws = law.sample((DRAWS,))
    assert draws.dtype == dtype
    for member in range(2):
        assert_cdf(draws[:, member], lambda x, k=member: oracle("cdf", x[:, None])[:, k])
    points = np.array([[-4], [0], [0.5], [1], [2], [6], [9]])
    np.testing.assert_allclose(law.log_prob(points).exp(), oracle("pdf", points), rtol=1e-5)
    np.testing.assert_allclose(law.cdf(points), oracle("cdf", points), rtol=1e-5)
    np.testing.assert_allclose(law.mean, oracle("mean"), rtol=1e-5)
    np.testing.assert_allclose(law.variance, oracle("moment", 2) - oracle("mean") ** 2, rtol=1e-5)
    levels = np.array([[1e-9], [0.2], [0.45], [0.99]]).repeat(2, 1)
    quantiles = law.icdf(torch.tensor(levels, dtype=dtype))
    np.testing.assert_allclose(oracle("cdf", as_numpy(quantiles)), levels, rtol=1e-4)


def test_quantiles_across_a_gap_and_at_the_ends():
    parts = [td.Uniform(-2.0, -1.0), td.Uniform(3.0, 4.0), td.Normal(0.0, 1.0)]
    law = Mixture([1, 1, 0], parts)
    assert_close(law.icdf([0, 0.25, 0.5, 0.75, 1]), torch.tensor([-2, -1.5, -1, 3.5, 4]))
    assert Mixture([1, 1, 1], parts).icdf([0, 1]).tolist() == [-math.inf, math.inf]
    with pytest.raises(ValueError, match="support"):
        Mixture([1, 1], parts[:2]).log_prob(0.0)


@given(st.lists(st.floats(-1e30, 1e30), min_size=1, max_size=4))
def test_quantiles_find_atoms_exactly(values):
    atoms = torch.tensor(values)
    law = Mixture(torch.rand(len(atoms)) + 0.1, [Empirical(atom[None]) for atom in atoms])
    assert torch.equal(law.icdf(law.cdf(atoms)), atoms)


def test_atoms_take_precedence_over_densities_also_when_nested():
    shape = torch.tensor(0.5, requires_grad=True)
    inner = Mixture([1, 1], [Empirical([0.0]), Gamma(shape)])
    law = Mixture([0.8, 0.2], [inner, td.Normal(0.0, 1.0)])
    log_prob = law.log_prob([0.0, 1.0])
    density = 0.4 * stats.gamma(0.5).pdf(1) + 0.2 * stats.norm.pdf(1)
    assert log_prob.exp().tolist() == pytest.approx([0.4, density])
    assert torch.autograd.grad(log_prob.sum(), shape)[0].isfinite()
    assert_rates(law.sample((DRAWS,)) == 0, 0.4)


def test_transformed_components_have_their_true_supports():
    shifts = [td.AffineTransform(2.0, 1.0), td.AffineTransform(-1.0, -2.0)]
    law = Mixture([1, 1], [td.TransformedDistribution(td.Exponential(1.0), t) for t in shifts])
    densities = [math.exp(-1) / 4, math.exp(-1) / 2]
    assert law.log_prob([-3, 3]).exp().tolist() == pytest.approx(densities)
    assert law.cdf(0.0) == 0.5
    assert law.icdf([0.25, 0.75]).tolist() == pytest.approx([-1 - math.log(4), 2 + math.log(2)])


def test_discrete_components():
    law = Mixture([0.3, 0.7], [td.Categorical(torch.ones(2)), td.Binomial(3, torch.tensor(0.5))])
    expected = 0.3 * np.array([0.5, 0.5, 0, 0]) + 0.7 * stats.binom(3, 0.5).pmf(range(4))
    assert_pmf(law.sample((DRAWS,)), expected)
    np.testing.assert_allclose(law.log_prob([0, 1, 2, 3]).exp(), expected, rtol=1e-5)
    with pytest.raises(NotImplementedError, match="Categorical has none"):
        law.cdf(1.0)


def test_vector_components():
    law = Mixture([1, 3], [Dirichlet([1.0, 3.0]), MultivariateNormal([2.0, 0.0], torch.eye(2))])
    assert_close(law.mean, torch.tensor([1.5625, 0.1875]))
    draws = law.sample((DRAWS,))
    assert_mean(draws, law.mean)
    assert_mean((draws - law.mean) ** 2, law.variance)
    expected = 0.75 * stats.multivariate_normal([2, 0]).pdf([3, -1])
    assert law.log_prob([3.0, -1.0]).exp().item() == pytest.approx(expected)


def test_gradients_with_points_outside_some_supports():
    def functions(parameters, levels):
        weight, loc, shape = parameters
        law = Mixture([weight, 1.0], [td.Normal(loc, 1), Gamma(shape)])
        return law.log_prob([-1.0, 0.0, 2.0]), law.cdf([-1.0, 0.0, 2.0]), law.icdf(levels)

    inputs = [torch.tensor(x).double().requires_grad_() for x in ([0.7, -1, 2.5], [0.1, 0.8])]
    assert torch.autograd.gradcheck(functions, inputs, fast_mode=True)


def test_a_component_without_weight_cannot_spoil_the_moments():
    law = Mixture([0, 1], [StudentT(1.0), Gamma(2.0)])
    assert (law.mean, law.variance) == (2, 2)


@pytest.mark.parametrize(
    ("weights", "components", "message"),
    [
        ([1], Gamma(1.0), "components must be a list"),
        ([1], [], "one or more"),
        ([1, 1], [Gamma(1.0)], "weights must have shape"),
        ([0], [Gamma(1.0)], "weights must be positive"),
        ([1, 1], [Gamma(1.0), Dirichlet([1, 1])], "same event shape"),
        ([1, 1], [Gamma([1, 2]), Gamma([1, 2, 3])], r"components\[1\] \(3,\)"),
    ],
)
def test_bad_arguments(weights, components, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Mixture(weights, components)
