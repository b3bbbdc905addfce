import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, assert_cdf, assert_mean, assert_rates
from torchsamp.distributions import (
    Bingham,
    VonMisesFisher,
    uniform_ball,
    uniform_ellipsoid,
    uniform_simplex,
    uniform_sphere,
)

SHAPES = [[[4.0, 1.5], [1.5, 1.0]], [[1.0, -2.0], [-2.0, 9.0]]]


@pytest.mark.parametrize("method", ["exponential", "spacings"])
@pytest.mark.parametrize("dim", [2, 5])
def test_simplex_margins_are_beta(method, dim, dtype):
    draws = uniform_simplex(dim, DRAWS, method=method, dtype=dtype)
    for count in range(1, dim):
        assert_cdf(draws[:, -count:].sum(-1), stats.beta(count, dim - count).cdf)


@pytest.mark.parametrize("dim", [2, 3, 20])
def test_sphere_and_ball_projections_are_beta(dim, dtype):
    axis = uniform_sphere(dim, dtype=dtype)
    for sampler, shape in [(uniform_sphere, (dim - 1) / 2), (uniform_ball, (dim + 1) / 2)]:
        assert_cdf(sampler(dim, DRAWS, dtype=dtype) @ axis, stats.beta(shape, shape, -1, 2).cdf)


def test_one_dimension(dtype):
    signs = uniform_sphere(1, DRAWS, dtype=dtype)
    assert (signs.abs() == 1).all()
    assert_rates(signs > 0, 0.5)
    assert_cdf(uniform_ball(1, DRAWS, dtype=dtype), stats.uniform(-1, 2).cdf)


@given(st.integers(1, 300), st.sampled_from(["exponential", "spacings"]))
def test_draws_lie_in_their_sets(dim, method):
    simplex = uniform_simplex(dim, 20, method=method)
    assert (simplex >= 0).all()
    assert_close(simplex.sum(-1), torch.ones(20))
    assert_close(uniform_sphere(dim, 20).norm(dim=-1), torch.ones(20))
    assert (uniform_ball(dim, 20).norm(dim=-1) <= 1 + 1e-6).all()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_normal_draws_of_exactly_zero_give_unit_vectors(dim, monkeypatch):
    laws = [VonMisesFisher(uniform_sphere(dim), 2.0), Bingham(torch.eye(dim))]
    monkeypatch.setattr(torch, "randn", lambda shape, **_: torch.zeros(shape))
    for draws in [uniform_sphere(dim, 4), *(law.sample(4) for law in laws)]:
        assert_close(draws.norm(dim=-1), torch.ones(4))


def test_ellipsoids_are_filled_evenly(dtype):
    loc, matrix = torch.tensor([1.0, -2.0], dtype=dtype), torch.tensor(SHAPES, dtype=dtype)
    offsets = uniform_ellipsoid(loc, matrix, DRAWS) - loc
    squares = torch.einsum("nbi,bij,nbj->nb", offsets, matrix.inverse(), offsets)
    assert squares.max() <= 1 + 1e-5
    assert_cdf(squares, stats.uniform.cdf)
    assert_mean(offsets[..., None] * offsets[..., None, :], matrix / 4)


def test_ellipsoid_gradients():
    def draw(loc, matrix):
        return uniform_ellipsoid(loc, matrix + matrix.mT, 2, generator=torch.manual_seed(1))

    inputs = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in ([1, 2], SHAPES)]
    assert torch.autograd.gradcheck(draw, inputs)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: uniform_sphere(0), "dim must be at least 1"),
        (lambda: uniform_ball(2.5), "dim must be an integer"),
        (lambda: uniform_simplex(3, method="sort"), "method must be one of"),
        (lambda: uniform_ellipsoid([0, 0], [[1, 2], [2, 1]]), "shape_matrix must be positive def"),
        (lambda: uniform_ellipsoid([0, 0, 0], SHAPES), "shape_matrix must have shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
