"""Every law as a Pyro sample site."""

import copy
import pickle
import sys

import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO, TraceEnum_ELBO, TraceMeanField_ELBO
from pyro.infer.autoguide import AutoDelta, AutoNormal
from torch.distributions import constraints, kl_divergence
from torch.testing import assert_close

from tests.contract.test_distributions import LAWS
from torchsamp import distributions as d
from torchsamp.distributions import to_pyro
from torchsamp.matrices import InverseWishart, NormalInverseWishart, Wishart

each_law = pytest.mark.parametrize("case", LAWS, ids=str)
WITHOUT_BIJECTION = {
    d.Bingham,
    d.Empirical,
    d.Mixture,
    d.Multinomial,
    d.VonMisesFisher,
    InverseWishart,
    Wishart,
}
COUNTS = torch.tensor([3.0, 5.0, 4.0, 6.0])


@pytest.fixture(autouse=True)
def own_parameters():
    with pyro.get_param_store().scope():
        yield


def site_in_plate(site, dim=None, **options):
    """The trace's record of one site, in a plate of three, by default to the left of its batch."""
    with poutine.trace() as tracer, pyro.plate("plate", 3, dim=dim or -1 - len(site.batch_shape)):
        pyro.sample("x", site, **options)
    tracer.trace.compute_log_prob()
    return tracer.trace.nodes["x"]


@each_law
def test_a_plate_of_three_gives_three_different_draws(case, dtype):
    law = case.make(case.tensors(dtype))
    record = site_in_plate(to_pyro(law))
    assert record["value"].shape == (3, *case.batch_shape, *case.event_shape)
    assert_close(record["log_prob"], law.log_prob(record["value"]))
    # A law with few atoms repeats itself by chance, so compare each member's history.
    repeats = 20 if law.support.is_discrete else 1
    draws = torch.stack([site_in_plate(to_pyro(law))["value"] for _ in range(repeats)], 1)
    assert len(draws.flatten(1).unique(dim=0)) == 3


@each_law
def test_observed_and_masked_sites(case):
    law = case.make(case.tensors())
    data = law.sample((3,))
    record = site_in_plate(to_pyro(law), obs=data)
    assert record["is_observed"]
    assert_close(record["log_prob"], law.log_prob(data))
    mask = torch.tensor([True, False, True]).view(3, *[1] * len(case.batch_shape))
    masked = site_in_plate(to_pyro(law).mask(mask), dim=-mask.dim(), obs=data)
    assert_close(masked["log_prob_sum"], law.log_prob(data[::2]).sum())


@each_law
def test_to_event(case):
    law = case.make(case.tensors())
    record = site_in_plate(to_pyro(law).expand_by([4]).to_event())
    assert record["fn"].batch_shape == (3,)
    assert record["fn"].event_shape == (4, *case.batch_shape, *case.event_shape)
    assert_close(record["log_prob"], law.log_prob(record["value"]).flatten(1).sum(1))


@each_law
def test_an_elbo_has_gradients_in_the_guides_parameters(case):
    """Pathwise where the law has them, and by the score function elsewhere."""
    parameters = {name: value.requires_grad_() for name, value in case.tensors().items()}
    law = case.make(parameters)
    assert to_pyro(law)().requires_grad == law.has_rsample

    def model():
        x = pyro.sample("x", to_pyro(case.make(case.tensors())).to_event())
        pyro.factor("tilt", x.tanh().sum())

    def guide():
        pyro.sample("x", to_pyro(law).to_event())

    elbo = Trace_ELBO(num_particles=8, vectorize_particles=True, max_plate_nesting=0)
    loss = elbo.differentiable_loss(model, guide)
    assert loss.isfinite()
    if case.sampler is not d.Empirical:  # whose masses do not depend on its data
        gradients = torch.autograd.grad(loss, list(parameters.values()), materialize_grads=True)
        assert all(gradient.isfinite().all() for gradient in gradients)
        assert any(gradient.any() for gradient in gradients)


@each_law
def test_summaries_are_the_laws(case):
    law = case.make(case.tensors())
    point = law.sample()
    for ask in (
        lambda x: x.mean,
        lambda x: x.variance,
        lambda x: x.mode,
        lambda x: x.entropy(),
        lambda x: x.cdf(point),
        lambda x: x.icdf(torch.tensor(0.3)),
        lambda x: x.support.check(point),
    ):
        try:
            expected = ask(law)
        except (NotImplementedError, ValueError) as error:
            with pytest.raises(type(error)):
                ask(to_pyro(law))
        else:
            assert_close(ask(to_pyro(law)), expected, equal_nan=True)


@each_law
def test_pickle_and_copy(case):
    site = to_pyro(case.make(case.tensors())).has_rsample_(False)
    point = site()
    for twin in (pickle.loads(pickle.dumps(site)), copy.deepcopy(site)):
        assert type(twin) is type(site)
        assert not twin.has_rsample
        assert_close(twin.log_prob(point), site.log_prob(point))


@given(st.lists(st.integers(1, 3), max_size=3))
def test_nested_plates_never_share_a_draw(sizes):
    with pyro.plate_stack("plates", sizes):
        draws = pyro.sample("x", to_pyro(d.Gamma(torch.tensor(2.0).double(), 1.0)))
    assert draws.shape == tuple(sizes)
    assert draws.unique().numel() == draws.numel()


