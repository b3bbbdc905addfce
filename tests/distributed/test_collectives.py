import torch

from tests.helpers.ranks import run_ranks
from torchsamp._core.collectives import all_gather_rows, gather_sizes, reduce_scatter_rows

LAYOUTS = [2, 2, 2], [3, 0, 1], [0, 0, 0]


def use_collectives(rank):
    for layout in LAYOUTS:
        sizes = gather_sizes(layout[rank], torch.device("cpu"), None)
        assert sizes == layout
        joined = torch.randn(sum(sizes), 3, dtype=torch.float64)
        own = joined.split(sizes)[rank].clone().requires_grad_()

        gathered = all_gather_rows(own, sizes, None)
        assert torch.equal(gathered, joined)
        # The ranks' factors add up to 6.
        loss = (rank + 1) * gathered.pow(3).sum()
        (slope,) = torch.autograd.grad(loss, own, create_graph=True)
        torch.testing.assert_close(slope, 18 * own**2)
        torch.testing.assert_close(torch.autograd.grad(slope.sum(), own)[0], 36 * own)

        torch.testing.assert_close(reduce_scatter_rows((rank + 1) * joined, sizes, None), 6 * own)
        ids = torch.arange(sum(sizes))
        assert torch.equal(all_gather_rows(ids.split(sizes)[rank], sizes, None), ids)


def test_rows_of_unequal_counts_have_the_right_values_and_derivatives():
    run_ranks(use_collectives, world_size=3)
