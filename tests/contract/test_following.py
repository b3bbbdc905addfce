"""Particular ways in which a law could be caught out of date, and users' subclasses."""

import copy
import functools
import io

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn
from torch.distributions import Normal, kl_divergence
from torch.testing import assert_close

from torchsamp import copulas, matrices, mcmc, processes
from torchsamp import distributions as d

EYE = torch.eye(2)


def assert_variance(law, expected):
    """As reported and as drawn. 10% is ten standard errors."""
    assert_close(law.covariance_matrix, expected * EYE.to(law.loc))
    assert law.sample((10_000,)).var().item() == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("family", [matrices.Wishart, matrices.InverseWishart])
def test_a_divergence_sees_a_write_to_data(family):
    scale = nn.Parameter(torch.eye(2))
    law = family(5.0, scale)
    scale.data.mul_(3)
    ratio = 3 if family is matrices.Wishart else 1 / 3
    expected = 5 * (ratio - 1 - np.log(ratio))  # 4.507 for the Wishart
    assert kl_divergence(law, family(5.0, EYE)).item() == pytest.approx(expected, rel=1e-5)


def test_a_divergence_sees_a_direction_move():
    loc = nn.Parameter(torch.tensor([1.0, 0.0, 0.0]))
    law, fixed = d.VonMisesFisher(loc, 4.0), d.VonMisesFisher([1.0, 0.0, 0.0], 4.0)
    loc.data.copy_(torch.tensor([0.0, 1.0, 0.0]))
    assert kl_divergence(law, fixed).item() == pytest.approx(4 / np.tanh(4) - 1, rel=1e-5)


def test_assignment_takes_effect():
    law, copula = d.MultivariateNormal([0.0, 0.0], EYE.tolist()), copulas.GaussianCopula(0.0)
    law.covariance_matrix, copula.correlation = 9 * EYE, 0.9
    assert_variance(law, 9)
    assert stats.kendalltau(*copula.sample((2000,)).T).statistic > 0.6  # 0.71
    law.scale_tril = 2 * EYE
    assert_variance(law, 4)
    law.precision_matrix *= 4
    assert_variance(law, 1)
    part = d.MultivariateNormal(torch.zeros(3), torch.eye(3)).marginal([0, 2])
    part.covariance_matrix = 9 * EYE
    assert_variance(part, 9)


def test_assignment_that_cannot_take_effect_raises_and_changes_nothing():
    law = d.MultivariateNormal([0.0, 0.0], EYE)
    for value in (-EYE, torch.eye(3)):
        with pytest.raises(ValueError, match="covariance_matrix must"):
            law.covariance_matrix = value
    assert_variance(law, 1)
    posterior = processes.DirichletProcess(1.0, Normal(0.0, 1.0)).posterior([0.5])
    for owner, name in [
        (law, "mean"),
        (mcmc.MarkovChain(EYE), "num_states"),
        (posterior, "concentration"),
        (processes.GaussianProcess(processes.Exponential()), "mean"),
    ]:
        with pytest.raises(AttributeError):
            setattr(owner, name, 3)


def test_a_write_through_numpy_is_followed():
    matrix = np.eye(2)
    law = d.MultivariateNormal([0.0, 0.0], torch.from_numpy(matrix))
    matrix *= 9
    assert_variance(law, 9)


def test_a_write_to_what_a_law_reports_takes_effect_or_reaches_only_a_copy():
    law = d.MultivariateNormal([0.0, 0.0], torch.eye(2))
    law.covariance_matrix.mul_(9)
    law.loc.add_(1)
    law.scale_tril.mul_(5)
    for each in (law, copy.deepcopy(law)):
        assert_variance(each, 9)
        assert each.mean.tolist() == [1, 1]


def test_a_change_that_it_cannot_see_leaves_it_consistent(device):
    scale = torch.eye(2, device=device)
    law = matrices.Wishart(5.0, scale)
    scale.data.mul_(9)
    reported = law.covariance_matrix[0, 0].item()
    assert reported == (9 if device.type == "cpu" else 1)
    assert law.mean[0, 0].item() == pytest.approx(5 * reported)
    assert law.sample((10_000,))[:, 0, 0].mean().item() == pytest.approx(5 * reported, rel=0.1)


def on_a_buffer():
    module = nn.Module()
    module.register_buffer("matrix", torch.eye(2))
    module.law = d.MultivariateNormal([0.0, 0.0], module.matrix)
    return module


