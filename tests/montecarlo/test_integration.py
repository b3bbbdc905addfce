import math

import pytest
import torch
from torch import distributions as td

from tests.helpers.laws import assert_mean
from torchsamp import montecarlo as mc
from torchsamp._core.arguments.parameters import place
from torchsamp.distributions import MultivariateNormal
from torchsamp.montecarlo._cube import _midpoints, from_cube, sobol_points

every_method = pytest.mark.parametrize("method", ["independent", "antithetic", "sobol"])


@every_method
def test_standard_error_matches_the_spread_of_repeats(method, dtype):
    # 2,000 repeats side by side. Pairing cancels the odd part and doubles the even part's variance.
    def function(x):
        return torch.stack([x.cos(), x.cos() + 5 * x.sin()], -1)

    law = td.Normal(torch.zeros(2000, dtype=dtype), 1)
    value, error = mc.expectation(function, law, 512, method=method)
    assert_mean(value, math.exp(-0.5))
    assert (error.square().mean(0).sqrt() / value.std(0) - 1).abs().max() < 0.1


@every_method
@pytest.mark.parametrize("family", [td.MultivariateNormal, MultivariateNormal])
def test_correlated_normal(method, family):
    law = family(torch.tensor([1.0, 2.0]), torch.tensor([[4.0, 1.5], [1.5, 2.0]]))
    value, error = mc.expectation(lambda x: x.prod(-1), law, 2**15, method=method)
    assert abs(value - 3.5) < 8 * error < 0.5


@every_method
def test_streaming_keeps_float32_precision(method):
    law = td.Normal(1e4, 1.0)
    value, error = mc.expectation(lambda x: x, law, 2**20, method=method, chunk_size=4096)
    assert abs(value - 1e4) < 6e-3
    assert 4e-4 < error < 1.3e-3


def test_sobol_beats_independent_points(dtype):
    def run(method):
        return mc.integrate(lambda x: x.prod(-1), 0, [1, 2, 3], 2**16, method=method, dtype=dtype)

    value, error = run("sobol")
    assert abs(value - 4.5) < 8 * error < run("independent").standard_error


def test_sobol_points_are_a_net_whatever_the_chunks(dtype):
    def points(step):
        generator = torch.Generator().manual_seed(0)
        return torch.cat(list(sobol_points(256, step, 3, 2, place(dtype=dtype), generator)))

    assert torch.equal(points(24), points(1000))
    for columns in [1, 4, 16, 256]:
        x, y = points(24).unbind(-1)
        cells = (x * columns).long() * (256 // columns) + (y * (256 // columns)).long()
        assert (cells.sort(0).values == torch.arange(256)[:, None]).all()


def test_extreme_points_have_finite_normal_quantiles(dtype):
    ends = _midpoints(torch.tensor([0, 2**52 - 1]), dtype, 52)
    assert td.Normal(0.0, 1.0).icdf(ends).isfinite().all()


@every_method
def test_gradients(method):
    def run(high):
        generator = torch.Generator().manual_seed(0)
        return mc.integrate(torch.exp, 0, high, 64, method=method, generator=generator).value

    assert torch.autograd.gradcheck(run, torch.tensor([1.0, 2.0]).double().requires_grad_())


@pytest.mark.parametrize(
    ("function", "law", "options", "message"),
    [
        (torch.log, td.Normal(0.0, 1.0), {}, "values of function must be finite"),
        (torch.sum, td.Normal(0.0, 1.0), {}, "function must return shape"),
        (torch.exp, td.Poisson(1.0), {"method": "sobol"}, "icdf"),
        (torch.exp, td.Normal(0.0, 1.0), {"method": "sobol", "scrambles": 1}, "scrambles"),
    ],
)
def test_bad_input(function, law, options, message):
    with pytest.raises(ValueError, match=message):
        mc.expectation(function, law, 100, **options)


@pytest.mark.parametrize(
    ("family", "function", "mean"),
    [
        (td.HalfNormal, torch.clone, math.sqrt(2 / math.pi)),
        (td.HalfCauchy, torch.atan, math.pi / 4),
    ],
)
def test_antithetic_pairs_help_folded_laws(family, function, mean, dtype):
    law = family(torch.ones((), dtype=dtype))
    value, error = mc.expectation(function, law, 10_000, method="antithetic")
    assert abs(value - mean) < 5 * error + 1e-6
    assert error < 0.6 * mc.expectation(function, law, 10_000).standard_error
    extremes = from_cube(law, _midpoints(torch.tensor([0, 2**52 - 1]), dtype, 52))
    assert 0 <= extremes[0] < 1e-6
    assert 5 < extremes[1] < math.inf


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_standard_error_at_extreme_scales(scale):
    law = td.Normal(0.0, 1.0)
    estimate = mc.expectation(lambda x: scale * x.double(), law, 10_000, chunk_size=3000)
    assert estimate.standard_error.item() / scale == pytest.approx(0.01, rel=0.05)


def test_integral_beyond_the_range_of_its_dtype():
    def integral(width, dtype):
        return mc.integrate(lambda x: x[:, 0] > 0, torch.zeros(200), width, 8, dtype=dtype)

    assert integral(2, torch.float64).value == 2.0**200
    with pytest.raises(ValueError, match=r"estimate must be within the range of torch\.float32"):
        integral(2, torch.float32)
    value, error = integral(0.5, torch.float32)
    assert abs(value.item() - 0.5**200) <= error.item() < 1e-44
