"""Every continuous law of the contract's table as a prior, and supports that torch lacks."""

import math
from functools import partial

import pytest
import torch
from scipy import stats
from torch import distributions
from torch.distributions import Normal, constraints

from tests.contract.test_distributions import LAWS
from tests.helpers.laws import assert_cdf, assert_same_law
from torchsamp import distributions as d
from torchsamp import mcmc

ON_A_SPHERE = {d.Bingham, d.VonMisesFisher}
CONTINUOUS = [case for case in LAWS if not case.make(case.tensors()).support.is_discrete]
HMC = partial(mcmc.HMC, max_leapfrogs=2)


def flat(x):
    return x.new_zeros(len(x))


@pytest.mark.parametrize("case", CONTINUOUS, ids=str)
def test_a_kernel_leaves_every_law_as_it_is(case):
    law = case.make(case.tensors())

    def kernel():
        def log_prob(x):
            return law.log_prob(x).reshape(len(x), -1).sum(1)

        return mcmc.MALA(log_prob, constraints=law.support, step_size=0.25)

    if case.sampler in ON_A_SPHERE:
        with pytest.raises(ValueError, match="have a bijection"):
            kernel()
        return
    result = mcmc.sample(kernel(), law.sample((500,)), 1, warmup=0, thin=6)
    assert result.acceptance_rate.mean() > 0.01
    assert result.replaced_starts == 0
    assert_same_law(
        result.draws.reshape(500, -1)[:, -1], law.sample((500,)).reshape(500, -1)[:, -1]
    )


@pytest.mark.parametrize("case", [c for c in CONTINUOUS if c.sampler not in ON_A_SPHERE], ids=str)
def test_smc_takes_every_law(case, monkeypatch):
    monkeypatch.setattr(mcmc._smc._moves, "MOST_MOVES", 2)
    law = case.make(case.tensors())
    result = mcmc.smc(law, flat, 50, kernel=mcmc.MALA)
    assert law.log_prob(result.draws).isfinite().all()
    assert result.log_evidence == pytest.approx(0, abs=1e-6)
    assert all("had not mixed" in each for each in result.problems)


def test_a_mixture_of_unlike_laws_with_a_gap():
    prior = d.Mixture([0.3, 0.7], [distributions.Uniform(-3.0, -1.0), d.Gamma(2.0, 1.0)])
    result = mcmc.smc(prior, lambda x: -x / 2, 2000, kernel=HMC)
    left, right = 0.3 * (math.exp(1.5) - math.exp(0.5)), 0.7 / 1.5**2
    assert abs(result.log_evidence - math.log(left + right)) < 5 * result.log_evidence_error < 0.2
    assert abs((result.draws < 0).float().mean() - left / (left + right)) < 0.07
    assert result.problems == ()


def test_a_mixture_with_an_atom_is_refused_by_name():
    prior = {"rain": d.Mixture([0.7, 0.3], [d.Empirical([0.0]), d.Gamma(1.0, 1.0)])}
    with pytest.raises(ValueError, match=r"\['rain'\] must be continuous"):
        mcmc.smc(prior, lambda p: -p["rain"], 50)


def test_a_shifted_prior_keeps_its_bound():
    shift = distributions.AffineTransform(5.0, 1.0)
    prior = distributions.TransformedDistribution(distributions.Exponential(1.0), shift)
    result = mcmc.smc(prior, lambda x: 5 - x, 1000, kernel=HMC)
    assert result.problems == ()
    assert abs(result.draws.mean() - 5.5) < 0.1


def test_fixed_entries_of_a_prior_do_not_pile_up():
    assert mcmc.smc(distributions.LKJCholesky(2, 2.0), flat, 200, kernel=HMC).problems == ()


@pytest.mark.parametrize(
    ("support", "law"), [(mcmc.ordered, stats.norm), (mcmc.positive_ordered, stats.halfnorm)]
)
def test_ordered_normals_are_order_statistics(support, law):
    kernel = HMC(lambda x: Normal(0, 1).log_prob(x).sum(-1), constraints=support)
    draws = mcmc.sample(kernel, torch.arange(1.0, 4).expand(1500, 3), 1, warmup=60, thin=30).draws
    for rank in range(3):
        assert_cdf(draws[..., rank], lambda x: stats.beta(rank + 1, 3 - rank).cdf(law.cdf(x)))  # noqa: B023
    with pytest.raises(ValueError, match="must satisfy"):
        mcmc.sample(kernel, torch.ones(2, 3), 1)


def test_bounds_may_be_infinite_entry_by_entry():
    low, high = torch.tensor([[-math.inf, -math.inf, 1, -1], [math.inf, 0, math.inf, 2]])
    kernel = HMC(lambda x: -x.square().sum(-1) / 2, constraints=constraints.interval(low, high))
    start = torch.tensor([0.0, -1, 2, 0]).expand(1500, 4)
    draws = mcmc.sample(kernel, start, 1, warmup=60, thin=30).draws
    for entry in range(4):
        assert_cdf(draws[..., entry], stats.truncnorm(float(low[entry]), float(high[entry])).cdf)
