"""The Chinese restaurant process, drawn without a loop over customers."""

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchsamp._core.arguments.checks import (
    Shape,
    broadcast_batch,
    check_finite,
    check_int,
    check_shape,
    check_values,
)
from torchsamp._core.arguments.parameters import Device, TensorLike, as_parameters
from torchsamp._core.arguments.precision import no_autocast, widened
from torchsamp._core.random.chunks import draw_in_chunks
from torchsamp._core.random.noise import Generator, exponential
from torchsamp.processes._dirichlet._seating import seat
from torchsamp.processes._dirichlet._sticks import log_kept_fractions

_FIRST_TABLES = 16


@torch.no_grad()
def chinese_restaurant(
    num_customers: int,
    concentration: TensorLike,
    discount: TensorLike = 0.0,
    sample_shape: Shape = (),
    *,
    progress: bool = False,
    generator: Generator = None,
    device: Device = None,
) -> Tensor:
    r"""The table of each customer in a Dirichlet or Pitman-Yor restaurant.

    With i customers at K tables, the next customer chooses by

    .. math::

        P(\text{a given table of } m) = \frac{m - d}{a + i}, \qquad
        P(\text{a new table}) = \frac{a + K d}{a + i}.

    In order of appearance, the tables' long-run shares are stick-breaking weights: see
    `Pitman (1995) <https://doi.org/10.1007/BF01213386>`__, "Exchangeable and partially exchangeable
    random partitions". Given those, the waits for new tables are geometric and all other customers
    choose independently among the open ones. Only the weights of open tables matter, so nothing is
    truncated.

    Args:
        num_customers: The number of customers.
        concentration: a, which must be above ``-discount``; positive for a Dirichlet process.
        discount: d, at least 0 and below 1. It broadcasts with the concentration.
        sample_shape: How many restaurants to fill for each member of the batch.
        progress: Whether to show a progress bar.
        generator: The source of randomness; torch's global one if ``None``.
        device: Of the result; the arguments' if ``None``.

    Returns:
        int64 labels of shape ``sample_shape + batch_shape + (num_customers,)``. Tables are numbered
        from 0 in order of appearance.

    Example:
        >>> ts.processes.chinese_restaurant(4, [1e-12, 1e12])
        tensor([[0, 0, 0, 0],
                [0, 1, 2, 3]])
    """
    (a, d), placement = as_parameters(concentration=concentration, discount=discount, device=device)
    size, shape = check_int("num_customers", num_customers), check_shape(sample_shape)
    batch = broadcast_batch(concentration=a.shape, discount=d.shape)
    check_values("discount", d, (d >= 0) & (d < 1), "at least 0 and below 1")
    check_finite("concentration", a)
    check_values("concentration", a, a > -d, "above -discount (positive at discount 0)")
    total = (shape + batch).numel() * size
    if total == 0:
        return torch.empty(*shape, *batch, size, dtype=torch.int64, device=placement.device)
    # A table's share can be far below float32's resolution of the running total.
    a, discounts = widened(a), widened(d) if d.any() else None

    def draw(chunk: torch.Size, generator: Generator) -> Tensor:
        shares, openers = _open_tables(a, discounts, chunk + batch, size, generator)
        return seat(shares, openers, size, generator, bar)

    bar = tqdm(total=total, unit="customer", unit_scale=True, disable=not progress)
    with no_autocast(placement.device), bar:
        each, device = batch.numel() * size, placement.device
        return draw_in_chunks(draw, shape, each, device, generator, is_thread_safe=False)


def _open_tables(
    concentration: Tensor,
    discount: Tensor | None,
    shape: torch.Size,
    num_customers: int,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """For each k, the total share of tables 0 to k and the customer who opens table k + 1."""
    shares, openers, count = [], [], 0
    log_left = concentration.new_zeros(*shape, 1)
    opener = torch.zeros_like(log_left, dtype=torch.int64)
    while (opener[..., -1] < num_customers).any():  # every table takes a customer, so this ends
        breaks = range(count, min(max(_FIRST_TABLES, 2 * count), num_customers))
        log_kept = log_kept_fractions(concentration, discount, shape, breaks, generator)
        log_left = log_kept.cumsum_(-1).add_(log_left[..., -1:])
        shares.append(log_left.expm1().neg_())
        # The geometric number of customers who join open tables before the next table opens.
        joiners = exponential(log_left.shape, log_left, generator).div_(shares[-1].log().abs_())
        waits = joiners.clamp_(max=num_customers).long().add_(1)
        opener = waits.cumsum_(-1).add_(opener[..., -1:])
        openers.append(opener)
        count = breaks.stop
    return torch.cat(shares, -1), torch.cat(openers, -1)
