import pytest
import torch
from scipy import stats

from tests.helpers.laws import assert_pmf
from torchsamp.distributions import Multinomial, _multinomial


@pytest.mark.parametrize("count", [12, 13])
def test_halving_is_exact(count, monkeypatch):
    """Beside a count of 2^32 an error of one is invisible, so small counts are halved here."""
    monkeypatch.setattr(_multinomial, "_LARGEST_DIRECT_COUNT", 2.0)
    draws = Multinomial(count, torch.tensor([0.3, 0.7])).sample((20_000,))
    assert_pmf(draws[:, 0], stats.binom.pmf(range(count + 1), count, 0.3))