def test_switching_off_pathwise_gradients_survives_a_plate_and_spares_the_law():
    law = d.Gamma(torch.tensor(2.0, requires_grad=True), 1.0)
    site = to_pyro(law).has_rsample_(False)
    assert not site_in_plate(site)["value"].requires_grad
    assert not site.expand([3]).has_rsample
    assert law.has_rsample


def count_model():
    """The posterior of the rate is Gamma(2 + 18, 1 + 4)."""
    rate = pyro.sample("rate", to_pyro(d.Gamma(2.0, 1.0)))
    with pyro.plate("data", len(COUNTS)):
        pyro.sample("count", pyro.distributions.Poisson(rate), obs=COUNTS)


def fit(model, guide, elbo, steps=100):
    optimizer = pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.02 ** (1 / steps)})
    svi = SVI(model, guide, optimizer, elbo)
    for _ in range(steps):
        svi.step()


@pytest.mark.parametrize("elbo", [Trace_ELBO, TraceMeanField_ELBO])
def test_svi_finds_a_conjugate_posterior(elbo):
    def posterior():
        shape = pyro.param("shape", torch.tensor(2.0), constraints.positive)
        mean = pyro.param("mean", torch.tensor(2.0), constraints.positive)
        return d.Gamma(shape, shape / mean)

    def guide():
        pyro.sample("rate", to_pyro(posterior()))

    fit(count_model, guide, elbo(256, max_plate_nesting=1, vectorize_particles=True))
    assert kl_divergence(posterior(), d.Gamma(20.0, 5.0)) < 0.01


def test_automatic_guides_and_predictive():
    guide = AutoDelta(count_model)
    fit(count_model, guide, Trace_ELBO())
    assert guide()["rate"].item() == pytest.approx(19 / 5, abs=0.02)
    predictive = Predictive(
        count_model, guide=AutoNormal(count_model), num_samples=5, parallel=True
    )
    assert predictive()["rate"].unique().numel() == 5


@pytest.mark.parametrize(
    "case", [case for case in LAWS if case.sampler not in WITHOUT_BIJECTION], ids=str
)
def test_autonormal_draws_lie_in_the_support(case):
    law = case.make(case.tensors())
    guide = AutoNormal(lambda: pyro.sample("x", to_pyro(law).to_event()), init_scale=1.0)
    assert law.log_prob(guide()["x"]).isfinite().all()


def test_enumeration_sums_out_a_discrete_site():
    weights, locs, point = torch.tensor([0.25, 0.75]), torch.tensor([-1.0, 2.0]), torch.tensor(0.5)

    def model():
        choice = to_pyro(torch.distributions.Categorical(weights))
        index = pyro.sample("index", choice, infer={"enumerate": "parallel"})
        pyro.sample("x", to_pyro(d.StudentT(3.0, locs[index] * 2)), obs=point)

    density = weights @ torch.distributions.StudentT(3.0, locs * 2).log_prob(point).exp()
    loss = TraceEnum_ELBO(max_plate_nesting=0).loss(model, lambda: None)
    assert loss == pytest.approx(-density.log().item(), rel=1e-5)


def test_kl_divergence_sees_through_the_adapter():
    p, q = d.Gamma([2.0, 3.0], 1.0), d.Gamma([4.0, 0.5], 2.0)
    native_p, native_q = (pyro.distributions.Gamma(x.concentration, x.rate) for x in (p, q))
    expected = kl_divergence(native_p, native_q)
    for first in (p, native_p, to_pyro(p)):
        for second in (q, native_q, to_pyro(q)):
            assert_close(kl_divergence(first, second), expected)
    assert_close(kl_divergence(to_pyro(p).to_event(1), native_q.to_event(1)), expected.sum())
    point = torch.tensor([1.0, 2.0])
    assert_close(kl_divergence(pyro.distributions.Delta(point), to_pyro(q)), -q.log_prob(point))
    with pytest.raises(NotImplementedError):  # on which TraceMeanField_ELBO falls back to draws
        kl_divergence(to_pyro(p), to_pyro(d.StudentT(3.0)))


def test_pyros_own_distributions_are_returned_unchanged():
    for site in (pyro.distributions.Normal(0.0, 1.0), to_pyro(d.Gamma(2.0, 1.0))):
        assert to_pyro(site) is site


def test_repr_names_the_law():
    assert repr(to_pyro(d.Gamma(2.0, 1.0))).startswith("to_pyro(Gamma(")


def test_an_observation_outside_the_support_is_refused():
    with pytest.raises(ValueError, match="support"):
        site_in_plate(to_pyro(d.Gamma(2.0, 1.0)), obs=-torch.ones(3))


@pytest.mark.parametrize(
    "value",
    [d.Gamma, d.uniform_sphere, None, NormalInverseWishart([0.0], 1.0, 3.0, [[1.0]])],
    ids=["class", "function", "none", "law of pairs"],
)
def test_only_distributions_are_accepted(value):
    with pytest.raises(TypeError, match="distribution must be an instance of"):
        to_pyro(value)


def test_without_pyro_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyro.distributions.torch_distribution", None)
    with pytest.raises(ImportError, match="pip install pyro-ppl"):
        to_pyro(d.Gamma(2.0, 1.0))
