"""The multivariate normal and t, with their marginals and conditionals."""

import functools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as td
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, as_numpy, assert_cdf
from torchsamp.distributions import MultivariateNormal, MultivariateStudentT

LOC = np.array([[1.0, -2.0, 0.5], [0.0, 3.0, 1.0]])
MATRIX = np.array(
    [[[2, 0.9, -0.5], [0.9, 1, 0.1], [-0.5, 0.1, 3]], [[1, -0.7, 0], [-0.7, 4, 1], [0, 1, 0.5]]]
)
each_family = pytest.mark.parametrize(
    "family",
    [MultivariateNormal, functools.partial(MultivariateStudentT, 3.5)],
    ids=["normal", "t"],
)


def check_against_scipy(law, dfs):
    draws = law.sample((DRAWS,))
    for k, df in enumerate(dfs):
        for direction in np.array([[1, 0, 0], [1, -2, 0.5], [0, 1, 1]]):
            scale = np.sqrt(direction @ MATRIX[k] @ direction)
            assert_cdf(
                as_numpy(draws[:, k]) @ direction, stats.t(df, LOC[k] @ direction, scale).cdf
            )
        oracle = stats.multivariate_t(LOC[k], MATRIX[k], df)
        np.testing.assert_allclose(law.log_prob(draws[:9])[:, k], oracle.logpdf(draws[:9, k]), 1e-5)
        assert law.entropy()[k].item() == pytest.approx(oracle.entropy(), rel=1e-5)
        covariance = MATRIX[k] * stats.t(df).var()
        np.testing.assert_allclose(law.covariance_matrix[k], covariance, atol=1e-5)
        np.testing.assert_allclose(law.variance[k], covariance.diagonal(), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "convert"),
    [
        ("covariance_matrix", np.array),
        ("precision_matrix", np.linalg.inv),
        ("scale_tril", np.linalg.cholesky),
    ],
)
def test_normal(name, convert, dtype):
    law = MultivariateNormal(LOC.tolist(), **{name: torch.tensor(convert(MATRIX), dtype=dtype)})
    check_against_scipy(law, [math.inf] * 2)


@pytest.mark.parametrize("dfs", [[2.5, 60.0], [math.inf, 4.0]])
def test_t(dfs, dtype):
    law = MultivariateStudentT(torch.tensor(dfs, dtype=dtype), LOC.tolist(), MATRIX.tolist())
    check_against_scipy(law, dfs)


@each_family
def test_marginal_times_conditional_is_the_joint(family):
    law = family(LOC, MATRIX)
    x = law.sample((5,))
    for given_, free in [([2, 0], [1]), ([-2], [0, 2])]:
        first = law.marginal(given_).log_prob(x[..., given_])
        second = law.condition(given_, x[..., given_]).log_prob(x[..., free])
        assert_close(first + second, law.log_prob(x))
    assert_close(law.marginal([2, 0]).variance, law.variance[:, [2, 0]])


@each_family
def test_all_ones_gives_equal_coordinates_and_no_density(family, dtype):
    law = family([0, 0, 0], torch.ones(3, 3, dtype=dtype))
    draws = law.sample((100,))
    assert_close(draws, draws[:, :1].expand(-1, 3))
    assert law.marginal([1]).log_prob([0.5]).isfinite()
    known = law.condition([0, 2], [1.5, 1.5])
    assert_close(known.sample((4,)), torch.full((4, 1), 1.5, dtype=dtype))
    with pytest.raises(ValueError, match="values must be on the subspace"):
        law.condition([0, 2], [1.5, 2.0])
    with pytest.raises(ValueError, match=r"matrix must be positive definite.*singular"):
        law.log_prob(draws)
    with pytest.raises(ValueError, match="semidefinite, got an eigenvalue -1"):
        family([0, 0], [[1, 2], [2, 1]])


