import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.helpers.laws import DRAWS, assert_cdf, assert_mean, assert_pmf
from torchsamp.processes import chinese_restaurant


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def seating_chance(labels, a, d):
    sizes, chance = [1], 1.0
    for seated, table in enumerate(labels, 1):
        if table > len(sizes):
            return 0.0
        if table == len(sizes):
            chance *= (a + len(sizes) * d) / (a + seated)
            sizes.append(1)
        else:
            chance *= (sizes[table] - d) / (a + seated)
            sizes[table] += 1
    return chance


@pytest.mark.parametrize(("a", "d"), [([0.3, 4.0], [0.0, 0.0]), ([-0.4, 2.0], [0.5, 0.9])])
def test_every_seating_of_five(a, d, dtype):
    labels = chinese_restaurant(5, torch.tensor(a, dtype=dtype), d, DRAWS)
    for i in range(2):
        chances = [seating_chance(rest, a[i], d[i]) for rest in np.ndindex(5, 5, 5, 5)]
        assert_pmf(labels[:, i] @ 5 ** torch.arange(4, -1, -1), chances)


@pytest.mark.parametrize(("a", "d"), [(1, 0), (50, 0), (0, 0.5), (5, 0.3)])
def test_expected_number_of_tables(a, d):
    expected = 1.0
    for seated in range(1, 300):
        expected += (a + d * expected) / (a + seated)
    assert_mean(chinese_restaurant(300, a, d, 2000).amax(-1) + 1, expected)


def test_a_large_batch_is_seated_in_stretches():
    labels = chinese_restaurant(400, torch.full((5000,), 3.0))
    assert_pmf((labels == 0).sum(-1) - 1, stats.betabinom(399, 1, 3).pmf(range(400)))


def test_a_million_customers(capsys):
    labels = chinese_restaurant(10**6, 5000.0, progress=True)
    chances = 5000 / (5000 + np.arange(10**6))
    assert abs(labels.max() + 1 - chances.sum()) < 5 * np.sqrt((chances * (1 - chances)).sum())
    # Customers are exchangeable, so those of the first tables are spread evenly.
    assert_cdf((labels < 300).nonzero()[300:] / 10**6, stats.uniform.cdf)
    assert "100%" in capsys.readouterr().err


def test_long_restaurants():
    size = 2**18 + 1
    labels = chinese_restaurant(size, 300.0, sample_shape=24)
    assert (labels.cummax(-1).values.diff() <= 1).all()
    sizes = torch.zeros(24, int(labels.max()) + 1).scatter_add_(1, labels, torch.ones(labels.shape))
    # Each table takes a Beta(1, a) share of the customers that earlier tables left.
    left = size - sizes.cumsum(-1) + sizes
    assert_cdf((sizes / left)[:, :300], stats.beta(1, 300).cdf)
    assert_mean((sizes == 1).sum(-1), 300 * size / (299 + size))  # Ewens's formula


@given(st.integers(1, 200), st.floats(-37, 37), st.sampled_from([0, 1e-30, 0.5, 0.999999]))
def test_tables_are_numbered_in_order_of_appearance(size, exponent, discount):
    labels = chinese_restaurant(size, 10**exponent, discount, 8)
    assert (labels[:, 0] == 0).all()
    assert (labels >= 0).all()
    assert (labels.cummax(-1).values.diff() <= 1).all()


def test_no_customers():
    assert chinese_restaurant(0, [1, 2], sample_shape=3).shape == (3, 2, 0)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ((-1, 1), "num_customers"),
        ((5, 0), "concentration"),
        ((5, -0.5, 0.5), "concentration"),
        ((5, 1, 1), "discount"),
    ],
)
def test_bad_arguments(arguments, name):
    with pytest.raises(ValueError, match=f"^{name}"):
        chinese_restaurant(*arguments)
