"""Each kernel's law. Final positions of separate chains are independent, so exact tests apply."""

import math

import pytest
import torch
from scipy import stats
from torch import distributions
from torch.distributions import Normal, constraints

from tests.helpers.laws import assert_cdf, assert_mean, assert_pmf, assert_rates
from torchsamp import mcmc

TUNED = [mcmc.RandomWalk, mcmc.MALA, mcmc.HMC]
every_tuned = pytest.mark.parametrize("kind", TUNED)


def last(kernel, initial, steps, warmup=0):
    return mcmc.sample(kernel, initial, 1, warmup=warmup, thin=steps).final_state.position


def correlated(scales, rho=0.9):
    index = torch.arange(len(scales))
    precision = (rho ** (index[:, None] - index).abs()).inverse().to(scales.dtype)
    return lambda x: -((x / scales) @ precision * (x / scales)).sum(-1) / 2


@every_tuned
def test_an_exact_sample_stays_exact(kind, dtype):
    kernel = kind(lambda x: 2 * x.log() - x, constraints=constraints.positive, step_size=0.7)
    start = distributions.Gamma(torch.tensor(3.0, dtype=dtype), 1.0).sample((80_000,))
    end = last(kernel, start, 6)
    assert (end != start).float().mean() > 0.9
    assert_cdf(end, stats.gamma(3).cdf)


@every_tuned
def test_defaults_handle_correlation_and_scales_a_million_apart(kind):
    scales = torch.logspace(-3, 3, 4)
    warmup = 1000 if kind is mcmc.RandomWalk else 250
    white = last(kind(correlated(scales)), torch.randn(1000, 4), 30, warmup) / scales
    assert_mean(white.square(), 1.0)
    assert_mean(white[:, 0] * white[:, 1], 0.9)


@pytest.mark.parametrize(("kind", "chains"), [(mcmc.RandomWalk, 4), (mcmc.HMC, 2)])
def test_few_chains_learn_the_covariance(kind, chains):
    scales = torch.tensor([1e-2, 1.0, 1e2])
    warmup = 1000 if kind is mcmc.RandomWalk else 300
    state = mcmc.sample(
        kind(correlated(scales)), torch.randn(chains, 3), 0, warmup=warmup
    ).final_state
    root = state.scale / scales[:, None]
    covariance = root @ root.T
    assert ((covariance.diag() - 1).abs() < 0.6).all()
    assert covariance[0, 1] / (covariance[0, 0] * covariance[1, 1]).sqrt() > 0.8


@every_tuned
def test_stragglers_neither_spoil_the_tuning_nor_stay_behind(kind):
    start = torch.randn(100, 2)
    start[:10] *= 300
    state = mcmc.sample(kind(lambda x: -x.pow(4).sum(-1)), start, 0, warmup=300).final_state
    assert state.position.abs().max() < 2.5
    assert 0.2 < state.step_size * state.scale[0].norm() < 2


def test_the_path_grows_to_cross_what_a_diagonal_mass_cannot_whiten():
    kernel = mcmc.HMC(correlated(torch.ones(2), 0.99), dense=False)
    result = mcmc.sample(kernel, torch.randn(64, 2), 30, warmup=250)
    assert result.final_state.path_length > 5 * result.final_state.step_size
    assert abs(result.acceptance_rate.mean() - 0.9) < 0.05


def test_the_path_stays_short_where_length_buys_nothing():
    kernel = mcmc.HMC(lambda x: (x - x.exp()).sum(-1))
    assert mcmc.sample(kernel, torch.randn(128, 5), 0, warmup=300).final_state.path_length < 2.5


def test_a_wall_does_not_collapse_the_step_size():
    kernel = mcmc.HMC(lambda x: torch.where(x > 0, -x * x / 2, -math.inf))
    result = mcmc.sample(kernel, torch.ones(500), 1, warmup=200, thin=100)
    assert result.final_state.path_length < 10 * result.final_state.step_size
    assert result.invalid_proposals.sum() == 0
    assert_cdf(result.draws, stats.halfnorm.cdf)


def test_constraints_carry_their_jacobians():
    laws = {
        "w": distributions.Dirichlet(torch.tensor([1.0, 2.0, 5.0])),
        "p": distributions.Beta(0.5, 3.0),
        "s": distributions.Exponential(2.0),
    }
    kernel = mcmc.HMC(
        lambda p: sum(law.log_prob(p[name]) for name, law in laws.items()),
        constraints={name: law.support for name, law in laws.items()},
    )
    half = torch.full((1000,), 0.5)
    end = last(kernel, {"w": torch.ones(1000, 3) / 3, "p": half, "s": half}, 15, 80)
    assert_cdf(end["w"][:, 1], stats.beta(2, 6).cdf)
    assert_cdf(end["p"], stats.beta(0.5, 3).cdf)
    assert_cdf(end["s"], stats.expon(scale=0.5).cdf)


