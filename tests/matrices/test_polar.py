import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from torch.testing import assert_close

from tests.helpers.laws import assert_cdf, assert_mean
from torchsamp.matrices import MatrixNormal, orthogonal, polar


@settings(max_examples=30, deadline=None)
@given(st.integers(1, 6), st.integers(1, 6), st.integers(0, 1000))
def test_agrees_with_scipy(n, k, seed):
    batch = np.random.default_rng(seed).standard_normal((2, n, k))
    for x, u, p in zip(batch, *polar(batch), strict=True):
        assert_close((u.numpy(), p.numpy()), linalg.polar(x))
        assert torch.equal(p, p.T)


@pytest.mark.parametrize("shape", [(3, 3), (4, 2), (2, 4)])
def test_gradient_also_at_repeated_singular_values(shape):
    torch.manual_seed(0)
    x = torch.stack([torch.randn(shape), 2 * torch.eye(*shape)]).double().requires_grad_()
    assert torch.autograd.gradcheck(polar, x)
    assert torch.autograd.gradgradcheck(polar, x)


def test_hessian_and_functional_gradient_of_a_unit_vector():
    def first(x):
        return polar(x[:, None])[0][0, 0]

    x = torch.tensor([3.0, 4.0])  # the function is x[0] / |x|
    assert_close(torch.func.grad(first)(x), torch.tensor([16.0, -12.0]) / 125)
    expected = torch.tensor([[-144.0, 8.0], [8.0, 69.0]]) / 3125
    assert_close(torch.autograd.functional.hessian(first, x), expected)


def test_one_small_singular_value_leaves_a_square_gradient_accurate():
    torch.manual_seed(0)
    left, right, weights = *orthogonal(3, 2), torch.randn(3, 3)
    x = left * torch.tensor([2.0, 1.0, 1e-5]) @ right
    gradient = torch.func.grad(lambda x: (polar(x)[0] * weights).sum())
    assert_close(gradient(x), gradient(x.double()).float(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("fill", [0.0, 1.0])
def test_rank_deficient(fill):
    x = torch.full((3, 2), fill, requires_grad=True)
    u, p = polar(x)
    assert_close(u @ p, x)
    assert_close(u.T @ u, torch.eye(2))
    assert torch.autograd.grad(u.sum() + p.sum(), x)[0].isfinite().all()


def test_matrix_normal_splits_into_a_uniform_frame_and_an_independent_wishart():
    torch.manual_seed(0)
    covariance, direction = torch.tensor([[2.0, 1.2], [1.2, 1.0]]), torch.tensor([1.0, -2.0])
    u, p = polar(MatrixNormal(torch.zeros(5, 2), torch.eye(5), covariance).sample((30_000,)))
    wishart = p @ p
    ratio = wishart @ direction @ direction / (direction @ covariance @ direction)
    assert_cdf(u[:, 0, 1], stats.beta(2, 2, loc=-1, scale=2).cdf)
    assert_cdf(ratio, stats.chi2(5).cdf)
    assert_mean(wishart, 5 * covariance)
    frame_moments = u[:, 0, :, None] * u[:, 0, None, :] - torch.eye(2) / 5
    assert_mean(frame_moments.flatten(1)[:, :, None] * wishart.flatten(1)[:, None], 0)


def test_half_precision_autocast_and_empty_batches():
    x = torch.tensor([[1.0, 2.0], [3.0, 5.0]])
    expected = polar(x)
    assert_close(polar(x.half()), tuple(factor.half() for factor in expected))
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(polar(x), expected, rtol=0, atol=0)
    assert [factor.shape for factor in polar(torch.ones(0, 3, 2))] == [(0, 3, 2), (0, 2, 2)]


@pytest.mark.parametrize(("x", "message"), [([1.0], "x must have shape"), ([[np.nan]], "finite")])
def test_bad_arguments(x, message):
    with pytest.raises(ValueError, match=message):
        polar(x)
