import math

import pytest
import torch
from scipy import stats
from torch import distributions as td
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, assert_cdf, assert_mean
from torchsamp.distributions import Elliptical, Spherical

MATRIX = [[4.0, 1.5, 0.3], [1.5, 1.0, -0.2], [0.3, -0.2, 2.0]]


def test_density_proportional_to_exp_of_minus_length(dtype):
    law = Spherical(td.Gamma(torch.tensor(3.0, dtype=dtype), 1.0), 3)
    draws = law.sample(DRAWS)
    assert_cdf(draws.norm(dim=-1), stats.gamma(3).cdf)
    assert_cdf(draws[:, 0] / draws.norm(dim=-1), stats.uniform(-1, 2).cdf)
    assert_mean(draws.square(), law.variance)
    assert_close(law.log_prob(draws), -draws.norm(dim=-1) - math.log(8 * math.pi))
    assert law.log_prob([0, 0, 0]).item() == pytest.approx(-math.log(8 * math.pi), abs=1e-4)


@pytest.mark.parametrize("power", [-1.5, 0, 2])
def test_density_proportional_to_a_power_on_the_disc(power, dtype):
    law = Spherical(td.Beta(torch.tensor(2.0 + power, dtype=dtype), 1.0), 2)
    assert_cdf(law.sample(DRAWS).norm(dim=-1), lambda r: r ** (2 + power))
    on_rim = 1 + 2 * torch.finfo(dtype).eps
    points = torch.tensor([[0.3, 0.4], [0, on_rim], [0, 1.01]], dtype=dtype)
    expected = torch.tensor([0.5**power, 1, 0], dtype=dtype) * (2 + power) / (2 * math.pi)
    assert_close(law.log_prob(points), expected.log())


def test_a_chi_radius_gives_the_normal_law(dtype):
    square = td.Chi2(torch.tensor(3.0, dtype=dtype))
    chi = td.TransformedDistribution(square, td.PowerTransform(torch.tensor(0.5)))
    loc = torch.tensor([[1.0, 2.0, 3.0], [0.0, -1.0, 0.0]], dtype=dtype)
    matrix = torch.tensor(MATRIX, dtype=dtype)
    law, normal = Elliptical(chi, loc, MATRIX), td.MultivariateNormal(loc, matrix)
    draws = law.sample(DRAWS)
    assert_close(law.log_prob(draws[:50]), normal.log_prob(draws[:50]))
    assert_cdf((draws - loc).sum(-1), stats.norm(0, matrix.sum().sqrt()).cdf)


def test_moments_follow_the_radius():
    law = Elliptical(td.Pareto(1.0, torch.tensor([0.5, 1.5, 4.0])), [1, 2, 3], MATRIX)
    assert law.mean[0].isnan().all()
    assert law.mean[1].tolist() == [1, 2, 3]
    assert law.variance[1].isinf().all()
    assert_close(law.variance[2], torch.tensor(MATRIX).diagonal() * 2 / 3)


def test_gradients():
    def evaluate(scale, loc, matrix):
        law = Elliptical(td.Weibull(scale, 2.0), loc, matrix + matrix.mT)
        return law.rsample(2, generator=torch.manual_seed(1)), law.log_prob([0.5, 0.1, 0.2])

    values = ([1, 2], [1, 2, 3], MATRIX)
    inputs = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in values]
    assert torch.autograd.gradcheck(evaluate, inputs)


def test_a_radius_needs_nothing_but_sample():
    class Shell(td.Distribution):
        def sample(self, sample_shape=()):
            return 1 + torch.rand(sample_shape)

    draws = Spherical(Shell(validate_args=False), 4).sample(DRAWS, generator=torch.Generator())
    assert_cdf(draws.norm(dim=-1), stats.uniform(1, 1).cdf)


def test_a_discrete_radius_draws_but_has_no_density():
    law = Spherical(td.Categorical(torch.tensor([0.0, 0.0, 1.0])), 3)
    assert not law.has_rsample
    assert_close(law.sample(5).norm(dim=-1), torch.full((5,), 2.0))
    with pytest.raises(NotImplementedError, match="continuous"):
        law.log_prob([0, 0, 2])


@pytest.mark.parametrize(
    ("radius", "message"),
    [
        (2.0, "radius must be a torch Distribution"),
        (td.Dirichlet(torch.ones(2)), "radius must be scalar"),
        (td.Normal(0.0, 1.0), "radius must be non-negative"),
    ],
)
def test_bad_radius(radius, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Spherical(radius, 3).sample(100)


def test_density_where_the_squared_length_overflows():
    law = Spherical(torch.distributions.Gamma(3.0, 1.0), 3)  # exp(-|x|) / (8 pi)
    found = law.log_prob([[3e30, 4e30, 0.0], [torch.inf, 0.0, 0.0]])
    assert found.tolist() == pytest.approx([-5e30, -torch.inf])
