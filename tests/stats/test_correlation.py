import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

from torchsamp.stats import kendall, pearson, spearman

ORACLES = {pearson: stats.pearsonr, spearman: stats.spearmanr, kendall: stats.kendalltau}
every_statistic = pytest.mark.parametrize("statistic", ORACLES)


def by_scipy(statistic, x):
    columns = x.cpu().double().numpy().T
    return torch.tensor([[ORACLES[statistic](a, b)[0] for a in columns] for b in columns])


@every_statistic
@given(size=st.integers(3, 70), width=st.integers(1, 3), levels=st.sampled_from([2, 5, 10**6]))
def test_batches_with_ties_match_scipy(statistic, size, width, levels):
    x = torch.randint(levels, (2, size, width)).double()
    x[:, 0] = -1
    assert_close(statistic(x), torch.stack([by_scipy(statistic, member) for member in x]))


@every_statistic
def test_long_samples_with_signed_zeros_match_scipy(statistic, dtype, device):
    x = (20 * torch.randn(100_000, 2, dtype=dtype, device=device).cumsum(1)).round()
    assert_close(statistic(x).cpu(), by_scipy(statistic, x).to(dtype), rtol=2e-6, atol=0)


def test_kendall_of_a_million_rotated_ranks():
    size, shift = 1_000_000, 100_000
    ranks = torch.arange(size, dtype=torch.float64)
    tau = kendall(torch.stack([ranks, ranks.roll(shift)], 1))[0, 1]
    assert tau.item() == pytest.approx(1 - 2 * shift * (size - shift) / math.comb(size, 2))


@every_statistic
def test_offsets_scales_and_containers_change_nothing(statistic):
    x = torch.randint(50, (30, 3))
    expected = statistic(x.float())
    for same in (x + 2**55, x * 1e30, x * 1e-30, x + 1e6, x.tolist(), x.numpy().astype(np.uint16)):
        assert_close(statistic(same), expected)
    assert_close(statistic(x.half()), expected.half())
    with torch.device("meta"), torch.autocast("cpu"):
        assert_close(statistic(x), expected)
    assert statistic(x.expand(0, 30, 3)).shape == (0, 3, 3)


def test_pearson_gradient():
    assert torch.autograd.gradcheck(pearson, torch.randn(2, 6, 3).double().requires_grad_())


@every_statistic
@pytest.mark.parametrize(
    ("x", "message"),
    [([1, 2], "shape"), ([[1, 2]], "shape"), ([[1], [math.nan]], "NaN"), ([[4], [4]], "got 4")],
)
def test_bad_input(statistic, x, message):
    with pytest.raises(ValueError, match=message):
        statistic(x)


@pytest.mark.parametrize(
    "x",
    [
        [[1e9 + 0.4, 3], [1e9 + 0.1, 1], [1e9 + 0.2, 2]],
        [[4e-50, 3], [1e-50, 1], [2e-50, 2]],
        torch.tensor([[3e38, 3], [-3e38, 1], [1e38, 2]]),
        torch.tensor([[3 * 2**61, 3], [-(2**62), 1], [2, 2]]),
        np.array([[3 * 2**62, 3], [1, 1], [2**62, 2]], dtype=np.uint64),
    ],
)
def test_values_at_the_limits_of_their_dtype(x):
    expected = stats.pearsonr(*np.array(x if isinstance(x, list) else x.tolist(), float).T)[0]
    assert pearson(x)[0, 1].item() == pytest.approx(expected, rel=1e-5)
    assert kendall(x)[0, 1].item() == pytest.approx(1)
