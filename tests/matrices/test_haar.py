import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, assert_cdf, assert_mean, assert_rates, assert_same_law
from torchsamp.matrices import _frames, _haar, orthogonal, special_orthogonal, stiefel, unitary

ROUTES = [_frames.by_qr, _frames.by_reflections, _frames.by_panels, _frames.across_batch]


@pytest.fixture(params=ROUTES, ids=lambda route: route.__name__)
def route(request, monkeypatch):
    """Makes the public functions take one route at every size."""
    torch.manual_seed(0)
    monkeypatch.setattr(_haar, "_fastest_route", lambda *_: request.param)
    return request.param


def assert_orthonormal(q, roundings=25):
    error = (q.mH @ q - torch.eye(q.shape[-1])).abs()
    assert (error <= roundings * torch.finfo(q.dtype).eps).all(), error.max()


def coordinate_cdf(n):
    """Of one coordinate of a uniform unit vector."""
    return stats.beta((n - 1) / 2, (n - 1) / 2, loc=-1, scale=2).cdf


def trace(q):
    return q.diagonal(0, -2, -1).sum(-1)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_corner_and_determinant_are_positive_half_the_time(route, n):
    q = orthogonal(n, 10_000)
    assert_rates(torch.stack([q[:, 0, 0] > 0, q[:, -1, -1] > 0, torch.det(q) > 0], 1), 0.5)