def test_matrix_constraints_carry_their_jacobians():
    scale = torch.tensor([[2.0, 0.6, 0.0], [0.6, 1.0, -0.3], [0.0, -0.3, 0.5]])
    wishart = distributions.Wishart(torch.tensor(6.0), scale)
    kernel = mcmc.HMC(
        lambda p: wishart.log_prob(p["w"]) - p["l"].square().sum((1, 2)) / 2,
        constraints={"w": constraints.positive_definite, "l": constraints.lower_cholesky},
        max_leapfrogs=6,
    )
    identity = torch.eye(3).expand(600, 3, 3)
    end = last(kernel, {"w": identity, "l": identity}, 20, 60)
    assert_mean(end["w"], 6 * scale)
    assert_mean(end["l"].square().sum(2), torch.tensor([1.0, 2.0, 3.0]))
    assert_cdf(end["l"][:, 2, 2], stats.halfnorm.cdf)


@pytest.mark.parametrize("chains", [3, 600])
def test_gradients_reach_their_coordinates_in_either_memory_order(chains):
    start = {"a": torch.randn(chains, 2, 3), "unused": torch.randn(chains)}
    weights = torch.arange(6.0)
    state = mcmc.HMC(lambda p: p["a"].flatten(1).square() @ weights / 2).init(start)
    expected = torch.cat([start["a"].flatten(1) * weights, torch.zeros(chains, 1)], 1)
    torch.testing.assert_close(state.point.gradient, expected)


def test_a_proposal_may_edit_its_argument():
    kernel = mcmc.MetropolisHastings(square, lambda x: (x.add_(torch.randn_like(x)), 0.0))
    assert_cdf(last(kernel, torch.zeros(3000), 40), stats.norm(scale=0.5**0.5).cdf)


@every_tuned
def test_a_validating_density_never_sees_an_overflow(kind):
    def log_prob(scale):
        return Normal(0.0, scale).log_prob(torch.tensor(1.0)) - scale

    kernel = kind(log_prob, constraints=constraints.positive, step_size=1e3)
    draws = mcmc.sample(kernel, torch.ones(50), 5, warmup=0).draws
    assert ((draws > 0) & draws.isfinite()).all()


ALL = [*TUNED, lambda log_prob: mcmc.MetropolisHastings(log_prob, lambda x: Normal(x, 1.0))]


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_an_invalid_density_is_rejected_and_counted(kind, bad):
    kernel = kind(lambda x: torch.where(x < 1, -x * x / 2, bad))
    result = mcmc.sample(kernel, torch.zeros(50), 20, warmup=20)
    assert (result.draws < 1).all()
    assert result.invalid_proposals.sum() > 0


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("bad", [-math.inf, math.nan])
def test_impossible_starts_are_replaced_unless_all_are(kind, bad):
    kernel = kind(lambda x: torch.where(x > 0, -x, bad))
    result = mcmc.sample(kernel, [1.0, -1.0, 2.0, -2.0, -3.0], 0, warmup=0)
    assert result.final_state.position.tolist() == [1, 1, 2, 2, 1]
    assert result.replaced_starts == 3
    assert "3 restarts from non-finite starts" in str(result.summary())
    with pytest.raises(ValueError, match=f"finite at initial, got {bad} in chain 0"):
        mcmc.sample(kernel, [-1.0, -2.0], 1)


@pytest.mark.parametrize("kind", ALL)
def test_starts_on_which_the_density_raises_are_replaced(kind):
    kernel = kind(lambda x: Normal(0.0, x).log_prob(torch.ones(())))
    result = mcmc.sample(kernel, [-1.0, 2.0, 3.0], 0, warmup=0, check_chains=False)
    assert result.final_state.position.tolist() == [2, 2, 3]


def test_each_block_of_gibbs_and_the_gradient_may_refuse_starts():
    blocks = {"x": mcmc.HMC(lambda p: -p["x"].sqrt()), "y": mcmc.RandomWalk(lambda p: p["y"].log())}
    start = {"x": torch.tensor([-1.0, 0.0, 1.0, 2.0]), "y": torch.tensor([1.0, 2.0, -1.0, 3.0])}
    result = mcmc.sample(mcmc.Gibbs(blocks), start, 0, warmup=0)
    assert result.replaced_starts == 3
    assert result.final_state.position["y"].tolist() == [3, 3, 3, 3]


def test_divergences_are_counted():
    kernel = mcmc.HMC(lambda x: -x * x, step_size=100)
    assert mcmc.sample(kernel, torch.ones(3), 7, warmup=0).divergences.tolist() == [7, 7, 7]


def scaled(x):
    factor = torch.randn_like(x)
    return x * factor.exp(), factor


@pytest.mark.parametrize(
    "proposal",
    [
        distributions.Exponential(0.3),
        lambda x: distributions.LogNormal(x.log(), 0.8),
        lambda x: distributions.Uniform(0 * x, 2 * x + 1),  # some moves have no way back
        scaled,
    ],
    ids=["independent", "asymmetric", "one-way", "pair"],
)
def test_hastings_correction(proposal):
    kernel = mcmc.MetropolisHastings(lambda x: 2 * x.log() - x, proposal)
    assert_cdf(last(kernel, torch.ones(10_000), 60), stats.gamma(3).cdf)


