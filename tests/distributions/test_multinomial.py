import itertools
import math

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, assert_cdf, assert_pmf, assert_rates
from torchsamp.distributions import Multinomial


def test_joint_law_by_enumeration(dtype):
    totals, probs = [4, 2], [[0.125, 0.25, 0, 0.5, 0.125], [0.5, 0.125, 0.125, 0.25, 0]]
    draws = Multinomial(totals, torch.tensor(probs, dtype=dtype)).sample((DRAWS,))
    for k, (total, row) in enumerate(zip(totals, probs, strict=True)):
        outcomes = [x for x in itertools.product(range(5), repeat=5) if sum(x) == total]
        masses, digits = stats.multinomial(total, row).pmf(outcomes), 5 ** torch.arange(5)
        assert_rates((draws[:, k] @ digits)[:, None] == torch.tensor(outcomes) @ digits, masses)
        weights = torch.tensor(row, dtype=dtype)
        for law in (Multinomial(total, 3 * weights), Multinomial(total, logits=weights.log())):
            np.testing.assert_allclose(law.log_prob(outcomes).exp(), masses, rtol=1e-5)
            assert_close(law.variance, total * weights * (1 - weights))


@given(st.lists(st.integers(0, 2**53 - 1), max_size=3), st.integers(1, 40))
def test_rows_sum_to_their_counts(totals, size):
    totals = [0, 3, 10**9, 10**9 + 1, *totals]
    law = Multinomial(totals, torch.rand(size) + 1e-9)
    draws = law.sample()
    assert draws.dtype == torch.int64
    assert draws.sum(-1).tolist() == totals
    assert law.log_prob(draws).isfinite().all()


@pytest.mark.parametrize("total", [1e9 + 1, 2.0**52])
def test_huge_counts_in_float32(total):
    probs = torch.tensor([0.25, 20 / total, 0.75])
    draws, shares = (
        Multinomial(total, probs).sample((DRAWS,)),
        probs.double() / probs.double().sum(),
    )
    mean = total * shares[0].item()
    assert_cdf(draws[:, 0], stats.norm(mean, math.sqrt(0.75 * mean)).cdf)
    assert_pmf(draws[:, 0] % 8, [1 / 8] * 8)  # rounding would favour even counts
    assert_pmf(draws[:, 1], stats.poisson(20).pmf(range(70)))


@pytest.mark.parametrize("total", [3000, 10**9, 10**15])
def test_log_prob_does_not_cancel(total):
    first = total // 4 + math.isqrt(total)
    with mpmath.workdps(50):
        exact = mpmath.log(mpmath.binomial(total, first) * mpmath.mpf(3) ** (total - first))
        exact -= total * mpmath.log(4)
    log_prob = Multinomial(total, np.array([0.25, 0.75])).log_prob([first, total - first])
    assert log_prob.item() == pytest.approx(float(exact), abs=1e-7)


def test_log_prob_gradient():
    logits = torch.tensor([0.3, -900, -math.inf, 1, 0], dtype=torch.float64, requires_grad=True)
    counts = torch.tensor([2, 1, 0, 4, 0])
    Multinomial(7, logits=logits).log_prob(counts).backward()
    assert_close(logits.grad, counts - 7 * logits.softmax(0))


@pytest.mark.parametrize("total", [-1, 2.5, 2**53, 10**30])
def test_bad_counts(total):
    with pytest.raises(ValueError, match="total_count must be a whole number"):
        Multinomial(total, [0.5, 0.5])


def test_bad_weights_and_values():
    with pytest.raises(ValueError, match="probs must be positive"):
        Multinomial(3, [0, 0])
    with pytest.raises(ValueError, match="logits must be finite"):
        Multinomial(3, logits=[0, math.nan])
    with pytest.raises(ValueError, match="support"):
        Multinomial(10**9, [1, 1]).log_prob([10**9 - 1, 0])
