import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers.laws import assert_pmf
from tests.helpers.orders import assert_sequences, sequence_law
from torchsamp._core.random import shuffles
from torchsamp.data import permutation


@pytest.mark.parametrize("size", [2, 3, 5])
def test_every_order_is_equally_likely(size, device):
    draws = permutation(size, 30_000, device=device).cpu()
    assert_sequences(draws, sequence_law([1] * size, size, False))


def test_rows_are_independent():
    first = permutation(3, (20_000, 2))[..., 0]
    assert_pmf(first[:, 0] * 3 + first[:, 1], [1 / 9] * 9)


@pytest.mark.parametrize("together", [1, 4])
def test_tied_keys_bring_no_bias(together, monkeypatch):
    words, two_bits_each = shuffles.words, 3 << 32 | 3
    monkeypatch.setattr(shuffles, "words", lambda *given: words(*given) & two_bits_each)
    draws = torch.cat([permutation(3, together) for _ in range(1000 // together)])
    assert_sequences(draws, sequence_law([1] * 3, 3, False))


def test_long_orders_are_shuffled_pile_by_pile(monkeypatch):
    monkeypatch.setattr(shuffles, "_CACHE_LENGTH", 2048)
    order = permutation(2**16)
    assert torch.equal(order.sort().values, torch.arange(2**16))
    # Both the coarse and the fine ranks of neighbours must be independent.
    for rank in (order // 2**13, order % 8):
        assert_pmf(rank[::2] * 8 + rank[1::2], [1 / 64] * 64)
    assert_pmf(order[: 2**12] // 2**13, [1 / 8] * 8)


@given(st.integers(0, 3000), st.lists(st.integers(0, 6), max_size=2))
def test_each_row_holds_every_item_once(size, shape):
    draws = permutation(size, shape)
    assert torch.equal(draws.sort().values, torch.arange(size).expand(*shape, size))
    assert draws.is_contiguous()


@pytest.mark.parametrize(("size", "error"), [(-1, ValueError), (2.0, TypeError), (True, TypeError)])
def test_bad_sizes(size, error):
    with pytest.raises(error, match="num_items"):
        permutation(size)
