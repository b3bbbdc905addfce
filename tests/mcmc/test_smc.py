"""SMC against closed forms. Particles are not independent, so errors are judged by its own."""

import math

import pytest
import torch
from scipy import special
from torch.distributions import Bernoulli, Beta, Dirichlet, Normal, Uniform
from torch.testing import assert_close

from torchsamp import mcmc

COUNT = 2000


def assert_evidence(result, expected):
    assert result.problems == ()
    assert abs(result.log_evidence - expected) < 5 * result.log_evidence_error < 0.5


def modes(size, widths):
    """A likelihood with two modes, and their log masses under the prior N(0, 6^2)."""
    centres = torch.tensor([-8.0, 8.0])[:, None] * torch.ones(size) / math.sqrt(size)
    weights, widths = torch.tensor([0.2, 0.8]).log(), torch.tensor(widths)[:, None]

    def log_likelihood(x):
        return (Normal(centres, widths).log_prob(x[:, None]).sum(-1) + weights).logsumexp(-1)

    return log_likelihood, weights + Normal(0, (36 + widths**2).sqrt()).log_prob(centres).sum(-1)


@pytest.mark.parametrize(
    ("kernel", "size", "widths"),
    [
        (mcmc.HMC, 1, [1.0, 1.0]),
        (mcmc.HMC, 2, [0.1, 1.0]),
        (mcmc.HMC, 20, [1.0, 1.0]),
        (mcmc.MALA, 5, [1.0, 1.0]),
        (mcmc.RandomWalk, 3, [1.0, 0.5]),
    ],
)
def test_separated_modes_get_their_weights(kernel, size, widths):
    log_likelihood, masses = modes(size, widths)
    result = mcmc.smc(Normal(torch.zeros(size), 6.0), log_likelihood, COUNT, kernel=kernel)
    assert result.draws.shape == (COUNT, size)
    assert_evidence(result, masses.logsumexp(0).item())
    is_low = result.draws.sum(1) < 0
    assert abs(is_low.float().mean() - masses.softmax(0)[0]) < 0.08
    assert result.draws[is_low].std(0).mean().item() == pytest.approx(widths[0], rel=0.2)


def test_a_regression_in_20_dimensions_with_unequal_scales():
    design = torch.randn(50, 20).double() * torch.logspace(-1, 1, 20)
    y = design @ torch.randn(20).double() + torch.randn(50)
    result = mcmc.smc(
        Normal(torch.zeros(20).double(), 1.0),
        lambda beta: Normal(beta @ design.T, 1.0).log_prob(y).sum(-1),
        COUNT,
    )
    marginal = torch.distributions.MultivariateNormal(0 * y, design @ design.T + torch.eye(50))
    assert_evidence(result, marginal.log_prob(y).item())
    covariance = (design.T @ design + torch.eye(20)).inverse()
    white = (result.draws - covariance @ design.T @ y) / covariance.diag().sqrt()
    assert white.mean(0).abs().max() < 0.15
    assert (white.std(0) - 1).abs().max() < 0.1


def test_a_dict_of_constrained_priors():
    counts = torch.tensor([30.0, 5.0, 15.0])

    def log_likelihood(p):
        return p["shares"].log() @ counts + 40 * p["rate"].log()

    prior = {"shares": Dirichlet(torch.ones(3)), "rate": Beta(2.0, 3.0)}
    result = mcmc.smc(prior, log_likelihood, COUNT)
    shares = (counts + 1).lgamma().sum().item() - math.lgamma(53) + math.lgamma(3)
    assert_evidence(result, shares + special.betaln(42, 3) - special.betaln(2, 3))
    assert_close(result.draws["shares"].mean(0), (counts + 1) / 53, atol=0.01, rtol=0)
    assert sorted(result.temperatures) == list(result.temperatures)
    assert result.temperatures[-1] == 1


def test_a_likelihood_that_is_zero_on_most_of_the_prior():
    result = mcmc.smc(Uniform(0.0, 1.0), lambda x: (x < 0.1).log(), COUNT, kernel=mcmc.RandomWalk)
    assert_evidence(result, math.log(0.1))
    assert result.draws.max() < 0.1


def test_a_discrete_prior_with_a_kernel_of_one_s_own():
    def flip(bits):
        return bits.where(torch.rand_like(bits) < 0.8, 1 - bits), 0.0

    odds = torch.linspace(-3, 3, 8)
    result = mcmc.smc(
        Bernoulli(torch.full((8,), 0.5)),
        lambda bits: bits @ odds,
        COUNT,
        kernel=lambda log_prob, constraints: mcmc.MetropolisHastings(log_prob, flip),
    )
    assert_evidence(result, ((1 + odds.exp()) / 2).log().sum().item())
    assert_close(result.draws.mean(0), odds.sigmoid(), atol=0.07, rtol=0)


def test_too_few_particles_are_reported(capsys):
    result = mcmc.smc(Normal(0.0, 1e3), lambda x: -x * x * 1e6, 10, progress=True)
    assert "In doubt: the log evidence has an error" in repr(result)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "match"),
    [
        ({"prior": {"a": 1.0}}, r"prior\['a'\] must be a Distribution"),
        ({"prior": {}}, "at least one"),
        ({"prior": Bernoulli(0.5)}, "constraints must be"),
        ({"num_particles": 1}, "num_particles"),
        ({"kernel": mcmc.HMC(torch.neg)}, "as the class HMC"),
        ({"kernel": lambda *_, **__: 3}, "must return a torchsamp.mcmc.Kernel"),
        ({"log_likelihood": torch.log}, "finite or -inf"),
        ({"log_likelihood": lambda x: x - math.inf}, "-inf on all 50 draws"),
        ({"log_likelihood": lambda x: x - x.square().sum()}, "treat each chain separately"),
        ({"log_likelihood": torch.sum}, "one value per chain"),
    ],
)
def test_bad_input(change, match):
    usual = {"prior": Normal(0.0, 1.0), "log_likelihood": torch.neg, "num_particles": 50}
    with pytest.raises((ValueError, TypeError), match=match):
        mcmc.smc(**usual | change)


def test_a_prior_that_underflows_is_reported():
    prior = torch.distributions.Gamma(1e-3, 1e-3)
    result = mcmc.smc(prior, lambda rate: 3 * rate.log() - rate, 300, kernel=mcmc.RandomWalk)
    assert any("pile up" in each for each in result.problems)


def test_a_mixture_prior():
    parts = torch.distributions.Categorical(torch.ones(2)), Normal(torch.tensor([-3.0, 3.0]), 1.0)
    result = mcmc.smc(torch.distributions.MixtureSameFamily(*parts), Normal(3, 1).log_prob, COUNT)
    assert_evidence(result, math.log((1 + math.exp(-9)) / 2 / math.sqrt(4 * math.pi)))
