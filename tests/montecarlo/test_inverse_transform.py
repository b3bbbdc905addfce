import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.helpers.laws import DRAWS, assert_cdf, assert_mean, assert_pmf
from torchsamp import montecarlo as mc

EXPONENTIAL = {
    "icdf": lambda u, rate: -(-u).log1p() / rate,
    "cdf": lambda x, rate: -(-rate * x).expm1(),
    "density": lambda x, rate: (-rate * x).exp(),
}


@pytest.mark.parametrize("kind", EXPONENTIAL)
def test_batch_of_laws(kind, dtype):
    rates = torch.tensor([1e-3, 50], dtype=dtype)
    draws = mc.inverse_transform(EXPONENTIAL[kind], DRAWS, kind=kind, low=0, args=[rates])
    for column in (draws * rates).T:
        assert_cdf(column, stats.expon.cdf)


@pytest.mark.parametrize("kind", EXPONENTIAL)
def test_levels_broadcast_with_parameters(kind):
    levels, rates = np.array([0.1, 0.5, 0.99]), np.array([[1.0], [4.0]])
    found = mc.quantile(EXPONENTIAL[kind], levels, kind=kind, low=0, args=[rates])
    np.testing.assert_allclose(found, stats.expon.ppf(levels, scale=1 / rates), rtol=1e-6)


@given(st.lists(st.integers(-50, 50), min_size=8, max_size=8))
def test_steps_and_flats_give_order_statistics(atoms):
    atoms = torch.tensor(atoms).float()
    levels = torch.arange(1, 17) / 16
    found = mc.quantile(lambda x: (atoms <= x[..., None]).sum(-1) / 8, levels, kind="cdf")
    assert torch.equal(found, atoms.sort().values.repeat_interleave(2))


def test_cdf_just_short_of_one():
    def cdf(x):
        return 0.3 * (x >= 0) + 0.69999 * (x >= 2)

    assert mc.quantile(cdf, 1.0, kind="cdf") == 2
    assert_pmf(mc.inverse_transform(cdf, DRAWS, kind="cdf"), [0.3, 0, 0.7])


@pytest.mark.parametrize(
    ("kind", "size", "conditionals"),
    [
        ("cdf", DRAWS, [lambda a: a * (a + 1) / 2, lambda b, a: b * (2 * a + b) / (2 * a + 1)]),
        ("density", 4000, [lambda a: a + 0.5, lambda b, a: a + b]),
    ],
)
def test_density_x1_plus_x2(kind, size, conditionals):
    a, b = mc.sequential_inversion(conditionals, size, kind=kind, low=0, high=1).T
    assert_cdf(a, lambda x: x * (x + 1) / 2)
    assert_cdf(b * (2 * a + b) / (2 * a + 1), lambda u: u)
    assert_mean(a * b, 1 / 3)


def test_icdf_passes_gradients():
    rate = torch.tensor(2.0, requires_grad=True)
    mc.quantile(EXPONENTIAL["icdf"], 0.5, kind="icdf", args=[rate]).backward()
    assert rate.grad == pytest.approx(-math.log(2) / 4)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda x: x.sigmoid() / 2, {"kind": "cdf"}, "cdf at high must be 1"),
        (torch.square, {"kind": "cdf"}, "set low and high"),
        (lambda x: 0.5 + x.sigmoid() / 2, {"kind": "cdf"}, "finite"),
        (lambda u: (u - 0.5).log(), {"kind": "icdf"}, "got nan"),
        (torch.sin, {"kind": "density", "low": 0, "high": 6}, "non-negative"),
        (torch.zeros_like, {"kind": "density"}, "mass"),
        (torch.sum, {"kind": "icdf"}, "elementwise"),
        (torch.exp, {"kind": "pdf"}, "kind"),
        (torch.exp, {"kind": "density", "low": 1, "high": 0}, "low must be below high"),
    ],
)
def test_bad_input(function, options, message):
    with pytest.raises(ValueError, match=message):
        mc.inverse_transform(function, 100, **options)
