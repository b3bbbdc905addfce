"""Models as people write them: ones that raise, mix chains, or live in large units."""

import math

import pytest
import torch
from torch.distributions import Normal, constraints
from torch.testing import assert_close

from torchsamp import mcmc
from torchsamp.mcmc._kernels import _integrator

KINDS = [
    mcmc.RandomWalk,
    mcmc.MALA,
    mcmc.HMC,
    lambda log_prob: mcmc.MetropolisHastings(log_prob, lambda x: Normal(x, 1.0)),
]
every_kind = pytest.mark.parametrize("kind", KINDS)


def normal(x):
    return -x.square().sum(-1) / 2


@every_kind
@pytest.mark.parametrize("weight", [1.0, torch.ones(20)], ids=["shared", "data for each chain"])
def test_raising_on_a_chain_is_the_same_as_nan_there(kind, weight):
    def raising(x):
        torch.linalg.cholesky((1 - x.detach())[:, None, None])
        return -weight * x * x

    def silent(x):
        return torch.where(x < 1, -weight * x * x, math.nan)

    def run(log_prob):
        generator = torch.Generator().manual_seed(0)
        return mcmc.sample(kind(log_prob), torch.zeros(20), 15, warmup=0, generator=generator)

    found, expected = run(raising), run(silent)
    assert found.invalid_proposals.equal(expected.invalid_proposals)
    assert found.draws.equal(expected.draws)
    assert "raised '_LinAlgError: linalg.cholesky" in found.summary().problems[0]


def test_a_regression_with_a_checked_scale_survives_its_warm_up():
    x = torch.randn(200)
    y = (0.5 - 0.8 * x).exp() * torch.randn(200)
    kernel = mcmc.HMC(lambda b: Normal(0, (b[:, :1] + b[:, 1:] * x).exp()).log_prob(y).sum(-1))
    draws = mcmc.sample(kernel, torch.randn(16, 2), 40, warmup=100).draws
    grid = torch.cartesian_prod(torch.linspace(0, 1, 60), torch.linspace(-1.3, -0.3, 60))
    posterior = Normal(0, (grid[:, :1] + grid[:, 1:] * x).exp()).log_prob(y).sum(-1).softmax(0)
    # The posterior's sd is 0.05, so this is 6 standard errors at 400 effective draws.
    assert_close(draws.mean((0, 1)), posterior @ grid, atol=0.015, rtol=0)


@every_kind
@pytest.mark.parametrize(("error", "calls"), [(ValueError, 0), (ValueError, 20), (KeyError, 20)])
def test_an_error_at_the_start_or_a_bug_surfaces(kind, error, calls):
    countdown = iter(range(calls))

    def log_prob(x):
        if next(countdown, None) is None:
            raise error("of my own")
        return -x * x

    with pytest.raises(error, match="of my own") as caught:
        mcmc.sample(kind(log_prob), torch.zeros(4), 50, warmup=0)
    assert caught.traceback[-1].name == "log_prob"


@pytest.mark.parametrize(("chains", "unit"), [(64, 2e5), (4, 2e5), (64, 1e-6)])
def test_float32_chains_reach_a_posterior_in_any_unit(chains, unit):
    data = unit * (1 + torch.randn(40))

    def log_prob(p):
        likelihood = Normal(p["mu"][:, None], p["sigma"][:, None]).log_prob(data).sum(-1)
        return likelihood - p["sigma"].log()

    kernel = mcmc.HMC(log_prob, constraints={"sigma": constraints.positive})
    start = {"mu": torch.randn(chains), "sigma": torch.ones(chains)}
    result = mcmc.sample(kernel, start, 50, warmup=300)
    assert ((result.draws["sigma"].mean(1) / data.std() - 1).abs() < 0.2).all()
    assert ((result.draws["mu"].mean(1) - data.mean()).abs() < 0.2 * data.std()).all()


def two_modes(gap):
    return lambda x: torch.logaddexp(-((x - 40) ** 2) / 2, -((x + 40) ** 2) / 2 - gap)


