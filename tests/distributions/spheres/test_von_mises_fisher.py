import math

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from torch.distributions import kl_divergence
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, as_numpy, assert_cdf, assert_mean, assert_rates
from torchsamp.distributions import VonMisesFisher, uniform_sphere
from torchsamp.distributions._spheres._polar_angle import quantile_slope

CONCENTRATIONS = [0, 1e-9, 0.5, 10, 700, 1e5, 1e15]


def pole(dim, dtype=torch.float64):
    return torch.eye(1, dim, dtype=dtype)[0]


def exact(dim, concentration):
    """The mean cosine, its derivative (which is its variance) and the KL to uniform."""
    if concentration == 0:
        return 0.0, 1 / dim, 0.0
    with mpmath.workdps(70):
        k, order = mpmath.mpf(concentration), mpmath.mpf(dim) / 2 - 1
        bessel, following = (mpmath.besseli(v, k, maxterms=10**6) for v in (order, order + 1))
        mean = following / bessel
        divergence = k * mean - mpmath.log(bessel * mpmath.gamma(order + 1) * (2 / k) ** order)
        return float(mean), float(1 - mean**2 - (dim - 1) * mean / k), float(divergence)


def angle_cdf(dim, concentration):
    grid = np.linspace(0, min(np.pi, 12 * (dim / (concentration + 1)) ** 0.5), 20_001)[1:]
    log_density = (dim - 2) * np.log(np.sin(grid)) - 2 * concentration * np.sin(grid / 2) ** 2
    levels = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), initial=0)
    return lambda angles: np.interp(angles, grid, levels / levels[-1])


@pytest.mark.parametrize("dim", [2, 3, 10])
def test_law_of_the_angle(dim, dtype):
    concentrations = [0, 1.5, 40, 1e15]
    draws = VonMisesFisher(pole(dim, dtype), concentrations).sample(DRAWS)
    angles = torch.atan2(draws[..., 1:].norm(dim=-1), draws[..., 0])
    for column, concentration in zip(angles.T, concentrations, strict=True):
        assert_cdf(column, angle_cdf(dim, concentration))


def test_draws_are_symmetric_about_each_loc(dtype):
    loc = torch.tensor([[2, -3, 6], [-6, 2, 3], [-7, 0, 0], [0, 7, 0]], dtype=dtype) / 7
    law = VonMisesFisher(loc, [1, 3, 9, 27])
    draws = law.sample(DRAWS)
    assert_mean(draws, law.mean)
    assert_mean((draws - law.mean).square(), law.variance)
    tangents = torch.linalg.svd(loc[:, None]).Vh[:, 1:]
    azimuths = torch.atan2(*torch.einsum("bij,nbj->inb", tangents, draws))
    for column in azimuths.T:
        assert_cdf(column, stats.uniform(-np.pi, 2 * np.pi).cdf)


def test_high_dimension_with_low_concentration(dtype):
    law = VonMisesFisher(uniform_sphere(768, dtype=dtype), 10.0)
    draws = law.sample(3000)
    assert (law.mean @ law.loc).item() == pytest.approx(0.013019, abs=1e-6)
    assert_mean(draws @ law.loc, 0.013019)
    assert law.log_prob(draws).isfinite().all()


def test_one_dimension_has_two_points(dtype):
    law = VonMisesFisher(torch.tensor([-1.0], dtype=dtype), 0.4)
    chance = 1 / (1 + math.exp(-0.8))
    assert not law.has_rsample
    assert_rates(law.sample(DRAWS) == -1, chance)
    assert law.log_prob([[-1], [1]]).exp().tolist() == pytest.approx([chance, 1 - chance])


