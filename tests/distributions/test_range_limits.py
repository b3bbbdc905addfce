"""Points at the ends of a support, of a parameter's range, or of float32."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

from torchsamp import distributions as dist

MATRIX = np.array([[2.0, 0.9], [0.9, 1.0]])


@pytest.mark.parametrize(
    ("law", "oracle", "point"),
    [
        (dist.Gamma(0.01, 1e-20), stats.gamma(0.01, scale=1e20), 3e-33),
        (dist.StudentT(0.1, 0, 1e-5), stats.t(0.1, 0, 1e-5), -1e36),
    ],
)
def test_points_whose_standard_form_leaves_float32(law, oracle, point):
    level = float(oracle.cdf(point))
    assert law.cdf(point).item() == pytest.approx(level, rel=1e-5)
    assert law.icdf(level).item() == pytest.approx(point, rel=1e-4, abs=0)
    assert law.log_prob(point).item() == pytest.approx(oracle.logpdf(point), rel=1e-5)


def test_multivariate_t_far_in_its_tail():
    law = dist.MultivariateStudentT(3, [0, 0], (MATRIX * 1e-8).tolist())
    expected = stats.multivariate_t([0, 0], MATRIX * 1e-8, 3).logpdf([1e36, 0])
    assert law.log_prob([1e36, 0]).item() == pytest.approx(expected, rel=1e-5)
    given = law.condition(np.int64(0), 1e20)
    scale = 1e20 * math.sqrt((1 - 0.9**2 / 2) / 2 / 4)
    expected = stats.t(4, 0.45e20, scale).logpdf(1e20)
    assert given.log_prob([1e20]).item() == pytest.approx(expected, rel=1e-5)


def test_densities_vanish_at_infinity():
    assert dist.Gamma(2.0).log_prob(math.inf) == -math.inf
    for law in (
        dist.MultivariateNormal([0, 0], MATRIX),
        dist.MultivariateStudentT(3, [0, 0], MATRIX),
    ):
        assert law.log_prob([math.inf, math.inf]) == -math.inf


@pytest.mark.parametrize("family", [dist.Gamma, lambda df, scale: dist.StudentT(df, 0, scale)])
@pytest.mark.parametrize(("method", "end"), [("icdf", 1.0), ("log_prob", math.inf)])
def test_an_infinite_neighbour_leaves_gradients_alone(family, method, end):
    def gradient(points):
        parameters = torch.tensor([2.0, 3.0], requires_grad=True)
        result = getattr(family(*parameters), method)(points)
        return torch.autograd.grad(result[0], parameters)

    torch.testing.assert_close(gradient([0.7, end]), gradient([0.7]))


def test_mixture_gradient_at_a_weight_of_zero():
    weights = torch.tensor([1.0, 0.0], requires_grad=True)
    dist.Mixture(weights, [td.Normal(0.0, 1.0), td.Normal(1.0, 1.0)]).log_prob(1.0).backward()
    torch.testing.assert_close(weights.grad, torch.tensor([0, math.exp(0.5) - 1]))


def test_mixture_inverts_a_gumbel():
    quantiles = dist.Mixture([1.0], [td.Gumbel(0.0, 1.0)]).icdf([0.01, 0.9])
    assert quantiles.tolist() == pytest.approx(stats.gumbel_r.ppf([0.01, 0.9]), rel=1e-5)


def test_errors_name_the_support():
    with pytest.raises(ValueError, match=r"Counts\(\)"):
        dist.Multinomial(3, [1, 1]).log_prob([1, 1])


def test_mode_with_a_concentration_of_one():
    assert dist.Beta([1.0, 0.5], [0.5, 1.0]).mode.tolist() == [1, 0]


def test_multinomial_weights_whose_sum_overflows():
    assert dist.Multinomial(4, np.array([1e308, 1e308])).mean.tolist() == [2, 2]
