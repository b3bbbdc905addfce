"""Each statistical helper accepts a right sampler and rejects a slightly wrong one."""

import pytest
import torch
from scipy import stats

from tests.helpers import laws

CHECKS = {
    "cdf": lambda x: laws.assert_cdf(x, stats.norm.cdf),
    "same law": lambda x: laws.assert_same_law(x, torch.randn(laws.DRAWS)),
    "mean": lambda x: laws.assert_mean(x, 0.0),
    "rates": lambda x: laws.assert_rates(x > 0, 0.5),
    "pmf": lambda x: laws.assert_pmf(x > 0, [0.5, 0.5]),
}


@pytest.mark.parametrize("check", CHECKS.values(), ids=CHECKS)
def test_detects_a_cdf_gap_of_two_percent_and_nan(check):
    draws = torch.randn(laws.DRAWS)
    check(draws)
    for wrong in (draws + 0.05, draws * torch.nan):
        with pytest.raises(AssertionError):
            check(wrong)


def test_one_impossible_event_fails():
    with pytest.raises(AssertionError):
        laws.assert_counts([1, 999], 1000, [0.0, 0.999])
