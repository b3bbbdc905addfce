"""Seats a restaurant's customers, given its tables' shares and who opens each table."""

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchsamp._core.random.chunks import chunk_limit
from torchsamp._core.random.noise import Generator, uniform, words

_CUSTOMERS_AT_ONCE = 1 << 17
_CELLS = 1 << 15
_EARLY_CUSTOMERS = 1 << 13
_LOOKUP_FROM = 1 << 18


def seat(
    shares: Tensor, openers: Tensor, num_customers: int, generator: Generator, bar: tqdm
) -> Tensor:
    """The table of each customer.

    ``shares[..., k]`` is the total share of tables 0 to k, and ``openers[..., k]`` is the customer
    who opens table k + 1.
    """
    labels, num_tables = openers.new_empty(*shares.shape[:-1], num_customers), shares.shape[-1]
    if labels.is_cpu and num_customers >= _LOOKUP_FROM and num_tables <= _CELLS // 4:
        rows = (each.view(-1, each.shape[-1]) for each in (labels, shares, openers))
        for row in zip(*rows, strict=True):  # rows are long, so the loop costs little
            _seat_by_lookup(row[0], row[1], row[2], generator)
            bar.update(num_customers)
    else:
        _seat_by_search(labels, shares, openers, generator, bar)
    # Seat each opener at the new table. A table that never opens writes 0 to customer 0, who sits
    # at table 0 anyway.
    is_open = openers < num_customers
    numbers = torch.arange(1, num_tables + 1, device=labels.device)
    return labels.scatter_(-1, openers * is_open, numbers * is_open)


def _seat_by_search(
    labels: Tensor, shares: Tensor, openers: Tensor, generator: Generator, bar: tqdm
) -> None:
    """Fill ``labels`` by inversion over the open tables, a cache-sized block at a time."""
    shape, num_customers = labels.shape[:-1], labels.shape[-1]
    max_width = chunk_limit(labels.device, _CUSTOMERS_AT_ONCE) // shape.numel()
    block_size, ones = max(shares.shape[-1], max_width), openers.new_ones(()).expand(openers.shape)
    for first in range(0, num_customers, block_size):
        width = min(block_size, num_customers - first)
        opened = openers.new_zeros(*shape, width + 1)
        opened.scatter_add_(-1, (openers - first).clamp_(0, width), ones)
        newest = opened.cumsum(-1)[..., :width]
        points = uniform(newest.shape, shares, generator).mul_(shares.gather(-1, newest))
        labels[..., first : first + width] = torch.searchsorted(shares, points)
        bar.update(points.numel())


def _seat_by_lookup(labels: Tensor, shares: Tensor, openers: Tensor, generator: Generator) -> None:
    """Fill one long row of ``labels`` with the law of `_seat_by_search`, several times faster.

    The first 15 bits of a uniform pick a cell of (0, 1). If that cell lies within the share of a
    table that opened early, the customer sits there. Only the other customers need the remaining
    bits and a search.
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
    offset, redraw = uniform((2, len(pending)), shares, generator)
    points = (cells[pending] + offset) / _CELLS
    # Redraw a point that falls beyond the open tables, so that it is uniform over their shares.
    labels[pending] = torch.searchsorted(
        shares, points.where(points <= open_share, redraw * open_share)
    )
