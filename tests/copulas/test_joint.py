"""Joint distributions: every kind of margin against SciPy's quantiles and densities."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as dist
from torch.testing import assert_close

import torchsamp as ts
from tests.helpers.laws import DRAWS, assert_mean
from torchsamp.copulas import ClaytonCopula, GaussianCopula, JointDistribution
from torchsamp.copulas._margins import quantile


def double(value):
    return torch.tensor(value, dtype=torch.float64)


def seeded():
    return torch.Generator().manual_seed(0)


CONTINUOUS = [
    (dist.Normal(double(1), 2), stats.norm(1, 2)),
    (dist.LogNormal(double(0), 0.5), stats.lognorm(0.5)),
    (dist.Exponential(double(2)), stats.expon(scale=0.5)),
    (dist.Gamma(double(0.5), 4), stats.gamma(0.5, scale=0.25)),
    (dist.Chi2(double(3)), stats.chi2(3)),
    (dist.InverseGamma(double(3), 2), stats.invgamma(3, scale=2)),
    (dist.Beta(double(2), 0.75), stats.beta(2, 0.75)),
    (dist.Kumaraswamy(double(1), 3), stats.beta(1, 3)),
    (dist.StudentT(double(2.5), 1, 2), stats.t(2.5, 1, 2)),
    (dist.Laplace(double(0), 2), stats.laplace(0, 2)),
    (dist.HalfNormal(double(2)), stats.halfnorm(0, 2)),
    (dist.Gumbel(double(1), 2), stats.gumbel_r(1, 2)),
    (dist.Weibull(double(2), 1.5), stats.weibull_min(1.5, scale=2)),
    (ts.distributions.Gamma(double(3), 2), stats.gamma(3, scale=0.5)),
    (ts.distributions.StudentT(double(4)), stats.t(4)),
]
DISCRETE = [
    (dist.Bernoulli(double(0.3)), stats.bernoulli(0.3)),
    (dist.Categorical(double([0.25, 0.5, 0.25, 0])), stats.binom(2, 0.5)),
    (dist.Categorical(double([[0.25, 0.5, 0.25], [0.5, 0.5, 0]])), stats.binom([2, 1], 0.5)),
    (dist.Poisson(double(3.5)), stats.poisson(3.5)),
    (dist.Poisson(double([0.01, 1e5])), stats.poisson([0.01, 1e5])),
    (dist.Binomial(20, double(0.3)), stats.binom(20, 0.3)),
    (dist.Binomial(double([1, 900]), logits=double(0)), stats.binom([1, 900], 0.5)),
    (dist.NegativeBinomial(2.5, double(0.75)), stats.nbinom(2.5, 0.25)),
    (dist.Geometric(double(0.01)), stats.geom(0.01, loc=-1)),
    (ts.distributions.Empirical(double([4, 2, 3])), stats.randint(2, 5)),
]


@pytest.mark.parametrize(("margin", "reference"), CONTINUOUS + DISCRETE)
def test_draws_are_quantiles_of_the_copulas(margin, reference):
    joint = JointDistribution(ClaytonCopula(double(2)), [margin, dist.Uniform(0.0, 1.0)])
    u = joint.copula.sample((300,), generator=seeded()).numpy()
    draws = joint.sample((300,), generator=seeded())
    np.testing.assert_allclose(draws[..., 0], reference.ppf(u[..., 0]), rtol=1e-7)
    assert joint.sample((0,)).shape == (0, *margin.batch_shape, 2)


@pytest.mark.parametrize(("margin", "reference"), CONTINUOUS)
def test_density(margin, reference):
    u = np.array([[0.01, 0.3], [0.6, 0.999]])
    x, copula = reference.ppf(u), ClaytonCopula(double(2))
    joint = JointDistribution(copula, [margin, margin])
    assert_close(joint.log_prob(x), copula.log_prob(u) + double(reference.logpdf(x).sum(-1)))
    assert_close(joint.cdf(x), copula.cdf(u))


SHIFTED = dist.TransformedDistribution(dist.LogNormal(double(0), 1), dist.AffineTransform(2, 1))


@pytest.mark.parametrize(
    ("margin", "reference"),
    [
        *CONTINUOUS,
        (dist.Weibull(double(1), 2), stats.weibull_min(2)),
        (dist.Pareto(double(1), 2), stats.pareto(2)),
        (dist.Uniform(double([0, 1]), 2), stats.uniform([0, 1], [2, 1])),
        (SHIFTED, stats.lognorm(1, 2)),
    ],
)
def test_cdf_beyond_the_support(margin, reference):
    x = np.array([-np.inf, -1, 0, 0.5, 1, 3, np.inf])[:, None]
    joint = JointDistribution(ClaytonCopula(double(2)), [margin, dist.Normal(0.0, 1.0)])
    u = reference.cdf(x)
    expected = joint.copula.cdf(np.stack([u, np.full_like(u, 0.5)], -1))
    found = joint.cdf(np.stack([x, np.zeros_like(x)], -1))
    assert_close(found, expected)
    assert (found[0] == 0).all()


def test_cdf_has_a_gradient_beyond_the_support():
    scale = double(2).requires_grad_()
    joint = JointDistribution(ClaytonCopula(2.0), [dist.LogNormal(0, scale)] * 2)
    total = joint.cdf([[-1, 3], [math.inf, 3]]).sum()
    expected = -stats.norm.pdf(math.log(3) / 2) * math.log(3) / 4
    assert torch.autograd.grad(total, scale)[0].item() == pytest.approx(expected)


def test_a_transform_counts_towards_the_dtype():
    shift = dist.AffineTransform(double(1e9), 1)
    for transform in (shift, shift.inv, dist.ComposeTransform([shift])):
        margin = dist.TransformedDistribution(dist.Normal(0.0, 1.0), transform)
        assert JointDistribution(GaussianCopula(0.5), [margin] * 2).sample().dtype == torch.float64


def test_infinite_counts_are_refused():
    with pytest.raises(ValueError, match="variance of a Poisson margin must be finite"):
        JointDistribution(GaussianCopula(0.5), [dist.Poisson(math.inf)] * 2).sample()


def test_normal_margins_give_the_normal_density_far_into_both_tails():
    joint = JointDistribution(GaussianCopula(0.5), [dist.Normal(0.0, 1.0)] * 2)
    x = [[9.0, 8.0], [-9.0, 7.0]]
    expected = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).logpdf(x)
    assert_close(joint.log_prob(x), torch.tensor(expected).float(), rtol=1e-5, atol=0)


@pytest.mark.parametrize("family", [dist.Normal, dist.Laplace, dist.Cauchy, dist.Gumbel])
def test_quantiles_of_the_most_extreme_float32_draws_are_finite(family):
    u = torch.tensor([1e-30, 0.5, 1 - 2**-24])
    for margin in (family(0.0, 1.0), dist.HalfNormal(1.0)):
        found = quantile(margin, u)
        assert found.isfinite().all()
        assert (found.diff() > 0).all()


def test_degenerate_counts():
    margins = [dist.Poisson(0.0), dist.Binomial(7, 1.0)]
    margins += [dist.Binomial(0, 0.5), dist.Geometric(1.0)]
    draws = JointDistribution(ClaytonCopula(1.0, 4), margins).sample((50,))
    assert (draws == torch.tensor([0, 7, 0, 0])).all()


def test_pearson_correlation_of_exponential_and_gamma_margins():
    joint = JointDistribution(GaussianCopula(0.5), [dist.Exponential(1.0), dist.Gamma(4.0, 4.0)])
    draws = joint.sample((4 * DRAWS,), generator=seeded())
    assert_mean(((draws - joint.mean) / joint.stddev).prod(-1), 0.464)


def test_gradients_reach_the_copula_and_the_margins():
    def evaluate(theta, a, b):
        margins = [dist.Gamma(a, b), dist.Beta(a, b), dist.StudentT(a, b)]
        joint = JointDistribution(ts.copulas.GumbelCopula(theta, 3), margins)
        return joint.rsample(generator=seeded()), joint.log_prob([0.7, 0.4, 2.0])

    assert torch.autograd.gradcheck(evaluate, [double(x).requires_grad_() for x in (1.5, 2, 3)])


def test_discrete_margins_refuse_densities_and_pathwise_gradients():
    normal = ts.distributions.StudentT(math.inf)
    with_atom = ts.distributions.Mixture([0.5, 0.5], [ts.distributions.Empirical([0.0]), normal])
    for margin in (dist.Poisson(2.0), ts.distributions.Empirical([1.0, 2.0]), with_atom):
        joint = JointDistribution(GaussianCopula(0.5), [normal, margin])
        assert not joint.has_rsample
        with pytest.raises(NotImplementedError, match=r"marginals\[1\] is discrete"):
            joint.log_prob(joint.sample())


def test_a_subclass_keeps_its_own_quantile():
    class Folded(dist.Normal):
        def icdf(self, value):
            return super().icdf((1 + value) / 2)

    assert (JointDistribution(GaussianCopula(0.5), [Folded(0.0, 1.0)] * 2).sample((50,)) >= 0).all()


@pytest.mark.parametrize(
    ("margins", "error", "message"),
    [
        ([dist.Normal(0.0, 1.0)], ValueError, "2 entries, got 1"),
        (dist.Normal(0.0, 1.0), TypeError, "list of distributions"),
        ([dist.VonMises(0.0, 1.0)] * 2, TypeError, r"marginals\[0\] must be .* with an icdf"),
        ([dist.Normal] * 2, TypeError, "got the class Normal"),
        ([dist.TransformedDistribution(SHIFTED, dist.AbsTransform())] * 2, TypeError, "an icdf"),
        ([dist.Dirichlet(torch.ones(2))] * 2, ValueError, "must be scalar"),
        ([dist.Poisson(torch.ones(n)) for n in (2, 3)], ValueError, "must broadcast"),
    ],
)
def test_bad_margins(margins, error, message):
    with pytest.raises(error, match=message):
        JointDistribution(GaussianCopula(0.5), margins)


def test_support_with_batched_bounds_has_a_bijection():
    low = torch.tensor([0.0, 10.0, 20.0])
    margins = [torch.distributions.Uniform(low, low + 1), torch.distributions.Exponential(1.0)]
    support = JointDistribution(ClaytonCopula(2.0), margins).support
    points = torch.distributions.biject_to(support)(torch.zeros(3, 2))
    assert support.event_dim == 1
    assert points.tolist() == [[0.5, 1], [10.5, 1], [20.5, 1]]
    assert support.check(points.flip(0)).tolist() == [False, True, False]
