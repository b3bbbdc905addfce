import math

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process import kernels as sk
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from torchsamp.processes import Exponential, GaussianProcess, Matern, SquaredExponential

POINTS = np.random.default_rng(0).uniform(size=(7, 2))


@pytest.mark.parametrize("nu", [0.2, 0.5, 1.0, 1.5, 2.5, 3.5, 4.2, 5.5, 6.5, math.inf])
def test_matern_agrees_with_scikit_learn(nu):
    expected = 2.5 * sk.Matern([0.3, 2.0], nu=nu)(POINTS)
    assert_close(Matern(nu, [0.3, 2.0], 2.5)(POINTS).numpy(), expected, rtol=0, atol=1e-13)


def test_sums_and_products_with_callables():
    kernel = (lambda a, b: a @ b.T) + Exponential(0.5) * SquaredExponential([1.0, 2.0], 3.0)
    expected = sk.DotProduct(0) + sk.Matern(0.5, nu=0.5) * sk.RBF([1.0, 2.0]) * 3.0
    assert_close(kernel(POINTS[:3], POINTS).numpy(), expected(POINTS[:3], POINTS))


@given(st.floats(-6, 2.5), st.floats(-12, 1.3))
def test_any_order_is_accurate_to_rounding(log_nu, log_distance):
    nu, distance = 10**log_nu, 10**log_distance
    with mpmath.workdps(30):
        order = mpmath.mpf(nu)
        z = mpmath.sqrt(2 * order) * distance
        expected = float(2 * (z / 2) ** order * mpmath.besselk(order, z) / mpmath.gamma(order))
    values = Matern(nu)(np.array([0.0]), np.array([0.0, distance]))
    assert values[0].tolist() == pytest.approx([1, expected], abs=1e-14, rel=0)


def test_a_huge_order_is_the_squared_exponential():
    assert_close(Matern(1e12)(POINTS), SquaredExponential()(POINTS), rtol=0, atol=1e-10)


@pytest.mark.parametrize("nu", [0.3, 0.5, 2.5, 2.2, math.inf])
def test_gradients_with_the_diagonal_included(nu):
    inputs = [torch.tensor(x, requires_grad=True) for x in (POINTS[:3], np.array([0.4, 0.9]))]
    assert gradcheck(lambda x, scale: Matern(nu, scale)(x), inputs)
    assert gradgradcheck(lambda x, scale: Matern(nu, scale)(x), inputs)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Matern(0), ValueError, "nu must be positive"),
        (lambda: Matern(math.nan), ValueError, "nu must be positive"),
        (lambda: Matern(torch.ones((), requires_grad=True)), TypeError, "nu must"),
        (lambda: Exponential(0.0), ValueError, "lengthscale must be positive"),
        (lambda: Exponential([]), ValueError, "lengthscale must be one"),
        (lambda: Exponential([1.0, 2.0, 3.0])(POINTS), ValueError, "lengthscale must be one"),
        (lambda: Exponential(variance=-1.0), ValueError, "variance must"),
        (lambda: Exponential()(POINTS, [0.0]), ValueError, r"x2 must have shape \(n, 2\)"),
        (lambda: GaussianProcess(Exponential), TypeError, "kernel must"),
        (lambda: GaussianProcess(torch.mul).sample(POINTS), ValueError, "kernel must return"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()
