import pytest
import torch
from scipy import stats

from tests.helpers.laws import assert_mean
from torchsamp._core.gamma import gamma


@pytest.mark.parametrize("concentration", [1.0, 40.0])
def test_moments_of_the_vectorised_draw(concentration, dtype):
    """A slip in the acceptance test moves the variance by percents, and the CDF hardly at all."""
    law = stats.gamma(concentration)
    draws = gamma(torch.tensor(concentration, dtype=dtype), (1_000_000,), None)
    scores = (draws - law.mean()) / law.std()
    assert_mean(scores, 0)
    assert_mean(scores.square(), 1)
