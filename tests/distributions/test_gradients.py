"""Laws that are being trained: the variance of their gradients, and slopes at their edges."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.helpers.laws import assert_mean
from torchsamp import copulas
from torchsamp import distributions as ours
from torchsamp.matrices import Wishart

COUNT = 200_000
THEIRS = torch.distributions
LAWS = {
    "Beta": lambda library, a: library.Beta(a, 2.0).rsample(),
    "Gamma": lambda library, a: library.Gamma(a, 2.0).rsample(),
    "StudentT": lambda library, a: library.StudentT(a + 1).rsample().abs().tanh(),
    "Dirichlet": lambda library, a: library.Dirichlet(
        torch.stack([a, torch.ones_like(a), torch.full_like(a, 3)], -1)
    ).rsample()[:, 0],
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("value", [0.5, 2.0, 20.0])
def test_pathwise_gradients_are_as_steady_as_torch_s(name, value):
    a = torch.full((COUNT,), value, requires_grad=True)
    (found,), (expected,) = (
        torch.autograd.grad(LAWS[name](library, a).sum(), a) for library in (ours, THEIRS)
    )
    assert_mean(found - expected, 0)
    if name == "StudentT":  # a large draw takes the polar form, whose gradient is steadier
        assert found.var() < expected.var()
    else:
        assert_mean((found - found.mean()).square() - (expected - expected.mean()).square(), 0)


def test_a_root_that_is_trained_moves_the_draws():
    data = 3 * torch.randn(2000, 2)
    roots = [torch.nn.Parameter(torch.eye(2)) for _ in range(2)]
    pairs = zip((ours, THEIRS), roots, strict=True)
    laws = [library.MultivariateNormal(torch.zeros(2), scale_tril=root) for library, root in pairs]
    optimizer = torch.optim.Adam(roots, 0.05)
    for _ in range(300):
        optimizer.zero_grad()
        sum(-law.log_prob(data).mean() for law in laws).backward()
        optimizer.step()
    assert_close(*roots, atol=1e-3, rtol=0)
    assert_close(laws[0].sample((20_000,)).std(0), data.std(0), atol=0, rtol=0.05)


@pytest.mark.parametrize(
    ("law", "point", "slope"),
    [
        (ours.Beta(1.0, 8.0), 0.0, -7.0),
        (ours.Beta(8.0, 1.0), 1.0, 7.0),
        (ours.Gamma(1.0, 3.0), 0.0, -3.0),
        (ours.Dirichlet([1.0, 3.0]), [0.0, 1.0], [0.0, 2.0]),
    ],
)
def test_slopes_at_the_edge_of_a_support(law, point, slope):
    point = torch.tensor(point, requires_grad=True)
    assert_close(torch.autograd.grad(law.log_prob(point), point)[0], torch.tensor(slope))


@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")  # the compiler reads it
def test_a_compiled_wishart_learns_its_df(validation):
    def trace(df):
        return Wishart(df, torch.eye(3)).rsample().diagonal(0, -2, -1).sum()

    df = torch.full((5000,), 4.5, requires_grad=True)
    assert_mean(torch.autograd.grad(torch.compile(trace, backend="aot_eager")(df), df)[0], 3)


@pytest.mark.parametrize(
    ("function", "point", "slope"),
    [
        (ours.Gamma(1.0, 2.0).cdf, 0.0, 2.0),
        (ours.Gamma(1.0, 2.0).icdf, 0.0, 0.5),
        (ours.Beta(1.0, 4.0).cdf, [-1.0, 0.0, 1.0], [0.0, 4.0, 0.0]),
        (ours.Beta(4.0, 1.0).icdf, 1.0, 0.25),
        (copulas.GaussianCopula(0.0).cdf, [0.0, 0.3], [0.3, 0.0]),
        (copulas.FrankCopula(2.0).cdf, [0.0, 0.3], [math.expm1(-0.6) / math.expm1(-2), 0.0]),
        (copulas.ClaytonCopula(2.0).cdf, [[0.0, 0.3], [1.0, 0.3]], [[1.0, 0.0], [0.027, 1.0]]),
    ],
)
def test_slopes_of_cdfs_and_quantiles_at_an_edge(function, point, slope):
    point = torch.tensor(point, requires_grad=True)
    (found,) = torch.autograd.grad(function(point).sum(), point)
    assert_close(found, torch.tensor(slope), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("function", "point"),
    [
        (lambda a: ours.Gamma(a, 1.0).cdf(9.0), 10.0),
        (lambda a: ours.Beta(a, 10.0).cdf(0.4), 10.0),
        (lambda df: ours.StudentT(df).cdf(1.5), 20.0),
        (lambda tau: copulas.FrankCopula.from_kendall_tau(tau).theta, 0.9),
        (lambda df: copulas.StudentTCopula(df, 0.5).cdf([0.3, 0.6]), 1.0),
    ],
)
def test_slopes_where_one_formula_takes_over_from_another(function, point):
    assert torch.autograd.gradcheck(
        function, torch.tensor(point, dtype=torch.float64, requires_grad=True)
    )


def test_building_again_keeps_what_the_law_was_given():
    root, loc = torch.nn.Parameter(torch.eye(2)), np.zeros(2, np.float32)
    first, second = (ours.MultivariateNormal(loc, scale_tril=root) for _ in range(2))
    loc[:], second.loc = 1, torch.full((2,), 5.0)
    root.data.mul_(2)
    assert (first.mean.tolist(), first.stddev.tolist()) == ([0, 0], [2, 2])
    assert (second.mean.tolist(), second.stddev.tolist()) == ([5, 5], [2, 2])


def test_a_parameter_that_is_cast_is_followed_and_one_out_of_range_refused():
    module = torch.nn.ParameterList([torch.tensor(2.0)])
    unchecked, checked = (ours.Gamma(module[0], torch.ones(3), each) for each in (False, True))
    module.double()[0].data.fill_(-1)
    assert_close(unchecked.mean, torch.full((3,), -1.0).double())
    with pytest.raises(ValueError, match="concentration must be positive"):
        checked.sample()


def test_margins_given_as_an_iterator_are_followed():
    rate = torch.nn.Parameter(torch.tensor(1.0))
    margins = (ours.Beta(1.0, rate) for _ in range(2))
    joint = copulas.JointDistribution(copulas.GaussianCopula(0.5), marginals=margins)
    rate.data.fill_(3)
    assert joint.mean.tolist() == [0.25, 0.25]