def test_fixed_rotations_leave_the_law_alone(route, dtype):
    left, right = (torch.tensor(stats.ortho_group.rvs(n, random_state=1)) for n in (5, 3))
    q = stiefel(5, 3, DRAWS // 2, dtype=dtype).double()
    for values in (q[:, 0, 0], q[:, 4, 2], q[:, 0, 2], (left @ q @ right)[:, 1, 1]):
        assert_cdf(values, coordinate_cdf(5))


def test_orthogonal_trace_moments(route):
    """The first moments are a standard normal's (Diaconis and Shahshahani, 1994)."""
    q = orthogonal(4, 30_000)
    t = trace(q)
    assert_mean(torch.stack([t, t**2, t**3, t**4, trace(q @ q)], 1), [0, 1, 0, 3, 1])


def test_rotation_angle(route, dtype):
    q = special_orthogonal(3, DRAWS // 2, dtype=dtype)
    assert_cdf(((trace(q) - 1) / 2).clamp(-1, 1).acos(), lambda t: (t - np.sin(t)) / math.pi)


def test_unitary_eigenvalue_angles_are_uniform_and_repel(route, dtype):
    angles = torch.linalg.eigvals(unitary(2, 20_000, dtype=dtype)).angle()
    assert_cdf(
        angles.gather(1, torch.randint(2, (20_000, 1))), stats.uniform(-np.pi, 2 * np.pi).cdf
    )
    gap = (angles[:, 0] - angles[:, 1]).cos().acos()
    assert_cdf(gap, lambda t: (t - np.sin(t)) / math.pi)


def test_unitary_trace_moments(route):
    u = unitary(4, 15_000)
    t, squared = trace(u), trace(u @ u)
    moments = [t.real, t.imag, (t * t).real, t.abs() ** 2, t.abs() ** 4, squared.abs() ** 2]
    assert_mean(torch.stack(moments, 1), [0, 0, 0, 1, 2, 2])


def test_law_across_several_panels(route):
    q = orthogonal(35, 2000)
    assert_mean(torch.cat([q, q**2 - 1 / 35], 1), 0)
    assert_mean(torch.stack([trace(q) ** 2, trace(q @ q), torch.det(q)], 1), [1, 1, 0])
    assert_mean(trace(unitary(19, 2000)).abs() ** 2, 1)


@pytest.mark.parametrize("method", ["auto", "qr"])
def test_agrees_with_scipy(method):
    torch.manual_seed(0)
    reference = torch.tensor(stats.ortho_group.rvs(6, 10_000, random_state=0))
    assert_same_law(trace(orthogonal(6, 10_000, method=method)), trace(reference))


@pytest.mark.parametrize("n", [1, 2, 5, 16, 17, 70])
def test_orthonormal_with_the_right_determinant(route, n, dtype):
    rotations = special_orthogonal(n, (4, 5), dtype=dtype)
    assert (torch.det(rotations) > 0).all()
    for q in (rotations, unitary(n, 3, dtype=dtype), stiefel(n + 3, n, 3, dtype=dtype)):
        assert_orthonormal(q)


@pytest.mark.parametrize("fill", [0.0, 1.0, 1e-10])
def test_zero_and_dependent_noise_stays_orthonormal(route, fill, monkeypatch):
    def noise(shape, *_):
        values = torch.full(shape, fill)
        if route is _frames.by_qr:
            # Dependent columns would leave LAPACK only its own rounding errors to normalise, which
            # underflow on some CPUs. This singular matrix leaves it nothing to round.
            (torch.view_as_complex(values) if len(shape) == 4 else values).triu_(1)
        return values

    monkeypatch.setattr(_frames, "normal", noise)
    for draw in (orthogonal, special_orthogonal, partial(stiefel, 30), unitary):
        assert_orthonormal(draw(20, 2), 50)
    assert (torch.det(special_orthogonal(20, 2)) > 0).all()


def test_every_member_of_a_million_is_orthogonal():
    torch.manual_seed(0)
    assert_orthonormal(orthogonal(3, 1_000_000), 10)


@pytest.mark.parametrize("route", [_frames.by_reflections, _frames.by_panels])
@pytest.mark.parametrize(("n", "k"), [(1_000_000, 2), (300_000, 40)])
def test_long_columns_are_orthonormal(n, k, route, monkeypatch):
    monkeypatch.setattr(_haar, "_fastest_route", lambda *_: route)
    q = stiefel(n, k).double()
    assert_close(q.T @ q, torch.eye(k).double(), rtol=0, atol=2e-6)


def test_reduced_matmul_precision_changes_nothing():
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("medium")
    try:
        q = orthogonal(128, 16)
    finally:
        torch.set_float32_matmul_precision(before)
    assert_orthonormal(q)


@settings(max_examples=40, deadline=None)
@given(st.integers(1, 40), st.integers(0, 9), st.sampled_from([(), (0, 2), (7,), (3, 200)]))
def test_any_size_is_orthonormal_and_contiguous(k, extra, shape):
    q = stiefel(k + extra, k, shape)
    assert q.shape == (*shape, k + extra, k)
    assert q.is_contiguous()
    assert_orthonormal(q)


def test_every_route_keeps_to_its_generator_and_device(route):
    def draw():
        return special_orthogonal(20, 3, generator=torch.Generator().manual_seed(1), device="cpu")

    state, expected = torch.get_rng_state(), draw()
    with torch.device("meta"), torch.autocast("cpu", torch.bfloat16):
        actual = draw()
    assert_close(actual, expected, rtol=0, atol=0)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        (None, torch.complex64),
        (torch.bfloat16, torch.complex64),
        (torch.float32, torch.complex64),
        (torch.float64, torch.complex128),
        (torch.complex128, torch.complex128),
    ],
)
def test_unitary_dtype(asked, expected):
    assert unitary(2, dtype=asked).dtype == expected


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (partial(orthogonal, 0), ValueError, "n must be at least 1, got 0"),
        (partial(special_orthogonal, 2.5), TypeError, "n must be an integer"),
        (partial(stiefel, 3, 4), ValueError, "k must be from 1 to 3, got 4"),
        (partial(orthogonal, 3, method="svd"), ValueError, "method must be one of"),
        (partial(orthogonal, 3, dtype=torch.complex64), TypeError, "dtype must be a floating"),
        (partial(unitary, 3, dtype=torch.int64), TypeError, "dtype must be a complex or"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()
