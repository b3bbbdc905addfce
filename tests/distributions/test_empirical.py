import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, assert_pmf
from torchsamp.distributions import Empirical


def test_scalars_with_ties(dtype):
    law = Empirical(torch.tensor([3, 1, 3, 0], dtype=dtype))
    assert_pmf(law.sample((DRAWS,)), [0.25, 0.25, 0, 0.5])
    assert law.log_prob([3, 2, 0]).exp().tolist() == pytest.approx([0.5, 0, 0.25])
    assert law.cdf([-1, 0, 2.5, 3, math.inf]).tolist() == [0, 0.25, 0.5, 1, 1]
    assert law.icdf([0, 0.25, 0.26, 0.5, 1]).tolist() == [0, 0, 1, 1, 3]
    assert (law.mean, law.variance, law.mode) == (1.75, 1.6875, 3)
    assert law.entropy().item() == pytest.approx(1.5 * math.log(2))


@given(st.integers(1, 3000), st.sampled_from([torch.float32, torch.float64]))
def test_icdf_is_the_generalised_inverse(size, dtype):
    data = torch.randint(size, (size,)).to(dtype)
    law, levels = Empirical(data), torch.rand(50, dtype=torch.float64)
    assert torch.equal(law.icdf(law.cdf(data)), data)
    assert law.icdf(levels).tolist() == np.quantile(data, levels, method="inverted_cdf").tolist()


def test_rows_are_drawn_whole():
    law = Empirical([[0, 10], [1, 11], [0, 10]])
    draws = law.sample((DRAWS,))
    assert (draws[:, 1] == draws[:, 0] + 10).all()
    assert_pmf(draws[:, 0], [2 / 3, 1 / 3])
    assert_close(law.log_prob([[0, 10], [0, 11]]).exp(), torch.tensor([2 / 3, 0]))
    with pytest.raises(ValueError, match=r"need data of shape \(n,\), got \(3, 2\)"):
        law.icdf(0.5)


def test_quantiles_pass_gradients_to_the_data_repeatedly():
    data = torch.tensor([5.0, 1.0, 3.0], requires_grad=True)
    law = Empirical(data)
    for level in (0.1, 0.5):
        law.icdf(level).backward()
    assert data.grad.tolist() == [0, 1, 1]


@pytest.mark.parametrize("data", [[], 3.0, [[]]])
def test_no_data(data):
    with pytest.raises(ValueError, match="data must have shape"):
        Empirical(data)
