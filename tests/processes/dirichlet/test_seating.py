import pytest
import torch
from tqdm import tqdm

from tests.helpers.laws import assert_pmf
from torchsamp.processes._dirichlet._seating import _LOOKUP_FROM, seat


@pytest.mark.parametrize("size", [_LOOKUP_FROM // 4, _LOOKUP_FROM], ids=["search", "look-up"])
def test_customers_choose_among_the_open_tables_by_share(size):
    """A large table that opens late is too rare in a real restaurant to show a bias."""
    late = size // 2
    shares = torch.tensor([0.1, 0.3, 0.5, 1.0], dtype=torch.float64)
    labels = seat(shares, torch.tensor([1, 2, late, size]), size, None, tqdm(disable=True))
    assert labels[[0, 1, 2, late]].tolist() == [0, 1, 2, 3]
    assert_pmf(labels[3:late], [0.2, 0.4, 0.4])
    assert_pmf(labels[late + 1 :], [0.1, 0.2, 0.2, 0.5])
