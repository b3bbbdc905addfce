import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as laws
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, assert_cdf, assert_mean, assert_pmf, assert_rates
from torchsamp.distributions import MultivariateNormal
from torchsamp.matrices import NormalInverseWishart
from torchsamp.processes import DirichletProcess, dirichlet_process_mixture

UNIFORM = laws.Uniform(0.0, 1.0)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def test_the_mass_of_a_set_is_beta(dtype):
    process = DirichletProcess(torch.tensor([1.5, 3], dtype=dtype), UNIFORM)
    mass = process.sample(30_000).integrate(lambda x: x < 0.4)
    assert_cdf(mass[:, 0], stats.beta(0.6, 0.9).cdf)
    assert_cdf(mass[:, 1], stats.beta(1.2, 1.8).cdf)


def test_a_fixed_number_of_sticks_reports_its_leftover(dtype):
    process = DirichletProcess(torch.tensor(50, dtype=dtype), UNIFORM)
    weights, atoms, leftover = process.sample(20_000, num_sticks=20)
    assert weights.shape == atoms.shape == (20_000, 20)
    assert_mean(leftover, (50 / 51) ** 20)
    assert_close(weights.sum(-1), 1 - leftover)


@given(st.floats(-30, 2), st.floats(-20, -0.01), st.integers(0, 3))
def test_leftover_is_within_tolerance_and_completes_the_weights(log_a, log_tolerance, observed):
    process = DirichletProcess(10**log_a, UNIFORM).posterior(torch.rand(observed))
    weights, _, leftover = process.sample(50, tolerance=10**log_tolerance)
    assert (leftover <= 10**log_tolerance).all()
    assert (weights >= 0).all()
    assert_close(weights.sum(-1) + leftover, torch.ones(50))


def test_sticks_are_added_for_the_slowest_of_many_measures():
    measure = DirichletProcess(0.1, UNIFORM).sample(10**6, tolerance=0.3)
    assert measure.leftover.max() <= 0.3 < (measure.leftover + measure.weights[:, -1]).max()


def test_posterior_is_conjugate(dtype):
    data = torch.tensor([[0.1, 0.1, 0.9], [0.5, 0.6, 0.7]], dtype=dtype)
    process = DirichletProcess(2, UNIFORM).posterior(data[:, :1]).posterior(data[:, 1:])
    assert process.concentration.tolist() == [5, 5]
    mass = process.sample(30_000).integrate(lambda x: x < 0.4)
    assert_cdf(mass[:, 0], stats.beta(2.8, 2.2).cdf)
    assert_cdf(mass[:, 1], stats.beta(0.8, 4.2).cdf)
    assert_rates(process.base.sample(DRAWS) < 0.4, [2.8 / 5, 0.8 / 5])
    hits = (process.sample_predictive(6, 30_000) < 0.4).sum(-1)
    assert_pmf(hits[:, 0], stats.betabinom(6, 2.8, 2.2).pmf(range(7)))
    assert_pmf(hits[:, 1], stats.betabinom(6, 0.8, 4.2).pmf(range(7)))


def test_integer_and_vector_atoms():
    process = DirichletProcess(1, laws.Categorical(torch.tensor([0.5, 0.5, 0]))).posterior([0, 2])
    draws = process.sample_predictive(2, 20_000)
    assert draws.dtype == process.sample().atoms.dtype == torch.int64
    assert_pmf(draws[:, 1], [1 / 2, 1 / 6, 1 / 3])
    process = DirichletProcess(1, laws.Dirichlet(torch.ones(2))).posterior([[1.0, 0.0]])
    assert_mean(process.sample(5000).integrate(lambda x: x), [0.75, 0.25])
    assert_mean(process.sample_predictive(3, 5000)[:, 2], [0.75, 0.25])


def test_gradients():
    def draw(concentration, loc):
        torch.manual_seed(1)
        return DirichletProcess(concentration, laws.Normal(loc, 1)).rsample(2, num_sticks=4)

    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (2.0, 0.5)]
    assert all(part.requires_grad for part in draw(*inputs))
    assert torch.autograd.gradcheck(draw, inputs)


def test_mixture_data():
    data, labels, means = dirichlet_process_mixture(
        3, 2, laws.Normal(1.0, 4.0), lambda mean: laws.Normal(mean, 3), DRAWS, discount=0.25
    )
    together = labels[:, 1] == labels[:, 2]
    assert_rates(together, 0.75 / 3)
    assert torch.equal(together, means[:, 1] == means[:, 2])
    assert_cdf(data[:, 2], stats.norm(1, 5).cdf)
    assert_cdf(data - means, stats.norm(0, 3).cdf)


def test_mixture_with_a_conjugate_base():
    base = NormalInverseWishart([1.0, -2.0], 0.5, 12.0, [[9.0, 4.5], [4.5, 18.0]])
    data = dirichlet_process_mixture(3, 1, base, lambda p: MultivariateNormal(*p), 10_000).data
    centred = data[:, 2] - torch.tensor([1, -2])
    assert_mean(centred[:, :, None] * centred[:, None], [[3, 1.5], [1.5, 6]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: DirichletProcess(1e15, UNIFORM).sample(), "max_elements"),
        (lambda _: DirichletProcess(0, UNIFORM), "concentration"),
        (lambda p: p.sample(num_sticks=10**12), "max_elements"),
        (lambda p: p.sample(tolerance=0), "tolerance"),
        (lambda p: p.sample(tolerance=0.1, num_sticks=3), "tolerance or num_sticks"),
        (lambda p: p.posterior(0.5), "data must have shape"),
        (lambda p: p.sample().integrate(torch.sum), "function must return"),
        (lambda _: dirichlet_process_mixture(3, 1, UNIFORM, lambda _: UNIFORM), "likelihood"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(DirichletProcess(1, UNIFORM))


def test_atoms_take_the_dtype_of_the_weights_unless_they_are_integers():
    concentration = torch.tensor(2.0, dtype=torch.float64)
    for base, wanted in [(UNIFORM, torch.float64), (laws.Categorical(torch.ones(3)), torch.int64)]:
        process = DirichletProcess(concentration, base)
        assert process.sample().atoms.dtype == process.sample_predictive(3).dtype == wanted
