import math

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, as_numpy, assert_cdf, assert_mean
from torchsamp.distributions import Bingham
from torchsamp.distributions._spheres._bingham_draw import draw_bingham

MATRICES = [
    [[2.0, 3.0, -1.0], [3.0, -4.0, 0.5], [-1.0, 0.5, 1.0]],
    [[-9.0, 1.0, 4.0], [1.0, 6.0, -2.0], [4.0, -2.0, 5.0]],
]


def outer(points):
    return points[..., None] * points[..., None, :]


def by_cubature(matrix):
    """The log normaliser, second moments and entropy in three dimensions."""
    points, weights = integrate.lebedev_rule(89)
    exponents = np.einsum("in,ij,jn->n", points, matrix, points)
    masses = weights * np.exp(exponents)
    log_total, masses = np.log(masses.sum()), masses / masses.sum()
    return log_total, (points * masses) @ points.T, log_total - masses @ exponents


def test_one_favoured_axis(dtype):
    law = Bingham(torch.tensor([5.0, 0, 0], dtype=dtype).diag())
    first = law.sample(DRAWS)[:, 0]
    assert law.variance[0].item() == pytest.approx(0.7643, abs=5e-5)
    assert law.mode.abs().tolist() == [1, 0, 0]
    assert_mean(first.square(), 0.7643)
    assert_cdf(first, lambda x: (1 + special.erfi(5**0.5 * x) / special.erfi(5**0.5)) / 2)


def test_a_batch_matches_cubature(dtype):
    law = Bingham(torch.tensor(MATRICES, dtype=dtype))
    log_totals, moments, entropies = (
        torch.tensor(np.array(each), dtype=dtype)
        for each in zip(*map(by_cubature, MATRICES), strict=True)
    )
    draws = law.sample(DRAWS)
    assert_mean(outer(draws), moments)
    assert_mean(draws, law.mean)
    assert_close(law.covariance_matrix, moments)
    assert_close(law.entropy(), entropies)
    assert_close(law.log_prob(draws[0]), (outer(draws[0]) * law.matrix).sum((1, 2)) - log_totals)


def test_few_draws_at_a_time_have_the_same_law():
    law = Bingham(MATRICES[0])
    draws = torch.cat([law.sample(300) for _ in range(240)])
    assert_mean(outer(draws), by_cubature(MATRICES[0])[1])


def test_a_different_matrix_for_every_draw(dtype):
    rotations = torch.linalg.qr(torch.randn(20_000, 3, 3, dtype=dtype)).Q
    draws = draw_bingham(rotations @ torch.tensor(MATRICES[1], dtype=dtype) @ rotations.mT, None)
    assert_mean(outer((draws[:, None] @ rotations)[:, 0]), by_cubature(MATRICES[1])[1])


@pytest.mark.parametrize(("dim", "rank"), [(2, 1), (3, 1), (3, 2), (50, 1), (50, 25), (300, 1)])
def test_two_eigenvalues_give_kummers_function(dim, rank, dtype):
    gaps = [0, 1e-6, 3, dim / 2, dim, 1e4, 1e12]
    diagonals = -torch.tensor(gaps, dtype=dtype)[:, None] * (torch.arange(dim) >= rank)
    law = Bingham(diagonals.diag_embed())
    a, b = (dim - rank) / 2, dim / 2
    log_area = math.log(2 * math.pi**b) - math.lgamma(b)
    log_totals = [float(mpmath.log(mpmath.hyp1f1(a, b, -gap))) + log_area for gap in gaps]
    last = [float(mpmath.hyp1f1(a + 1, b + 1, -g) / mpmath.hyp1f1(a, b, -g)) / dim for g in gaps]
    tolerance = 1e-5 if dtype == torch.float32 else 1e-11
    np.testing.assert_allclose(-law.log_prob(torch.eye(dim)[0]), log_totals, tolerance, tolerance)
    np.testing.assert_allclose(law.variance[:, -1], last, tolerance)
    assert_mean(as_numpy(law.sample(200)[..., rank:].square().mean(-1)) / last, 1)


@pytest.mark.parametrize(
    "matrix", [MATRICES, np.diag([5.0, 0, 0]), np.zeros((3, 3))], ids=["distinct", "axial", "zero"]
)
def test_gradients(matrix):
    def evaluate(matrix):
        law = Bingham(matrix, validate_args=False)
        return law.log_prob([0.6, 0, 0.8]), law.covariance_matrix, law.entropy()

    matrix = torch.tensor(matrix, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(evaluate, matrix)
    assert torch.autograd.gradgradcheck(lambda matrix: evaluate(matrix)[0], matrix)


@given(st.integers(1, 30), st.floats(-8, 15))
def test_any_matrix_gives_unit_vectors_and_moments_of_trace_one(dim, log_scale):
    noise = torch.randn(dim, dim) * 10**log_scale
    law = Bingham(noise + noise.T)
    assert_close(law.sample(10).norm(dim=-1), torch.ones(10))
    assert law.variance.sum().item() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("matrix", "message"), [([[0, 1], [2, 0]], "be symmetric"), ([1, 2], "have shape")]
)
def test_bad_matrix(matrix, message):
    with pytest.raises(ValueError, match=f"matrix must {message}"):
        Bingham(matrix)