@pytest.mark.parametrize(("gap", "is_rescued"), [(300.0, True), (10.0, False)])
def test_only_a_mode_that_can_have_no_weight_is_left(gap, is_rescued):
    start = torch.tensor([40.0, -40.0, -40.0]).repeat(10)
    result = mcmc.sample(mcmc.HMC(two_modes(gap)), start, 10, warmup=60)
    assert (result.draws > 0).all() == ("20 restarts in warm-up" in repr(result)) == is_rescued
    assert any("20 restarts" in each for each in result.summary().problems) == is_rescued


def test_chains_with_targets_of_their_own_are_not_restarted():
    centres = 30.0 * torch.arange(8)
    kernel = mcmc.HMC(lambda x: -((x - centres) ** 2) / 2 - 10 * centres)
    assert mcmc.sample(kernel, centres, 1, warmup=40).final_state.restarts == 0


@pytest.mark.parametrize("kind", [*KINDS, lambda log_prob: None])
@pytest.mark.parametrize("start", [torch.zeros, torch.randn])
def test_a_density_that_mixes_chains_is_refused(kind, start):
    def log_prob(w):
        return -(w - 2).square().sum(-1) / 2 - w.square().sum() / 18

    kernel, initial = kind(log_prob), start(16, 3)
    if kernel is None:
        kernel, initial = mcmc.Gibbs({"w": mcmc.HMC(lambda p: log_prob(p["w"]))}), {"w": initial}
    with pytest.raises(ValueError, match=r"treat each chain separately.*x.sum\(-1\)"):
        mcmc.sample(kernel, initial, 1, warmup=0)
    mcmc.sample(kernel, initial, 1, warmup=0, check_chains=False)


def test_a_random_density_is_not_taken_for_one_that_mixes_chains():
    kernel = mcmc.RandomWalk(lambda x: normal(x) + torch.randn(len(x)))
    assert mcmc.sample(kernel, torch.zeros(4, 2), 1, warmup=0).draws.shape == (4, 1, 2)


def test_a_nan_gradient_is_named():
    kernel = mcmc.HMC(lambda x: -x * x / 2 - 0.1 * torch.where(x > -1, (x + 1) ** 1.5, 0.0))
    summary = mcmc.sample(kernel, torch.zeros(64), 100, warmup=100).summary()
    assert not summary.well_mixed
    assert "NaN gradient" in summary.problems[0]
    assert not any("diverged" in each for each in summary.problems)


def test_divergences_are_a_problem():
    kernel = mcmc.HMC(lambda x: torch.where(x > 0, -x * x / 2, -math.inf))
    (problem, *_) = mcmc.sample(kernel, torch.ones(16), 30, warmup=30).summary().problems
    assert "paths diverged" in problem


def test_many_short_chains_can_pass():
    summary = mcmc.sample(mcmc.HMC(normal), torch.randn(1024, 5), 50, warmup=150).summary()
    assert summary.well_mixed
    assert "nested_rhat" in str(summary)


@pytest.mark.parametrize("fault", ["none", "few apart", "few wide", "overlapping", "drift"])
def test_nested_rhat_still_sees_what_is_wrong(fault):
    draws = torch.randn(1000, 26).repeat_interleave(2, 1) + 0.3 * torch.randn(1000, 52)
    draws[:20] += 8 * (fault == "few apart")
    draws[:300] *= 1 + 9 * (fault == "few wide")
    draws[:500] += 0.7 * (fault == "overlapping")
    draws += torch.linspace(0, 1, 52) * (fault == "drift")
    none = torch.zeros(1000, dtype=torch.long)
    summary = mcmc.Result(draws, none + 1.0, none, none, mcmc.State(draws), False).summary()
    assert summary.rows["x"]["rhat"] > 1.01
    assert summary.well_mixed == (fault == "none")


def test_a_density_of_one_point_with_checks():
    def log_prob(scale):
        return torch.distributions.HalfNormal(2.0).log_prob(scale)

    result = mcmc.sample(mcmc.RandomWalk(torch.vmap(log_prob)), torch.ones(8), 50, warmup=0)
    assert result.invalid_proposals.sum() > 0
    assert (result.draws >= 0).all()
    with pytest.raises(ValueError, match=r"torch.vmap\(log_prob\)"):
        mcmc.sample(mcmc.HMC(torch.sum), torch.ones(8), 1)


