import torch

from tests.helpers.ranks import run_ranks
from torchsamp._core.ranks.collectives import all_gather_rows, exchange_rows

LAYOUTS = [2, 2, 2], [3, 0, 1], [0, 0, 0]


def use_collectives(rank):
    for sizes in LAYOUTS:
        joined = torch.randn(sum(sizes), 3, dtype=torch.float64)
        own = joined.split(sizes)[rank].clone().requires_grad_()

        gathered = all_gather_rows(own, sizes, None)
        assert torch.equal(gathered, joined)
        # The ranks' factors add up to 6.
        loss = (rank + 1) * gathered.pow(3).sum()
        (slope,) = torch.autograd.grad(loss, own, create_graph=True)
        torch.testing.assert_close(slope, 18 * own**2)
        torch.testing.assert_close(torch.autograd.grad(slope.sum(), own)[0], 36 * own)

        parts = exchange_rows((rank + 1) * joined, sizes, None)
        torch.testing.assert_close(parts, torch.stack([own, 2 * own, 3 * own]))
        ids = torch.arange(sum(sizes))
        assert torch.equal(all_gather_rows(ids.split(sizes)[rank], sizes, None), ids)


def test_rows_of_unequal_counts_have_the_right_values_and_derivatives():
    run_ranks(use_collectives, world_size=3)