def test_a_copy_after_a_load_is_up_to_date():
    module = on_a_buffer()
    module.load_state_dict({"matrix": 4 * EYE})
    module.law.sample()
    module.load_state_dict({"matrix": 9 * EYE})
    torch.save(module, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for twin in (copy.deepcopy(module), loaded):
        assert_variance(twin.law, 9)
        twin.matrix.div_(9)
        assert_variance(twin.law, 1)
    assert_variance(module.law, 9)


@pytest.mark.parametrize("assign", [False, True])
def test_a_replaced_buffer_is_followed_once_it_is_assigned(assign):
    module = on_a_buffer() if assign else on_a_buffer().double()
    module.load_state_dict({"matrix": 9 * EYE}, assign=assign)
    assert_variance(module.law, 1)
    module.law.covariance_matrix = module.matrix
    assert_variance(module.law, 9)


@pytest.mark.parametrize("fused", [False, True])
def test_a_detached_parameter_is_followed_and_a_clone_is_not(fused):
    a = nn.Parameter(torch.tensor([2.0, 3.0]))
    builders = lambda a: d.Beta(a, 2.0), lambda a: d.Multinomial(5, logits=a)
    laws = [(build(a.detach()), build(a.detach().clone())) for build in builders]
    before = [clone.mean for _, clone in laws]
    a.grad = torch.tensor([1.0, -1.0])
    torch.optim.Adam([a], lr=0.5, fused=fused).step()
    for build, (detached, clone), mean in zip(builders, laws, before, strict=True):
        assert_close((detached.mean, clone.mean), (build(a).mean, mean))


def test_a_posterior_follows_its_prior_and_keeps_its_data():
    a, data = nn.Parameter(torch.tensor(1.0)), torch.tensor([[0.5, 2.0], [1.0, 3.0]])
    posterior = processes.DirichletProcess(a, Normal(0.0, 1.0)).posterior(data)
    a.data.fill_(4)
    data.zero_()
    for each in (copy.deepcopy(posterior), posterior):
        assert each.concentration.tolist() == [6, 6]
        assert each.sample().atoms[:, :2].tolist() == [[0.5, 2], [1, 3]]


class Isotropic(d.MultivariateNormal):
    """Its constructor differs from its parent's, makes a parameter, and must run only once."""

    def __init__(self, dim, temperature):
        self.root = nn.Parameter(torch.eye(dim))
        super().__init__(torch.zeros(dim), scale_tril=self.root)
        self.temperature = temperature

    def spread(self):
        return self.temperature * self.covariance_matrix.trace()

    @functools.cached_property
    def volume(self):
        return self.scale_tril.det()

    def _variance(self):
        return self.temperature * super()._variance()


def test_a_subclass_follows_what_it_hands_to_its_parent():
    law = Isotropic(2, 1.0)
    root = law.root
    assert law.volume == 1
    root.data.mul_(3)
    law.temperature = 2.0
    assert (law.spread(), law.volume.item()) == (36, pytest.approx(9))
    assert law.root is root
    for twin in (copy.deepcopy(law), law.expand((1,))):
        twin.root.data.mul_(2)
        assert type(twin) is Isotropic
        assert twin.variance.flatten().tolist() == [72, 72]
    law.covariance_matrix = EYE
    assert law.variance.tolist() == [2, 2]


def test_a_subclass_keeps_its_attributes_in_a_compiled_graph():
    torch.distributions.Distribution.set_default_validate_args(False)
    law = Isotropic(2, 2.0)
    torch.compiler.reset()
    variance = torch.compile(lambda: law.variance, backend="eager", fullgraph=True)
    for expected in (8, 32):
        law.root.data.mul_(2)
        assert variance().tolist() == [expected] * 2


@pytest.mark.parametrize("size", [17, 1000, 50_000])
def test_a_long_simplex_has_room_for_rounding(size):
    law, points = d.Dirichlet(torch.ones(size)), (3 * torch.randn(100, size)).softmax(-1)
    expected = torch.full((100,), size, dtype=torch.float64).lgamma().float()
    assert_close(law.log_prob(points), expected)
    assert_close(d.Mixture([1.0], [law]).log_prob(points), expected)
    assert d.Multinomial.arg_constraints["probs"].check(points).all()
    assert law.support.check(torch.distributions.biject_to(law.support)(torch.zeros(size - 1)))
    with pytest.raises(ValueError, match="within the support"):
        law.log_prob(1.001 * points)
