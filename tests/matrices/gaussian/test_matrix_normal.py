import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, assert_cdf, assert_mean
from torchsamp.matrices import MatrixNormal

LOC = np.arange(6.0).reshape(2, 3)
ROWS = np.array([[[2.0, 0.9], [0.9, 1.0]], [[1.0, -1.0], [-1.0, 4.0]]])
COLUMNS = np.array([[2.0, 0.9, -0.4], [0.9, 1.0, 0.1], [-0.4, 0.1, 3.0]])


def seeded():
    return torch.Generator().manual_seed(0)


def assert_law(draws, rows):
    offsets, covariance = (draws - torch.tensor(LOC)).flatten(1), np.kron(rows, COLUMNS)
    assert_mean(offsets[:, None] * offsets[..., None], covariance)
    assert_cdf(offsets.sum(1), stats.norm(0, covariance.sum() ** 0.5).cdf)


def test_law(dtype):
    loc, rows, columns = (torch.tensor(each, dtype=dtype) for each in (LOC, ROWS, COLUMNS))
    shared, generator = MatrixNormal(loc, rows[0], columns), seeded()
    assert_law(shared.sample((DRAWS,), generator=generator), ROWS[0])
    assert_law(torch.stack([shared.sample(generator=generator) for _ in range(2000)]), ROWS[0])
    batch = MatrixNormal(loc, rows, columns).sample((DRAWS,), generator=generator)
    assert_law(batch[:, 0], ROWS[0])
    assert_law(batch[:, 1], ROWS[1])


@pytest.mark.parametrize(("height", "size"), [(2, 1), (6, 6), (7, 6), (6, 7)])
def test_law_on_either_side_of_the_switches_to_large_and_wide_matrices(height, size):
    rows = np.diag(np.arange(height, 0.0, -1)) + 0.5
    columns = np.diag(np.arange(1.0, size + 1)) + 0.8
    law = MatrixNormal(np.zeros((height, size)), rows, columns)
    draws = law.sample((50, 100), generator=seeded())
    assert draws.is_contiguous()
    flat = draws.view(-1, height * size)
    assert_mean(flat[:, None] * flat[..., None], np.kron(rows, columns))


def test_density_and_summaries_match_the_kronecker_form():
    law = MatrixNormal(LOC, ROWS, COLUMNS)
    draws = law.sample((4,), generator=seeded())
    for member, rows in enumerate(ROWS):
        oracle = stats.multivariate_normal(LOC.ravel(), np.kron(rows, COLUMNS))
        expected = oracle.logpdf(draws[:, member].flatten(1).numpy())
        np.testing.assert_allclose(law.log_prob(draws)[:, member], expected)
        np.testing.assert_allclose(law.entropy()[member], oracle.entropy())
        np.testing.assert_allclose(law.variance[member].ravel(), oracle.cov.diagonal())


def test_semidefinite_covariance_has_draws_but_no_density():
    law = MatrixNormal(0 * LOC, np.ones((2, 2)), COLUMNS)
    draws = law.sample((DRAWS,), generator=seeded())
    assert_close(draws[:, 0], draws[:, 1])
    assert_cdf(draws[:, 0, 1], stats.norm.cdf)
    with pytest.raises(ValueError, match="row_covariance must be positive definite"):
        law.log_prob(draws[0])
    with pytest.raises(ValueError, match="row_covariance must be positive semidefinite"):
        MatrixNormal(LOC, [[1, 2], [2, 1]], COLUMNS)


@pytest.mark.parametrize("rows", [ROWS, ROWS[0]], ids=["batched", "shared"])
def test_gradients(rows):
    def draw_and_density(loc, left, right):
        law = MatrixNormal(loc, left @ left.mT, right @ right.mT)
        return law.rsample((2,), generator=seeded()), law.log_prob(-LOC)

    inputs = [torch.tensor(each, requires_grad=True) for each in (LOC, rows, COLUMNS)]
    assert torch.autograd.gradcheck(draw_and_density, inputs, fast_mode=True)