@given(st.integers(2, 100), st.sampled_from([*CONCENTRATIONS, 1e30]), st.integers(0, 199))
def test_any_axis_gives_unit_vectors_and_finite_gradients(dim, concentration, axis):
    loc = (pole(dim, torch.float32).roll(axis // 2) * (-1) ** axis).requires_grad_()
    concentration = torch.tensor(float(concentration), requires_grad=True)
    draws = VonMisesFisher(loc, concentration).rsample(50)
    assert_close(draws.norm(dim=-1), torch.ones(50))
    for gradient in torch.autograd.grad(draws.sum(), (loc, concentration)):
        assert gradient.isfinite().all()


@pytest.mark.parametrize("dim", [2, 3, 9])
def test_density_and_entropy_match_scipy(dim, dtype):
    loc, points = uniform_sphere(dim, dtype=torch.float64), uniform_sphere(dim, 5, dtype=dtype)
    for concentration in [0.01, 3.0, 200.0]:
        law = VonMisesFisher(loc.to(dtype), concentration)
        oracle = stats.vonmises_fisher(as_numpy(loc), concentration)
        expected = torch.tensor([*oracle.logpdf(as_numpy(points)), oracle.entropy()], dtype=dtype)
        assert_close(torch.cat([law.log_prob(points), law.entropy()[None]]), expected)


@pytest.mark.parametrize("dim", [1, 2, 3, 64, 768])
def test_summaries_match_mpmath(dim, dtype):
    concentration = torch.tensor(CONCENTRATIONS, dtype=dtype, requires_grad=True)
    law = VonMisesFisher(pole(dim, dtype), concentration)
    mean, variance, divergence = np.transpose([exact(dim, k) for k in CONCENTRATIONS])
    tolerance = 3e-5 if dtype == torch.float32 else 1e-9
    np.testing.assert_allclose(as_numpy(law.mean[:, 0]), mean, tolerance)
    np.testing.assert_allclose(as_numpy(law.variance[:, 0]), variance, tolerance, 1e-40)
    for found in law.kl_to_uniform(), kl_divergence(law, law.uniform(dim, dtype=dtype)):
        np.testing.assert_allclose(as_numpy(found), divergence, tolerance, tolerance / 10)
        (slope,) = torch.autograd.grad(found.sum(), concentration)
        expected = variance * CONCENTRATIONS
        np.testing.assert_allclose(as_numpy(slope), expected, 10 * tolerance, 1e-12)


def test_kl_between_two_laws_is_the_mean_log_ratio(dtype):
    p = VonMisesFisher(uniform_sphere(4, 3, dtype=dtype), [0.0, 2.0, 300.0])
    q = VonMisesFisher(uniform_sphere(4, dtype=dtype), 5.0)
    draws = p.sample(DRAWS)
    assert_mean(p.log_prob(draws) - q.log_prob(draws), kl_divergence(p, q))
    assert_close(kl_divergence(p, p), torch.zeros(3, dtype=dtype))


@pytest.mark.parametrize("dim", [2, 3, 16, 768])
def test_concentration_gradient_is_the_derivative_of_the_mean_cosine(dim, dtype):
    count = 200 if dim == 768 else 4000
    concentration = torch.tensor(CONCENTRATIONS, dtype=dtype).repeat(count, 1).requires_grad_()
    cosines = VonMisesFisher(pole(dim, dtype), concentration).rsample()[..., 0]
    (slopes,) = torch.autograd.grad(cosines.sum(), concentration)
    assert_mean(as_numpy(slopes) / [exact(dim, k)[1] for k in CONCENTRATIONS], 1)


@pytest.mark.parametrize("concentration", [1e-3, 2, 50, 1e8])
def test_each_quantiles_slope_matches_the_closed_form_in_three_dimensions(concentration, dtype):
    def quantile(level, k):
        return mpmath.acos(1 + mpmath.log(1 + level * mpmath.expm1(-2 * k)) / k)

    with mpmath.workdps(50):
        k, levels = mpmath.mpf(concentration), [1e-9, 0.1, 0.5, 0.7, 0.999]
        angles = [float(quantile(level, k)) for level in levels]
        expected = [float(mpmath.diff(quantile, (level, k), (0, 1))) for level in levels]
    found = quantile_slope(*(torch.tensor(v, dtype=dtype) for v in (angles, concentration)), 3)
    np.testing.assert_allclose(found, expected, 2e-5 if dtype == torch.float32 else 1e-10)


@pytest.mark.parametrize("loc", [[1, 0], [0, -1], [-1, 0, 0], [0, 1, 0], [-0.6, 0, 0.8]], ids=str)
def test_loc_gradient(loc):
    loc = torch.tensor(loc, dtype=torch.float64, requires_grad=True)

    def draw(loc):
        return VonMisesFisher(loc, 3.0).rsample(2, generator=torch.manual_seed(1))

    assert torch.autograd.gradcheck(draw, loc)
    copies, weights = loc.expand(20_000, -1), torch.arange(1.0, len(loc) + 1).double()
    (slopes,) = torch.autograd.grad((VonMisesFisher(copies, 3.0).rsample() @ weights).sum(), copies)
    assert_mean(slopes, exact(len(loc), 3)[0] * (weights - loc * (loc @ weights)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: VonMisesFisher([0, 0], 1), "length of loc must be 1, got 0"),
        (lambda: VonMisesFisher([3, 4], 1), "length of loc must be 1, got 5"),
        (lambda: VonMisesFisher(1, 1), "loc must have shape"),
        (lambda: VonMisesFisher([1, 0], -1), "concentration must be finite and non-negative"),
        (lambda: VonMisesFisher(torch.eye(2), [1, 2, 3]), "must broadcast"),
        (lambda: VonMisesFisher([1, 0], 1).log_prob([1, 1]), "support"),
        (lambda: kl_divergence(*map(VonMisesFisher.uniform, (2, 3))), "one dimension"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
