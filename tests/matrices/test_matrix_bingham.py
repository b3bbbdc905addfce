import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

from tests.helpers.laws import assert_cdf, assert_mean, assert_rates, assert_same_law
from torchsamp.distributions import Bingham
from torchsamp.matrices import MatrixBingham, stiefel

MATRIX = np.array([[2.0, 1.0, -0.5], [1.0, 0.0, 0.7], [-0.5, 0.7, -1.0]])


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def diagonal(*values, dtype=torch.float32):
    return torch.tensor(values, dtype=dtype).diag()


def test_two_by_two_moment_in_a_batch(dtype):
    law = MatrixBingham(diagonal(3, 0, dtype=dtype), [[2, 0], [0, 2], [1, 1]])
    assert_mean(law.sample(10_000, num_sweeps=2)[..., 0, 0] ** 2, [0.9050, 0.0950, 0.5])


@pytest.mark.parametrize("weights", [[1.0, -0.5, 0.3], [0.4, 1.2], [-1.0]], ids=str)
def test_against_importance_weighted_haar_draws(weights):
    k = len(weights)
    haar = np.linalg.qr(np.random.default_rng(0).standard_normal((200_000, 3, 3)))[0][..., :k]
    density = np.exp(((MATRIX @ haar) * haar).sum(1) @ weights)
    expected = np.einsum("s,sik,sjk->ijk", density / density.sum(), haar, haar)
    q = MatrixBingham(MATRIX, weights).sample(4000)
    assert_mean(q[:, :, None] * q[:, None], expected)


def test_one_column_is_the_vector_bingham():
    matrix = diagonal(1000, 998, 990, 0, -5)
    chains = MatrixBingham(matrix, [1.0]).sample(5000)[..., 0]
    exact = Bingham(matrix).sample(5000)
    for axis in range(5):
        assert_same_law(chains[:, axis], exact[:, axis])


@pytest.mark.parametrize("scale", [1e3, 1e8])
def test_concentrated_draws_have_the_laplace_spread_and_every_sign(scale):
    q = MatrixBingham(diagonal(3, 1, 0) * scale, [2.0, 1.0, -1.0]).sample(5000)
    for (i, j), gaps in {(0, 1): 2 * 1, (0, 2): 3 * 3, (1, 2): 1 * 2}.items():
        assert_cdf(q[:, i, j] * (2 * gaps * scale) ** 0.5, stats.norm.cdf)
    patterns = ((q.diagonal(0, 1, 2) > 0) * torch.tensor([1, 2, 4])).sum(1)
    assert_rates(patterns[:, None] == torch.arange(8), 1 / 8)


def test_a_free_column_mixes_beside_a_pinned_one():
    q = MatrixBingham(diagonal(1, 1, 0), [1e6, 0.0]).sample(5000)
    assert_mean(q**2, [[0.5, 0.25], [0.5, 0.25], [1 / 2e6, 0.5]])


def test_no_concentration_gives_haar_draws():
    q = MatrixBingham(torch.zeros(5, 5), [1.0, 2.0]).sample(4000)
    assert_mean(torch.cat([q, q**2 - 1 / 5, q**4 - 3 / 35], 1), 0)


@settings(max_examples=15, deadline=None)
@given(st.lists(st.floats(-5, 5), min_size=1, max_size=4), st.integers(0, 3))
def test_the_mode_beats_other_frames_and_draws_are_orthonormal(weights, extra):
    n, k = len(weights) + extra, len(weights)
    noise = torch.randn(2, n, n)
    law = MatrixBingham(noise + noise.mT, weights)
    draws = law.sample(20, num_sweeps=1)
    others = law.unnormalized_log_prob(torch.cat([draws, stiefel(n, k, (200, 2))]))
    assert (others <= law.unnormalized_log_prob(law.mode) + 1e-3).all()
    assert (draws.mT @ draws - torch.eye(k)).abs().max() < 3e-6


def test_density_and_its_gradient():
    q = stiefel(3, 2, dtype=torch.float64)
    weights = torch.tensor([2.0, -1.0], dtype=torch.float64, requires_grad=True)
    value = MatrixBingham(MATRIX, weights).unnormalized_log_prob(q)
    inner = q.T @ torch.tensor(MATRIX) @ q
    assert_close(value, (weights.diag() @ inner).trace())
    assert_close(torch.autograd.grad(value, weights)[0], inner.diagonal())
    assert not MatrixBingham(MATRIX, weights).sample(num_sweeps=1).requires_grad


def test_overflowing_concentration_gives_the_mode():
    law = MatrixBingham(diagonal(1e30, 0, -1e30), [1e30, 0.0, -1e30])
    assert_close(law.sample(num_sweeps=2).abs(), law.mode.abs())


def test_batch_members_stay_in_place_across_chunks():
    law = MatrixBingham(diagonal(1e4, 0), [[1, 0], [0, 1], [0, 1]])
    assert (law.sample(25_000, num_sweeps=1).abs() - law.mode.abs()).abs().max() < 0.1


def test_progress(capsys):
    MatrixBingham(MATRIX, [1.0]).sample(num_sweeps=3, progress=True)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MatrixBingham(MATRIX, [1.0] * 4), "weights must have at most n = 3"),
        (lambda: MatrixBingham(np.triu(MATRIX), [1.0]), "matrix must be symmetric"),
        (
            lambda: MatrixBingham(MATRIX, [1.0]).sample(num_sweeps=0),
            "num_sweeps must be at least 1",
        ),
        (lambda: MatrixBingham(MATRIX, [1.0]).unnormalized_log_prob(np.eye(3)), "event shape"),
        (lambda: MatrixBingham(MATRIX, [1.0]).unnormalized_log_prob(np.ones((3, 1))), "value' v"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
