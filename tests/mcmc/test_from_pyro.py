"""Pyro models, against Pyro's own log density and closed forms."""

import math
import sys

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam
from scipy import stats
from torch.testing import assert_close

from benchmarks.studies.posteriors_pyro import classrooms
from tests.helpers.laws import assert_cdf
from torchsamp import distributions as d
from torchsamp import mcmc

ONES = torch.ones(3)


def everything():
    root = pyro.sample("root", dist.LKJCholesky(3, 2.0))
    shares = pyro.sample("shares", dist.Dirichlet(ONES))
    scale = pyro.sample("scale", d.to_pyro(d.Gamma(2.0, 1.0)))
    cuts = pyro.sample("cuts", dist.ImproperUniform(mcmc.ordered, (), (3,)))
    pyro.deterministic("twice", 2 * scale)
    pyro.factor("tilt", -cuts.square().sum())
    for index in pyro.plate("steps", 2):
        with poutine.scale(scale=0.5):
            pyro.sample(f"x{index}", dist.MultivariateNormal(shares, scale_tril=root), obs=ONES)
    with pyro.plate("rows", 3), poutine.mask(mask=torch.tensor([True, False, True])):
        pyro.sample("y", dist.Normal(cuts, scale), obs=ONES)


def centred():
    pyro.sample("x", dist.Normal(1.0, pyro.sample("scale", dist.HalfNormal(1.0))))


@pytest.mark.parametrize(
    "model",
    [
        everything,
        lambda: classrooms(torch.ones(4, 2, 3)),
        poutine.reparam(centred, {"x": LocScaleReparam(0.0)}),
    ],
    ids=["everything", "nested plates", "reparameterised"],
)
def test_the_density_and_its_gradient_are_pyros(model):
    log_prob, constraints, initial = mcmc.from_pyro(model, num_chains=3)
    assert all(constraints[name].check(value).all() for name, value in initial.items())
    leaves = [value.requires_grad_() for value in initial.values()]
    points = [{name: value[chain] for name, value in initial.items()} for chain in range(3)]
    traces = (poutine.trace(pyro.condition(model, point)).get_trace() for point in points)
    found, expected = log_prob(initial), torch.stack([each.log_prob_sum() for each in traces])
    assert_close(found, expected)
    slopes = (torch.autograd.grad(each.sum(), leaves) for each in (found, expected))
    assert_close(*slopes, rtol=1e-4, atol=1e-4)


def waiting(time, *, noise=1.0):
    pyro.sample("seen", dist.Normal(pyro.sample("x", dist.Exponential(1.0)), noise), obs=time)


@pytest.mark.parametrize("is_declared", [True, False])
def test_a_support_holds_even_if_the_kernel_is_not_told(is_declared):
    target = mcmc.from_pyro(waiting, torch.tensor(0.5), num_chains=2000, noise=1.0)
    kernel = mcmc.RandomWalk(
        target.log_prob, constraints=target.constraints if is_declared else None
    )
    draws = mcmc.sample(kernel, target.initial, 1, warmup=100, thin=30).draws
    assert_cdf(draws["x"], stats.truncnorm(0.5, math.inf, loc=-0.5).cdf)


def test_a_start_without_its_plates_axis_is_an_error():
    log_prob, constraints, initial = mcmc.from_pyro(classrooms, torch.ones(4, 2, 3), num_chains=5)
    assert initial["room"].shape == (5, 2, 3)
    with pytest.raises(ValueError, match=r"'room': \(2, 3\).*got.*'room': \(3,\)"):
        mcmc.sample(
            mcmc.HMC(log_prob, constraints=constraints), initial | {"room": torch.ones(5, 3)}, 1
        )


def shifted(shift, shape=()):
    move = dist.transforms.AffineTransform(shift, 1.0)
    return dist.TransformedDistribution(dist.Exponential(torch.ones(shape)).to_event(), move)


