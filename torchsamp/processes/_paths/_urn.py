"""Polya urns, drawn without a loop over the draws."""

import math

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchsamp._core.arguments.checks import (
    Shape,
    broadcast_batch,
    check_int,
    check_non_negative,
    check_shape,
    check_vector,
    check_weights,
)
from torchsamp._core.arguments.parameters import Device, TensorLike, as_parameters
from torchsamp._core.arguments.precision import no_autocast, widened
from torchsamp._core.random.chunks import draw_in_chunks
from torchsamp._core.random.noise import Generator, exponential


@torch.no_grad()
def polya_urn(
    counts: TensorLike,
    num_draws: int,
    sample_shape: Shape = (),
    *,
    power: TensorLike = 1.0,
    reinforcement: TensorLike = 1.0,
    progress: bool = False,
    generator: Generator = None,
    dtype: torch.dtype | None = None,
    device: Device = None,
) -> Tensor:
    r"""The contents of an urn that gains balls of each colour drawn from it.

    .. math:: P(\text{colour } i) \propto \text{count}_i^{\text{power}}

    At power 1 the shares tend to a Dirichlet(counts / reinforcement) draw, below 1 they even out,
    and above 1 one colour takes all but finitely many draws. Each colour gets a clock that rings at
    the rate above, and the draws are the rings in order. This is Rubin's exact embedding, from
    Davis (1990), "Reinforced random walk".

    Args:
        counts: The non-negative amounts at the start, of shape (..., colours). They need not be
            whole. A colour with none is never drawn.
        num_draws: The number of draws.
        sample_shape: How many urns to run for each member of the batch.
        power: Non-negative; it broadcasts with the batch.
        reinforcement: The non-negative amount that a draw adds; it broadcasts with the batch.
        progress: Whether to show a progress bar.
        generator: The source of randomness; torch's global one if ``None``.
        dtype: Of the result; the arguments' if ``None``.
        device: Of the result; the arguments' if ``None``.

    Returns:
        The counts from the start on: ``sample_shape + batch_shape + (num_draws + 1, colours)``.

    Example:
        >>> ts.processes.polya_urn([2, 0], 2)
        tensor([[2., 0.],
                [3., 0.],
                [4., 0.]])
    """
    (initial, exponent, gain), placement = as_parameters(
        counts=counts, power=power, reinforcement=reinforcement, dtype=dtype, device=device
    )
    colours, length = check_vector("counts", initial), check_int("num_draws", num_draws)
    check_weights("counts", initial)
    check_non_negative("power", exponent)
    check_non_negative("reinforcement", gain)
    shape = check_shape(sample_shape)
    batch = broadcast_batch(
        counts=initial.shape[:-1], power=exponent.shape, reinforcement=gain.shape
    )
    gain = gain[..., None, None]
    # Late rings are too close together for float32 to order.
    first = widened(initial)[..., None]
    amounts = first + gain * torch.arange(length, dtype=first.dtype, device=placement.device)
    # Scale by the largest count, so that a wait overflows only for a colour too rare to be drawn.
    waits = (amounts / first.amax(-2, keepdim=True)).pow(-exponent[..., None, None])
    waits = waits.where(first > 0, math.inf)

    def draw(chunk: torch.Size, generator: Generator) -> Tensor:
        rings = exponential((*chunk, *batch, colours, length), waits, generator)
        rings = rings.mul_(waits).cumsum_(-1).flatten(-2)
        drawn = rings.topk(length, largest=False).indices // max(1, length)
        tally = initial.new_zeros(*chunk, *batch, length + 1, colours)
        tally[..., 1:, :].scatter_(-1, drawn[..., None], 1)
        bar.update(chunk.numel())
        return tally.cumsum_(-2).mul_(gain).add_(initial[..., None, :]).to(placement.dtype)

    bar = tqdm(total=shape.numel(), unit="sample", disable=not progress)
    with no_autocast(placement.device), bar:
        each = batch.numel() * colours * length
        return draw_in_chunks(draw, shape, each, placement.device, generator)
