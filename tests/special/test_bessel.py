import functools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.special import oracles
from tests.special.oracles import mp
from torchsamp.special import log_bessel_i
from torchsamp.special._bessel import bessel_i_ratio, log_bessel_i_normalized

double = functools.partial(torch.tensor, dtype=torch.float64)


def exact_normalized(order, x):
    order, x = mp.mpf(order), mp.mpf(x)
    return oracles.log_bessel_i(order, x) + mp.loggamma(order + 1) - order * mp.log(x / 2) - x


def exact_ratio(order, x):
    return mp.besseli(mp.mpf(order) + 1, x, maxterms=10**6) / mp.besseli(order, x, maxterms=10**6)


each_function = pytest.mark.parametrize(
    ("function", "oracle"),
    [
        (log_bessel_i, oracles.log_bessel_i),
        (log_bessel_i_normalized, exact_normalized),
        (bessel_i_ratio, exact_ratio),
    ],
)


@each_function
@pytest.mark.parametrize("order", [-0.999, -0.5, 0, 1e-3, 1, 7.3, 383, 1e4, 1e6])
def test_values_match_mpmath(function, oracle, order, dtype, device):
    x = torch.tensor([1e-9, 0.049, 0.051, 0.8, 10, 25, 700, 1e15], dtype=dtype, device=device)
    expected = x.new_tensor([float(oracle(order, value)) for value in x.tolist()])
    rtol = 1e-10 if dtype == torch.float64 else 1e-6
    assert_close(function(order, x), expected, rtol=rtol, atol=0)


@each_function
@pytest.mark.parametrize("arguments", [(0.25, 0.01), (-0.25, 3), (383, 10), (2, 1e4), (31, 1e12)])
def test_gradients_match_mpmath(function, oracle, arguments):
    tensors = [double(value, requires_grad=True) for value in arguments]
    found = torch.stack(torch.autograd.grad(function(*tensors), tensors))
    expected = double([float(oracles.partial(oracle, arguments, index)) for index in (0, 1)])
    # In the order, log I is a sum of terms near log x, whose rounding bounds the absolute error.
    assert_close(found[0], expected[0], rtol=1e-8, atol=1e-14 if function is log_bessel_i else 0)
    assert_close(found[1], expected[1], rtol=1e-8, atol=0)


def test_ends():
    order = double([[-0.5], [0], [2]], requires_grad=True)
    x = double([0, math.inf], requires_grad=True)
    result = log_bessel_i(order, x)
    assert result.tolist() == [[math.inf, math.inf], [0, math.inf], [-math.inf, math.inf]]
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(result.sum(), (order, x)))
    assert bessel_i_ratio(order, x).tolist() == [[0, 1]] * 3


def test_normalized_forms_are_smooth_at_zero():
    x = double(0, requires_grad=True)
    for function, slope in ((log_bessel_i_normalized, -1), (bessel_i_ratio, 1 / 6)):
        value = function(2, x)
        assert value == 0
        assert torch.autograd.grad(value, x)[0].item() == pytest.approx(slope, rel=1e-12)


@given(st.floats(0.01, 1e3), st.floats(1e-3, 1e3))
def test_recurrence(order, x):
    below, middle, above = log_bessel_i(order + double([-1, 0, 1]), x)
    assert_close(below, above.logaddexp(middle + math.log(2 * order / x)), rtol=1e-11, atol=1e-11)
