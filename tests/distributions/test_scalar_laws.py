"""Gamma, Beta, StudentT and box_muller."""

import math
from functools import partial

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, as_numpy, assert_cdf, assert_mean, assert_rates
from torchsamp.distributions import Beta, Gamma, StudentT, box_muller

FAMILIES = [
    (Gamma, [[0.3, 1.0, 4.0, 1e5], [2.0, 0.5, 4.0, 10.0]], lambda a, b: stats.gamma(a, 0, 1 / b)),
    (Beta, [[0.3, 2.0, 0.5, 1e5], [2.0, 0.6, 0.5, 3e5]], stats.beta),
    (Beta, [[1.0, 7.0], [3.0, 2.0]], stats.beta),
    (StudentT, [[0.5, 3.0, 45.0, 1e7], [0.0, 1.0, -2.0, 3.0], [1.0, 2.0, 0.5, 3.0]], stats.t),
]
each_family = pytest.mark.parametrize(("family", "parameters", "oracle"), FAMILIES)


@each_family
@pytest.mark.parametrize("pieces", [1, 100], ids=["at once", "in small draws"])
def test_draws(family, parameters, oracle, pieces, dtype):
    law = family(*torch.tensor(parameters, dtype=dtype))
    draws = torch.cat([law.sample((DRAWS // pieces,)) for _ in range(pieces)])
    for column, member in zip(draws.T, zip(*parameters, strict=True), strict=True):
        assert_cdf(column, oracle(*member).cdf)


@each_family
def test_functions_and_moments(family, parameters, oracle, dtype):
    tensors = torch.tensor(parameters, dtype=dtype)
    law, reference = family(*tensors), oracle(*as_numpy(tensors))
    levels = torch.tensor([[1e-3], [0.3], [0.9]], dtype=dtype)
    points = law.icdf(levels)
    for result, expected in [
        (points, reference.ppf(as_numpy(levels))),
        (law.cdf(points), reference.cdf(as_numpy(points))),
        (law.log_prob(points), reference.logpdf(as_numpy(points))),
        (law.entropy(), reference.entropy()),
        (law.variance, reference.var()),
    ]:
        tolerance = 2e-4 if dtype == torch.float32 else 1e-7
        np.testing.assert_allclose(as_numpy(result), expected, rtol=tolerance)


def test_ends_and_points_outside_the_support():
    assert Gamma(2.0).cdf([-1, 0, math.inf]).tolist() == [0, 0, 1]
    assert Beta(2.0, 0.5).cdf([-1, 0, 1, 2]).tolist() == [0, 0, 1, 1]
    assert Gamma(2.0).icdf([0, 1]).tolist() == [0, math.inf]
    assert StudentT(2.0).icdf([0, 1]).tolist() == [-math.inf, math.inf]
    with pytest.raises(ValueError, match=r"value must be from 0 to 1, got 1\.5"):
        Gamma(2.0).icdf(1.5)
    with pytest.raises(ValueError, match="support"):
        Gamma(2.0).log_prob(-1)


@pytest.mark.parametrize("law", [Gamma(2.0), Beta(2.0, 3.0), StudentT(3.0)], ids=repr)
def test_functions_keep_an_expanded_batch(law):
    wide = law.expand((2, 3))
    assert {f(0.5).shape for f in (wide.cdf, wide.icdf, wide.log_prob)} == {(2, 3)}


@pytest.mark.parametrize(
    ("family", "parameters"),
    [(Gamma, [0.7, 2.0]), (Beta, [0.7, 2.0]), (StudentT, [3.5, 1.0, 2.0]), (StudentT, [40, 1, 2])],
)
def test_gradients_of_functions(family, parameters):
    def functions(parameters, value):
        law = family(*parameters)
        return law.cdf(value), law.icdf(value), law.log_prob(value), law.entropy()

    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (parameters, 0.3)]
    assert torch.autograd.gradcheck(functions, inputs)


@pytest.mark.parametrize(
    ("family", "parameters", "power", "slopes"),
    [
        (Gamma, [0.5, 2.0], 1, [1 / 2, -1 / 8]),
        (Beta, [0.5, 1.5], 1, [3 / 8, -1 / 8]),
        (Beta, [2.0, 3.0], 1, [3 / 25, -2 / 25]),
        (StudentT, [12.0, 0.5, 1.0], 2, [-0.02, 1, 2.4]),
    ],
)
def test_pathwise_gradients_of_moments(family, parameters, power, slopes):
    copies = torch.tensor(parameters).repeat(DRAWS, 1).requires_grad_()
    (family(*copies.T).rsample() ** power).sum().backward()
    assert_mean(copies.grad, slopes)


@pytest.mark.parametrize("family", [Gamma, Beta, lambda df, scale: StudentT(df, 0, scale)])
def test_the_ends_of_a_censored_interval_have_no_gradient(family):
    parameters = torch.tensor([0.5, 2.0], requires_grad=True)
    family(*parameters).cdf([-math.inf, 0, math.inf]).sum().backward()
    assert parameters.grad.tolist() == pytest.approx([0, 0], abs=1e-7)


def test_beta_with_tiny_concentrations_stays_at_the_ends(dtype):
    law = Beta(torch.tensor(1e-3, dtype=dtype), 1e-3)
    draws, oracle = law.sample((4 * DRAWS,)), stats.beta(1e-3, 1e-3)
    assert_rates((draws > 0.4) & (draws < 0.6), oracle.cdf(0.6) - oracle.cdf(0.4))
    assert_rates(draws < 0.5, 0.5)
    assert law.log_prob(draws).isfinite().all()


def test_small_rate_rescues_a_gamma_draw_from_underflow():
    assert_rates(Gamma(0.01, 1e-20).sample((DRAWS,)) < 1e-30, stats.gamma(0.01).cdf(1e-50))


def test_half_precision_keeps_small_draws():
    draws = Gamma(torch.tensor(0.125, dtype=torch.float16)).sample((DRAWS,))
    assert (draws > 0).all()
    assert_rates(draws < 2e-5, stats.gamma(0.125).cdf(2e-5))


def test_t_with_infinite_df_is_normal(dtype):
    df = torch.tensor(math.inf, dtype=dtype, requires_grad=True)
    law, normal = StudentT(df, 1, 2), torch.distributions.Normal(*torch.tensor([1, 2], dtype=dtype))
    draws = law.rsample((DRAWS,))
    assert_cdf(draws, stats.norm(1, 2).cdf)
    assert_close(law.log_prob(draws), normal.log_prob(draws))
    assert_close((law.entropy(), law.variance), (normal.entropy(), normal.variance))
    assert torch.autograd.grad(law.log_prob(draws).sum(), df)[0] == 0


def test_t_tails():
    assert StudentT(3.0).cdf(-1e4).item() == pytest.approx(1.10266e-12, rel=2e-5, abs=0)
    law = StudentT(0.02)
    draws = law.sample((DRAWS,))
    assert law.log_prob(draws).isfinite().all()
    assert_rates(draws > 1e30, stats.t(0.02).sf(1e30))
    assert_close(StudentT([1.0, 2.0]).mean, torch.tensor([math.nan, 0]), equal_nan=True)
    assert StudentT(2.0).variance == math.inf


@given(st.floats(-2, 15), st.floats(-5, 35))
def test_t_density_at_any_df_and_distance(log_df, log_x):
    df, x = torch.tensor([10**log_df, 10 ** min(log_x, 35 - log_df)])
    with mpmath.workdps(50):
        n, y = mpmath.mpf(df.item()), mpmath.mpf(x.item())
        exact = -(n + 1) / 2 * mpmath.log1p(y**2 / n) - mpmath.log(n**0.5 * mpmath.beta(n / 2, 0.5))
    assert StudentT(df).log_prob(x).item() == pytest.approx(float(exact), rel=2e-5)


@pytest.mark.parametrize("family", [Gamma, Beta])
def test_kl_divergence_with_torchs_instances(family):
    theirs, kl = getattr(torch.distributions, family.__name__), torch.distributions.kl_divergence
    p, q = torch.tensor([[0.5, 2.0], [1.0, 3.0]]), torch.tensor([2.0, 4.0])
    for left, right in [(family, family), (family, theirs), (theirs, family)]:
        assert_close(kl(left(*p), right(*q)), kl(theirs(*p), theirs(*q)))
    normal = torch.distributions.Normal(0.0, 1.0)
    assert_close(kl(family(*p), normal), kl(theirs(*p), normal))


def test_box_muller(dtype):
    first, second = box_muller(*torch.rand(2, DRAWS, dtype=dtype))
    for draws in (first, second, 0.6 * first + 0.8 * second):
        assert_cdf(draws, stats.norm.cdf)
    assert box_muller([0.0, 1.0], 0.0)[0].tolist() == [0, 0]
    with pytest.raises(ValueError, match=r"u2 must be from 0 to 1, got -0\.5"):
        box_muller(0.5, -0.5)
    uniforms = torch.tensor([0.3, 0.6], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda u: box_muller(*u), uniforms)


@pytest.mark.parametrize("size", [500, DRAWS])
def test_t_draws_by_either_method(size, dtype, device):
    dfs = [1.0, 2.5, 40.0, 1e9, math.inf]
    law = StudentT(torch.tensor(dfs, dtype=dtype, device=device), 1.0, 2.0)
    draws = torch.cat([law.sample((size,)) for _ in range(DRAWS // size)])
    for column, df in zip(draws.T, dfs, strict=True):
        assert_cdf(column, stats.t(min(df, 1e9), 1, 2).cdf)
        assert_rates((column - 1).abs()[:, None] > 2 * stats.t(df).isf(1e-3), [2e-3])


def test_t_gradient_is_finite_at_infinite_df(dtype):
    df = torch.tensor([1.0, 1e12, math.inf], dtype=dtype, requires_grad=True)
    StudentT(df).rsample((DRAWS,)).atan().sum().backward()
    assert df.grad.isfinite().all()


@pytest.mark.parametrize(
    ("size", "randomness"), [(3, "same"), (2000, "different"), (20_000, "same")]
)
@pytest.mark.parametrize(
    "family", [partial(Gamma, 0.2), partial(Gamma, 2), partial(StudentT, 4, 0)]
)
def test_vmap_over_the_scale(family, size, randomness):
    def draw(parameter):
        return family(parameter, validate_args=False).rsample((size,))

    first, second = torch.vmap(draw, randomness=randomness)(torch.ones(2))
    assert torch.equal(first, second) == (randomness == "same")
