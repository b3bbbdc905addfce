"""Runs at the edge of a dtype or with a stray chain are right, or say that they are not."""

from dataclasses import replace
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Beta, Dirichlet, Gamma, LKJCholesky, constraints
from torch.testing import assert_close

from tests.helpers.laws import assert_mean, assert_rates
from torchsamp import mcmc

HMC = partial(mcmc.HMC, max_leapfrogs=4)
UNIT, HALVES = constraints.unit_interval, torch.full((1000,), 0.5)


def edges(result):
    problems = result.problems if isinstance(result, mcmc.SMCResult) else result.summary().problems
    return [each for each in problems if "cannot resolve" in each]


def of_draws(draws):
    none = torch.zeros(len(draws), dtype=torch.long)
    return mcmc.Result(draws, none + 1.0, none, none, mcmc.State(draws), False)


@pytest.mark.parametrize(("low", "high"), [(0.0, 1.0), (2.0, 5.0)])
def test_a_beta_with_mass_beyond_float32_is_right(low, high):
    def log_prob(x):
        return -0.9 * ((x - low).log() + (high - x).log())

    kernel = HMC(log_prob, constraints=constraints.interval(low, high))
    result = mcmc.sample(kernel, torch.full((6000,), (low + high) / 2), 1, warmup=60, thin=40)
    assert_rates(result.draws[:, 0] > (low + high) / 2, 0.5)
    assert_rates(result.draws[:, 0] > high - 1e-4 * (high - low), 0.2019)  # by SciPy
    assert not edges(result)


def test_a_shifted_bound_gives_no_false_divergences():
    law = Gamma(0.2, 1.0)
    kernel = mcmc.MALA(lambda x: law.log_prob(x - 100), constraints=constraints.greater_than(100.0))
    result = mcmc.sample(kernel, 100 + law.sample((4000,)).clamp(min=1e-4), 1, warmup=0, thin=60)
    assert result.divergences.sum() < 100
    assert_mean(result.draws[:, 0] - 100, 0.2)
    assert not edges(result)


def test_the_continued_density_and_its_gradient_are_those_of_a_hierarchy():
    def log_prob(p):
        return p["b"].log() + (p["b"] - 1) * (-p["x"]).log1p()

    kernel = mcmc.HMC(log_prob, constraints={"x": UNIT})
    position = {"x": torch.full((3,), 0.5), "b": torch.full((3,), 0.2)}
    free = torch.tensor([[3.0, 0.2], [20.0, 0.2], [60.0, 0.1]], requires_grad=True)
    (u, b), softplus = free.T, torch.nn.functional.softplus
    exact = b.log() - b * softplus(u) - softplus(-u)
    point = kernel._at(free.detach(), position)
    assert_close(point.log_density, exact.detach(), rtol=1e-3, atol=1e-3)
    assert_close(point.gradient, torch.autograd.grad(exact.sum(), free)[0], rtol=1e-2, atol=1e-2)


def test_a_sparse_dirichlet_is_right():
    law = Dirichlet(torch.full((3,), 0.1))
    kernel = HMC(law.log_prob, constraints=constraints.simplex)
    result = mcmc.sample(kernel, torch.ones(2000, 3) / 3, 1, warmup=60, thin=40)
    assert_mean(result.draws[:, 0], 1 / 3)
    assert result.invalid_proposals.sum() == 0
    assert not edges(result)


def logit_normal(x):
    return -x.logit().square() / 200 - x.log() - (-x).log1p()


@pytest.mark.parametrize(
    ("kind", "log_prob", "support", "start"),
    [
        (mcmc.RandomWalk, Beta(0.1, 0.1).log_prob, UNIT, HALVES),
        (mcmc.MALA, logit_normal, UNIT, HALVES),
        (mcmc.MALA, lambda x: 1e7 - x, constraints.greater_than(1e7), HALVES + 1e7 + 4),
        (
            mcmc.RandomWalk,
            Dirichlet(torch.full((3,), 0.01)).log_prob,
            constraints.simplex,
            torch.ones(1000, 3) / 3,
        ),
    ],
    ids=["no gradient", "no power law", "coarse", "underflow"],
)
@pytest.mark.parametrize("in_gibbs", [False, True])
def test_an_edge_that_is_not_cured_is_reported(kind, log_prob, support, start, in_gibbs):
    kernel = kind(lambda p: log_prob(p["w"]), constraints={"w": support})
    kernel = mcmc.Gibbs({"w": kernel}) if in_gibbs else kernel
    (problem,) = edges(mcmc.sample(kernel, {"w": start}, 4, warmup=60))
    assert "draws of w" in problem
    assert "use float64" in problem


def test_smc_reports_an_edge_that_the_likelihood_leads_to():
    result = mcmc.smc(Beta(1.0, 1.0), lambda x: -0.9 * (-x).log1p(), 300, kernel=mcmc.MALA)
    assert "use float64" in edges(result)[0]


def test_two_chains_in_another_mode_point_to_smc():
    kernel = mcmc.MALA(lambda x: torch.logaddexp(-x * x / 2, -((x - 30) ** 2) / 2))
    start = torch.randn(1024) + 30 * (torch.arange(1024) < 2)
    (problem,) = mcmc.sample(kernel, start, 100, warmup=60).summary().problems
    assert "of 1024 chains stayed far" in problem
    assert "use smc" in problem


@given(st.sampled_from([0.0, 0.5, 0.9, 0.99]), st.sampled_from([-1, 1]), st.integers(0, 1000))
def test_only_a_stray_chain_is_called_far(correlation, side, seed):
    draws = torch.randn(256, 40, generator=torch.Generator().manual_seed(seed))
    for t in range(1, 40):
        draws[:, t] = correlation * draws[:, t - 1] + (1 - correlation**2) ** 0.5 * draws[:, t]
    assert "stayed far" not in str(of_draws(draws).summary())
    draws[7] += side * (15 if correlation else 4.5)
    assert "1 of 256 chains stayed far" in str(of_draws(draws).summary())


@pytest.mark.parametrize("keep", [None, lambda state: state.position["root"]])
def test_entries_that_a_constraint_fixes_are_not_stuck(keep):
    law = LKJCholesky(2, 2.0)
    kernel = mcmc.MALA(lambda p: law.log_prob(p["root"]), constraints={"root": law.support})
    result = mcmc.sample(kernel, {"root": law.sample((1024,))}, 60, warmup=40, keep=keep)
    assert result.summary().problems == ()
    assert len(result.summary().rows) == 4


@pytest.mark.parametrize(("count", "is_problem"), [(1, False), (8, False), (9, True)])
def test_rare_divergences_are_a_note(count, is_problem):
    result = replace(of_draws(torch.randn(4, 2000)), divergences=torch.tensor([count, 0, 0, 0]))
    assert result.summary().well_mixed != is_problem
    assert "paths diverged" in str(result.summary())