def test_a_shifted_vector_stays_in_its_true_support():
    shifts = torch.tensor([-1.0, 2.0])
    target = mcmc.from_pyro(lambda: pyro.sample("x", shifted(shifts, 2)), num_chains=2000)
    assert target.constraints["x"].check(torch.tensor([[0.0, 3], [0, 1]])).tolist() == [True, False]
    kernel = mcmc.RandomWalk(target.log_prob, constraints=target.constraints)
    draws = mcmc.sample(kernel, target.initial, 1, warmup=100, thin=30).draws["x"]
    assert_cdf(draws[..., 1], stats.expon(loc=2).cdf)


@pytest.mark.parametrize(
    ("law", "match"),
    [
        (lambda x: dist.Bernoulli(0.5), "'y' must be continuous"),
        (lambda x: dist.Uniform(0.0, x), "'y' must not depend"),
        (lambda x: dist.Uniform(0.0, x.clamp(min=100)), "'y' must not depend"),
        (lambda x: dist.Pareto(x.detach(), 1.0).expand([2]).to_event(), "'y' must not depend"),
        (shifted, "'y' must not depend"),
        (lambda x: shifted(x, 2), "'y' must not depend"),
        (lambda x: d.to_pyro(d.VonMisesFisher([0.0, 1.0], 1.0)), "'y' must be continuous and have"),
    ],
)
def test_latents_that_cannot_be_sampled_are_refused_by_name(law, match):
    with pytest.raises(ValueError, match=match):
        mcmc.from_pyro(
            lambda: pyro.sample("y", law(pyro.sample("x", dist.Exponential(1.0)))), num_chains=2
        )


def test_subsampling_and_a_model_without_latents_are_refused():
    with pytest.raises(ValueError, match="'rows' must not subsample"):
        mcmc.from_pyro(lambda: pyro.plate("rows", 10, subsample_size=2), num_chains=2)
    with pytest.raises(ValueError, match="must have a latent"):
        mcmc.from_pyro(lambda: None, num_chains=2)


@pytest.mark.parametrize(
    ("law", "value"), [(lambda x: dist.Pareto(x, 1.0), 1.0), (lambda x: dist.Poisson(1 - x), 0.0)]
)
def test_what_validation_would_refuse_has_no_finite_density(law, value):
    def model():
        pyro.sample("y", law(pyro.sample("x", dist.Exponential(1.0))), obs=torch.tensor(value))

    log_prob = mcmc.from_pyro(model, num_chains=2).log_prob
    assert log_prob({"x": torch.tensor([0.5, 2.0])}).isfinite().tolist() == [True, False]
    with pytest.raises(ValueError, match="scale"):  # the checks are still on
        dist.Normal(0.0, -1.0)


def test_data_that_rule_out_the_usual_starts_leave_room_for_others():
    def model(seen):
        pyro.sample("y", dist.Uniform(0.0, pyro.sample("top", dist.Exponential(0.1))), obs=seen)

    log_prob = mcmc.from_pyro(model, torch.tensor(30.0), num_chains=2).log_prob
    expected = torch.tensor([-math.inf, math.log(0.1 / 40) - 4])
    assert_close(log_prob({"top": torch.tensor([20.0, 40.0])}), expected)
    with pytest.raises(ValueError, match="within the support"):
        mcmc.from_pyro(model, torch.tensor(-1.0), num_chains=2)


def test_a_model_that_branches_runs_chain_by_chain():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("kink", -x if x > 0 else x)

    with pytest.warns(RuntimeWarning, match="chain by chain"):
        log_prob, _, initial = mcmc.from_pyro(model, num_chains=4)
    x = initial["x"]
    assert_close(log_prob(initial), dist.Normal(0.0, 1.0).log_prob(x) - x.abs())


def test_without_pyro_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyro", None)
    with pytest.raises(ImportError, match="pip install pyro-ppl"):
        mcmc.from_pyro(everything, num_chains=2)