def test_arma_runs_from_starts_of_which_some_overflow():
    noise, y = torch.randn(81), torch.zeros(81)
    for t in range(1, 81):
        y[t] = 0.5 * y[t - 1] + noise[t] + 0.3 * noise[t - 1]
    lags = torch.arange(80)[:, None] - torch.arange(80)

    def log_prob(b):
        powers = (-b[:, 1:]).expand(-1, 79).cumprod(1)
        weights = torch.cat([torch.ones(len(b), 1), powers], 1)[:, lags.abs()].tril()
        return normal((weights @ (y[1:] - b[:, :1] * y[:-1])[..., None])[..., 0]) + normal(b)

    start = 4 * torch.rand(32, 2) - 2
    result = mcmc.sample(mcmc.RandomWalk(log_prob), start, 5, warmup=150)
    assert result.replaced_starts == (~log_prob(start).isfinite()).sum() > 0
    assert result.draws.abs().median() < 0.8


def test_a_compiled_kernel_takes_the_same_steps(monkeypatch, validation):
    def log_prob(p):
        root = torch.linalg.cholesky(2 - p["x"][:, :1, None])  # raises now and then
        return normal(p["x"]) - p["scale"] + root.flatten()

    def run(compile):
        kernel = mcmc.HMC(log_prob, constraints={"scale": constraints.positive}, compile=compile)
        start = {"x": torch.zeros(30, 2).double(), "scale": torch.ones(30).double()}
        return mcmc.sample(kernel, start, 10, warmup=0, generator=torch.Generator().manual_seed(0))

    whole = torch.compile(_integrator.leapfrog, backend="aot_eager", fullgraph=True)
    monkeypatch.setattr(_integrator, "_compiled", lambda: whole)
    found, expected = run(True), run(False)
    assert_close(found.draws, expected.draws)
    assert expected.invalid_proposals.sum() > 0
    if torch.__version__ >= "2.10":  # 2.9's compiler drops the factorisation's check
        assert found.invalid_proposals.sum() == expected.invalid_proposals.sum()


def test_a_compiled_kernel_does_not_lose_a_support_that_only_checks_enforce(monkeypatch):
    monkeypatch.setattr(_integrator, "_compiled", lambda: _integrator.leapfrog)
    kernel = mcmc.HMC(
        lambda x: torch.distributions.Exponential(1.0).log_prob(x) - x * x, compile=True
    )
    with pytest.raises(ValueError, match="declare every support"):
        mcmc.sample(kernel, torch.ones(32), 20, warmup=0)
    with pytest.raises(ValueError, match="scale"):  # the checks are still on
        Normal(0.0, -1.0)


def test_mixing_that_rounding_hides_at_the_start_is_found_after_warm_up():
    y = 1e4 + torch.randn(50)
    kernel = mcmc.HMC(lambda b: Normal(b[:, :1], 1.0).log_prob(y).sum(-1) - b[:, 1].square().sum())
    with pytest.raises(ValueError, match="treat each chain separately"):
        mcmc.sample(kernel, torch.randn(8, 2), 1, warmup=60)


class LibraryError(RuntimeError):
    pass


@pytest.mark.parametrize("error", [AssertionError, LibraryError, OverflowError])
def test_other_errors_that_values_cause(error):
    def log_prob(x):
        if (x > 1).any():
            raise error
        return -x * x

    assert mcmc.sample(mcmc.RandomWalk(log_prob), torch.zeros(8), 20, warmup=0).draws.max() <= 1


def test_a_conditional_may_draw_from_the_run_s_generator_but_not_from_both():
    generator, start = torch.Generator().manual_seed(0), {"x": torch.zeros(1)}

    def run(conditional):
        return mcmc.sample(mcmc.Gibbs({"x": conditional}), start, 5, warmup=0, generator=generator)

    assert len(run(lambda _: torch.randn(1, generator=generator)).draws["x"].unique()) == 5
    with pytest.raises(ValueError, match="both from generator and from the global stream"):
        run(lambda _: torch.randn(1, generator=generator) + torch.randn(1))