def test_discrete_proposals():
    target = torch.tensor([0.2, 0.0, 0.5, 0.3])
    moves = torch.tensor([[1.0, 2, 3, 4], [1, 1, 1, 1], [5, 1, 1, 2], [1, 3, 2, 1]])
    kernel = mcmc.MetropolisHastings(
        lambda k: target[k].log(), lambda k: distributions.Categorical(moves[k])
    )
    assert_pmf(last(kernel, torch.zeros(5000, dtype=torch.long), 40), target)
    odds = torch.tensor([-1.0, 2.0])
    kernel = mcmc.MetropolisHastings(lambda b: (b * odds).sum(-1), distributions.Bernoulli(0.6))
    end = last(kernel, torch.zeros(5000, 2, dtype=torch.bool), 40)
    assert end.dtype == torch.bool
    assert_rates(end, odds.sigmoid())


def joint(p):
    return -((p["x"] / 100) ** 2 - 1.2 * p["x"] / 100 * p["y"] + p["y"] ** 2) / (2 * 0.64)


@pytest.mark.parametrize("scan", ["systematic", "random"])
@pytest.mark.parametrize(
    "update",
    [
        lambda p: Normal(60 * p["y"], 80.0),
        mcmc.RandomWalk(joint),
        mcmc.HMC(joint),
        mcmc.MetropolisHastings(joint, lambda p: Normal(p["x"] / 2, 100.0)),
        mcmc.Gibbs({"x": mcmc.MALA(joint)}),
    ],
    ids=["exact", "walk", "hmc", "hastings", "nested"],
)
def test_gibbs_blocks_see_fresh_densities_and_adapt(update, scan):
    blocks = {"x": update, "y": lambda p: 0.006 * p["x"] + 0.8 * torch.randn_like(p["y"])}
    start = {"x": torch.zeros(3000), "y": torch.zeros(3000)}
    end = last(mcmc.Gibbs(blocks, scan=scan), start, 25, 60)
    assert_cdf(end["x"], stats.norm(scale=100).cdf)
    assert_mean(end["x"] * end["y"], 60.0)


def test_gibbs_mixes_discrete_and_joint_blocks():
    def log_prob(p):
        return -((p["a"] - p["k"].float()) ** 2 + (p["b"] - p["a"]) ** 2) / 2

    kernel = mcmc.Gibbs(
        {
            "k": lambda p: distributions.Bernoulli(logits=p["a"] - 0.5),
            ("a", "b"): mcmc.MALA(log_prob),
        }
    )
    zeros = torch.zeros(3000)
    end = last(kernel, {"k": zeros.bool(), "a": zeros, "b": zeros}, 30, 60)
    assert_rates(end["k"], 0.5)
    assert_mean(end["b"].square(), 2.5)


def square(x):
    return -x * x


ONES = torch.ones(2)


@pytest.mark.parametrize(
    ("build", "initial", "match"),
    [
        (lambda: mcmc.HMC(3), ONES, "log_prob must be a function"),
        (lambda: mcmc.HMC(torch.sum), ONES, "one value per chain"),
        (lambda: mcmc.HMC(torch.zeros_like), ONES, "differentiable"),
        (lambda: mcmc.HMC(torch.sqrt), 0 * ONES, "gradient of log_prob"),
        (lambda: mcmc.HMC(square), ONES.long(), "floating-point"),
        (lambda: mcmc.HMC(square, step_size=0), ONES, "step_size"),
        (lambda: mcmc.HMC(square, target_acceptance=1), ONES, "target_acceptance"),
        (lambda: mcmc.HMC(square, max_leapfrogs=0), ONES, "max_leapfrogs"),
        (lambda: mcmc.HMC(square, constraints=constraints.positive), -ONES, "must satisfy"),
        (lambda: mcmc.HMC(square, constraints=constraints.nonnegative), 0 * ONES, "inside"),
        (lambda: mcmc.HMC(square, constraints=constraints.boolean), ONES, "biject_to"),
        (lambda: mcmc.HMC(joint, constraints={"z": constraints.positive}), {"x": ONES}, "keys"),
        (lambda: mcmc.MetropolisHastings(square, lambda x: x + 1), ONES, "proposal must return"),
        (lambda: mcmc.MetropolisHastings(square, Normal(0, 1)), ONES.long(), "can hold"),
        (lambda: mcmc.MetropolisHastings(square, distributions.Exponential(1)), -ONES, "proposal"),
        (lambda: mcmc.Gibbs({"x": square}, scan="any"), ONES, "scan"),
        (lambda: mcmc.Gibbs({"x": square}), {"x": ONES, "y": ONES}, "cover"),
        (lambda: mcmc.Gibbs({"x": square, ("x", "y"): square}), ONES, "share"),
        (lambda: mcmc.Gibbs({"x": lambda p: p["x"] * math.nan}), {"x": ONES}, "finite"),
        (lambda: mcmc.Gibbs({"x": lambda p: p["x"].sum()}), {"x": ONES}, "shape"),
    ],
)
def test_bad_input(build, initial, match):
    with pytest.raises((ValueError, TypeError), match=match):
        mcmc.sample(build(), initial, 2, warmup=0)