@each_family
def test_a_repeated_or_constant_coordinate_tells_nothing_new(family, dtype):
    loc, matrix = torch.tensor(LOC[0], dtype=dtype), torch.tensor(MATRIX[0], dtype=dtype)
    copy = torch.tensor([[1, 0, 0], [0, 1, 0], [0, 0, 1], [2, 0, 0], [0, 0, 0]], dtype=dtype)
    singular = family(copy @ loc, copy @ matrix @ copy.T).condition([0, 3, 4], [3.0, 6.0, 0.0])
    expected = family(loc, matrix).condition(0, 3.0)
    assert_close(singular.log_prob([0.5, 1.0]), expected.log_prob([0.5, 1.0]))


@given(st.integers(2, 10), st.integers(1, 12), st.integers(1, 9))
def test_float32_conditionals_at_any_rank_and_scaling(size, rank, count):
    count = min(count, size - 1)
    scale = 10 ** (6 * torch.rand(size, dtype=torch.float64) - 3)
    factor = torch.randn(size, rank, dtype=torch.float64)
    x = factor @ torch.randn(rank, dtype=torch.float64)
    gain = factor[count:] @ np.linalg.pinv(factor[:count])
    residual = factor[count:] - gain @ factor[:count]
    scaled = scale[:, None] * factor
    law = MultivariateNormal(torch.zeros(size), (scaled @ scaled.T).float())
    result, unit = law.condition(range(count), (scale * x)[:count]), scale[count:]
    assert_close(result.mean / unit, gain @ x[:count], atol=1e-2, rtol=1e-2)
    assert_close(
        result.covariance_matrix / unit.outer(unit), residual @ residual.T, atol=1e-2, rtol=1e-2
    )


def test_conditioning_a_smooth_kernel(dtype):
    grid = torch.linspace(0, 1, 50, dtype=dtype)
    law = MultivariateNormal(0 * grid, (-((grid - grid[:, None]) ** 2) / 2).exp())
    curve = grid.sin()
    posterior = law.condition(range(0, 50, 2), curve[::2])
    assert (posterior.sample((100,)) - curve[1::2]).abs().max() < 0.01
    MultivariateNormal(posterior.mean, posterior.covariance_matrix)  # accepted as semidefinite


@each_family
@pytest.mark.parametrize("rank", [3, 6])
def test_gradients_through_conditioning(family, rank):
    def summaries(loc, factor, values):
        law = family(loc, factor @ factor.T)
        result = law.condition([1, 3], values)
        return result.mean, result.covariance_matrix, law.marginal([2, 0]).log_prob(values)

    inputs = [torch.randn(shape).double().requires_grad_() for shape in [(4,), (4, rank), (2,)]]
    assert torch.autograd.gradcheck(summaries, inputs, fast_mode=True)


def test_kl_divergence():
    p, q = zip(torch.tensor(LOC), torch.tensor(MATRIX), strict=True)
    ours, theirs = MultivariateNormal, td.MultivariateNormal
    for left, right in [(ours, ours), (ours, theirs), (theirs, ours)]:
        assert_close(
            td.kl_divergence(left(*p), right(*q)), td.kl_divergence(theirs(*p), theirs(*q))
        )
    low_rank = td.LowRankMultivariateNormal(q[0], q[1][:, :1], q[1].diagonal())
    assert_close(td.kl_divergence(ours(*p), low_rank), td.kl_divergence(theirs(*p), low_rank))
    singular = ours(LOC[0], np.ones((3, 3)))
    for pair in [(singular, theirs(*q)), (theirs(*q), singular), (low_rank, singular)]:
        with pytest.raises(ValueError, match=r"covariance_matrix.*singular"):
            td.kl_divergence(*pair)


@pytest.mark.parametrize(
    ("indices", "values", "message"),
    [
        ([3], [0], "from -3 to 2"),
        ([0, -3], [0, 0], "distinct"),
        ([0.5], [0], "integers"),
        ([True, False, True], [0, 0], "integers"),
        ([], [], "non-empty"),
        ([0, 1, 2], [0, 0, 0], "leave one"),
        ([0], [0, 0], "values must have shape"),
        ([0], [math.nan], "values must be finite"),
    ],
)
def test_bad_conditions(indices, values, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MultivariateNormal(LOC, MATRIX).condition(indices, values)
