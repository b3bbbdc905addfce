"""What passes through torch.func and the compiler. docs/inputs.md has the same table."""

import pytest
import torch
from torch.distributions import Distribution
from torch.testing import assert_close

import torchsamp as ts
from tests.contract.cases import all_cases
from tests.helpers.laws import assert_cdf, assert_same_law

NO_DRAWS = {"VonMisesFisher"}  # besides the laws that have no rsample
NO_DENSITY = {"Bingham"}
# torch 2.9 cannot trace these constructors.
NESTED = {"Mixture", "Elliptical", "JointDistribution", "Truncated"}
LAWS = [
    c for c in all_cases() if isinstance(c.sampler, type) and issubclass(c.sampler, Distribution)
]
DRAWN = [c for c in LAWS if c.sampler.__name__ not in NO_DRAWS and c.make(c.tensors()).has_rsample]
EVALUATED = [c for c in LAWS if c.sampler.__name__ not in NO_DENSITY]
HAAR = {
    "orthogonal": lambda shape: ts.matrices.orthogonal(3, shape),
    "special": lambda shape: ts.matrices.special_orthogonal(3, shape),
    "stiefel": lambda shape: ts.matrices.stiefel(4, 3, shape),
    "unitary": lambda shape: ts.matrices.unitary(3, shape),
}

# torch's own gamma and Dirichlet gradients have no rule for vmap, which then loops.
# The compiler trips its own warning about .grad after a graph break.
pytestmark = pytest.mark.filterwarnings(
    "ignore:There is a performance drop",
    "ignore:The .grad attribute of a Tensor that is not a leaf",
)


@pytest.fixture(autouse=True)
def unchecked(validation):
    Distribution.set_default_validate_args(False)
    torch.compiler.reset()


def whole(function, case=None):
    breaks = torch.__version__ < "2.10" and case is not None and case.sampler.__name__ in NESTED
    return torch.compile(function, fullgraph=not breaks, backend="aot_eager")


def summary(draws):
    flat = draws.detach().flatten(1)
    return flat[:, 0] + flat[:, -1]


@pytest.mark.parametrize("case", EVALUATED, ids=str)
def test_densities(case):
    parameters = case.tensors(torch.float64)
    draws = case.make(parameters).sample((3,))

    def density(parameters, value):
        return case.make(parameters).log_prob(value).sum()

    def by_autograd(function, value):
        leaves = {name: each.clone().requires_grad_() for name, each in parameters.items()}
        total = function(leaves, value) + sum(0 * each.sum() for each in leaves.values())
        grads = torch.autograd.grad(total, [*leaves.values()], materialize_grads=True)
        return dict(zip(leaves, grads, strict=True)), total.detach()

    expected = [by_autograd(density, each) for each in draws]
    grads, values = torch.vmap(torch.func.grad_and_value(density), (None, 0))(parameters, draws)
    for index, each in enumerate(expected):
        assert_close(({name: grad[index] for name, grad in grads.items()}, values[index]), each)
    copies = {name: each.expand(3, *each.shape).clone() for name, each in parameters.items()}
    assert_close(torch.vmap(density)(copies, draws), values)
    assert_close(by_autograd(whole(density, case), draws[0]), expected[0])


@pytest.mark.parametrize("case", DRAWN, ids=str)
def test_draws_and_their_gradients(case):
    count, parameters = 1500, case.tensors(torch.float64)
    copies = {name: each.expand(count, *each.shape).clone() for name, each in parameters.items()}
    expected = summary(case.make(parameters).sample((count,)))

    def draw(parameters, shape=()):
        return case.make(parameters).rsample(shape)

    assert_same_law(summary(torch.vmap(draw, randomness="different")(copies)), expected)
    same = torch.vmap(lambda _: draw(parameters), randomness="same")(torch.zeros(2))
    assert_close(same[0], same[1])

    def total(parameters, count):
        draws = draw(parameters, (count,))
        return draws.sin().mean(), draws

    leaves = {name: each.clone().requires_grad_() for name, each in parameters.items()}
    torch.manual_seed(1)
    value, draws = whole(total, case)(leaves, count)
    assert_same_law(summary(draws), expected)
    torch.manual_seed(1)
    grads = torch.func.grad(total, has_aux=True)(parameters, count)[0]
    assert_close([*grads.values()], [*torch.autograd.grad(value, [*leaves.values()])])
    gradient = torch.func.grad(lambda parameters, _: total(parameters, 1)[0])
    each = torch.vmap(gradient, (None, 0), randomness="different")(parameters, torch.zeros(4))
    assert all(grad.isfinite().all() and grad.std(0).any() for grad in each.values())


@pytest.mark.parametrize("transform", ["vmap", "compile"])
def test_tiny_concentrations_stay_right(transform):
    def draw(a):
        pair = torch.stack([a, 3 * a], -1)
        laws = ts.distributions
        return laws.Beta(a, 3 * a).rsample(), laws.Dirichlet(pair).rsample_log()[..., 0]

    a = torch.full((20_000,), 1e-4)
    beta, logs = (
        whole(draw) if transform == "compile" else torch.vmap(draw, randomness="different")
    )(a)
    assert (beta > 0.5).float().mean().item() == pytest.approx(0.25, abs=0.02)
    assert_cdf(-1e-4 * logs[logs < -1], lambda x: 1 - torch.tensor(-x).exp().numpy())


@pytest.mark.parametrize("name", HAAR)
def test_haar_samplers(name):
    draw = HAAR[name]
    expected = draw((2000,))
    for q in (
        torch.vmap(lambda _: draw(()), randomness="different")(torch.zeros(2000)),
        whole(draw)((2000,)),
    ):
        assert_close(q.mH @ q, torch.eye(3).to(q).expand(2000, 3, 3), atol=1e-5, rtol=0)
        assert_same_law(*(each.diagonal(0, 1, 2).sum(1).real for each in (q, expected)))
        assert name != "special" or (q.det() > 0).all()


def test_a_singular_matrix_breaks_the_graph_or_gives_nan():
    def draw(matrix):
        return ts.distributions.MultivariateNormal(torch.zeros(2), matrix).rsample()

    singular = torch.tensor([[1.0, 0.0], [0.0, 0.0]])  # its last pivot is 0 however LAPACK rounds
    free, fixed = torch.compile(draw, backend="aot_eager")(singular)
    assert abs(free) > 0 == fixed
    torch.compiler.reset()
    assert whole(draw)(singular).isnan().all()
    draws = torch.vmap(draw, randomness="different")(torch.stack([singular, torch.eye(2)]))
    assert draws.isnan().tolist() == [[True, True], [False, False]]


def test_a_law_built_outside_follows_its_parameter_inside():
    scale = torch.nn.Parameter(torch.eye(2))
    law = ts.distributions.MultivariateNormal(torch.zeros(2), scale_tril=scale)
    density, point = whole(lambda x: law.log_prob(x)), torch.ones(2)
    for _ in range(2):
        scale.data.mul_(2)
        expected = torch.distributions.MultivariateNormal(torch.zeros(2), scale_tril=scale)
        assert_close(density(point), expected.log_prob(point))


def test_so_does_a_law_inside_it():
    rho = torch.nn.Parameter(torch.tensor(0.1))
    law, point = ts.copulas.SurvivalCopula(ts.copulas.GaussianCopula(rho)), torch.tensor([0.2, 0.3])
    density = whole(lambda x: law.log_prob(x))
    rho.data.fill_(0.9)
    assert_close(density(point), ts.copulas.GaussianCopula(0.9).log_prob(point))
