"""Seats a restaurant's customers, given its tables' shares and who opens each table."""

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchsamp._core.chunks import chunk_limit
from torchsamp._core.noise import Generator, uniform, words

_CUSTOMERS_AT_ONCE = 1 << 17
_CELLS = 1 << 15
_EARLY_CUSTOMERS = 1 << 13
_LOOKUP_FROM = 1 << 18


def seat(
    shares: Tensor, openers: Tensor, num_customers: int, generator: Generator, bar: tqdm
) -> Tensor:
    """Labels, where tables 0 to k hold ``shares[..., k]`` and ``openers[..., k]`` opens k + 1."""
    labels, num_tables = openers.new_empty(*shares.shape[:-1], num_customers), shares.shape[-1]
    if labels.is_cpu and num_customers >= _LOOKUP_FROM and num_tables <= _CELLS // 4:
        rows = (each.view(-1, each.shape[-1]) for each in (labels, shares, openers))
        for row in zip(*rows, strict=True):  # each is a whole chunk of work
            _look_up(row[0], row[1], row[2], generator)
            bar.update(num_customers)
    else:
        _search(labels, shares, openers, generator, bar)
    # Tables that never open write customer 0's label, which is 0 anyway.
    is_open = openers < num_customers
    numbers = torch.arange(1, num_tables + 1, device=labels.device)
    return labels.scatter_(-1, openers * is_open, numbers * is_open)


def _search(
    labels: Tensor, shares: Tensor, openers: Tensor, generator: Generator, bar: tqdm
) -> None:
    """Fill ``labels`` by inversion over the open tables, a cache-sized stretch at a time."""
    shape, num_customers = labels.shape[:-1], labels.shape[-1]
    room = chunk_limit(labels.device, _CUSTOMERS_AT_ONCE) // shape.numel()
    stretch, ones = max(shares.shape[-1], room), openers.new_ones(()).expand(openers.shape)
    for first in range(0, num_customers, stretch):
        width = min(stretch, num_customers - first)
        opened = openers.new_zeros(*shape, width + 1)
        opened.scatter_add_(-1, (openers - first).clamp_(0, width), ones)
        newest = opened.cumsum(-1)[..., :width]
        points = uniform(newest.shape, shares, generator).mul_(shares.gather(-1, newest))
        labels[..., first : first + width] = torch.searchsorted(shares, points)
        bar.update(points.numel())


def _look_up(labels: Tensor, shares: Tensor, openers: Tensor, generator: Generator) -> None:
    """Fill one long row of ``labels`` with the law of `_search`, several times faster.

    The first 15 bits of a uniform pick a cell of (0, 1), which settles the table if the cell lies
    within one that opened early. Only the other customers need the remaining bits and a search.
    """
    size, device = len(labels), labels.device
    edges = torch.arange(_CELLS + 1, dtype=shares.dtype, device=device) / _CELLS
    tables = torch.searchsorted(shares, edges)
    is_settled = (tables[:-1] == tables[1:]) & (tables[1:] <= (openers < _EARLY_CUSTOMERS).sum())
    guide = tables[:-1].where(is_settled, -1)

    bits = words((-(-size // 4),), device, generator)
    cells = bits.view(torch.int16)[:size].bitwise_and_(_CELLS - 1)
    torch.index_select(guide, 0, cells.int(), out=labels)
    labels[:_EARLY_CUSTOMERS] = -1

    pending = (labels < 0).nonzero()[:, 0]
    open_share = shares[torch.searchsorted(openers, pending, right=True)]
    within, again = uniform((2, len(pending)), shares, generator)
    points = (cells[pending] + within) / _CELLS
    # A point beyond the open tables is replaced by one among them, which leaves it uniform there.
    labels[pending] = torch.searchsorted(
        shares, points.where(points <= open_share, again * open_share)
    )
