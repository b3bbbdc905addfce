"""Graphs with given degrees, and degree sequences to give them."""

import math

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import (
    Shape,
    check_cost,
    check_flag,
    check_int,
    check_non_negative,
    check_shape,
    check_values,
)
from torchsamp._core.arguments.parameters import Device, TensorLike, as_parameters
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.random.discrete import categorical
from torchsamp._core.random.noise import Generator
from torchsamp._core.random.shuffles import permutations, shuffled
from torchsamp.graphs._edges import Edges, as_counts, assemble, check_copies
from torchsamp.graphs._graph import MAX_EDGES, Graph

_MAX_EXPONENT = 1e30  # a larger one gives the same law, but its log weights could overflow


def configuration_model(
    degrees: TensorLike,
    sample_shape: Shape = (),
    *,
    erased: bool = False,
    max_edges: float = MAX_EDGES,
    generator: Generator = None,
    device: Device = None,
) -> Graph:
    """Multigraphs with exactly the given degrees.

    Node i gets ``degrees[i]`` half-edges, and all ways of pairing the half-edges are equally
    likely. Loops, which add 2 to a degree, and repeated edges can occur. See
    `Bollobas (1980) <https://doi.org/10.1016/S0195-6698(80)80030-8>`__, "A probabilistic proof of
    an asymptotic formula for the number of labelled regular graphs".

    Args:
        degrees: Whole numbers of shape ``(..., n)``, with an even sum for each graph.
        sample_shape: The shape of independent draws.
        erased: Drop loops and merge repeated edges. The graph is then simple, but some degrees
            fall short, and it is not uniform among simple graphs.
        max_edges: The largest number of edges, over all graphs, to allocate for.
        generator: The source of randomness.
        device: Where the graph goes; by default where ``degrees`` is.

    Example:
        >>> configuration_model([3, 2, 2, 1]).edge_index[0].bincount()
        tensor([3, 2, 2, 1])
    """
    check_flag("erased", erased)
    counts, draws = as_counts("degrees", degrees, device), check_shape(sample_shape)
    if counts.dim() < 1:
        raise ValueError("degrees must have shape (..., n), got ()")
    n, shape = counts.shape[-1], draws + counts.shape[:-1]
    # Summed as floats, which cannot wrap around.
    check_cost("edges", float(counts.float().sum()) * draws.numel() / 2, "max_edges", max_edges)
    check_copies("degrees", counts.numel(), draws, max_edges)
    totals = counts.sum(-1)
    check_values("the sum of degrees", totals, totals % 2 == 0, "even, as an edge has two ends")

    counts = counts.expand(*shape, n).flatten()
    fits_int32 = max(len(counts), int(totals.sum()) * draws.numel()) < 2**31
    stubs = shuffled(torch.repeat_interleave(counts.int() if fits_int32 else counts), generator)
    if shape.numel() > 1 and n:
        stubs = stubs[stubs.div(n, rounding_mode="trunc").sort(stable=True).indices]
    edges = stubs[::2], stubs[1::2]
    return assemble([_simplified(*edges, n) if erased else edges], n, shape, counts.device)


def power_law_degrees(
    num_nodes: int,
    exponent: TensorLike,
    sample_shape: Shape = (),
    *,
    min_degree: int = 1,
    max_degree: int | None = None,
    max_elements: float = 1e8,
    generator: Generator = None,
    device: Device = None,
) -> Tensor:
    r"""Heavy-tailed degree sequences for `configuration_model`.

    .. math:: P(d) \propto d^{-\gamma}, \qquad d_{\min} \le d \le d_{\max}

    Degrees are independent draws from this law, conditioned on an even sum. No degree is adjusted
    to make the sum even.

    Args:
        num_nodes: n, the length of a sequence.
        exponent: :math:`\gamma`, non-negative. Its shape is the batch shape.
        sample_shape: The shape of independent draws.
        min_degree: The smallest degree, at least 1.
        max_degree: The largest degree; by default n - 1, or ``min_degree`` if that is more.
        max_elements: The largest table of probabilities, one per degree and exponent, to allocate.
        generator: The source of randomness.
        device: Where the result goes; by default where ``exponent`` is.

    Returns:
        int64 of shape ``sample_shape + exponent.shape + (n,)``.

    Example:
        >>> power_law_degrees(1001, 2.5, (3,), min_degree=2).sum(-1) % 2
        tensor([0, 0, 0])
    """
    n, draws = check_int("num_nodes", num_nodes), check_shape(sample_shape)
    low = check_int("min_degree", min_degree, 1, 2**53)
    high = max(n - 1, low) if max_degree is None else check_int("max_degree", max_degree, low)
    (power,), (_, device) = as_parameters(dtype=torch.float64, device=device, exponent=exponent)
    check_non_negative("exponent", power)
    check_cost(
        "table entries", (high - low + 1) * max(power.numel(), 1), "max_elements", max_elements
    )
    shape = (*draws, *power.shape, n)
    if low == high and n * low % 2:
        raise ValueError(
            f"max_degree must exceed min_degree={low}, or {n} degrees cannot have an even sum"
        )
    if low == high or math.prod(shape) == 0:
        return torch.full(shape, low, device=device)

    with no_autocast(device):
        excess = torch.arange(high - low + 1, dtype=torch.float64, device=device)
        log_weights = -power.detach().clamp(max=_MAX_EXPONENT)[..., None] * (excess / low).log1p()
        # The sum is even if the number of odd degrees is. Draw that number, then which are odd.
        odd_start, even_start = 1 - low % 2, low % 2
        odd, even = log_weights[..., odd_start::2], log_weights[..., even_start::2]
        num_odd = _even_binomial(n, odd.logsumexp(-1) - even.logsumexp(-1), draws, generator)
        odds, evens = (
            2 * categorical(logits.softmax(-1), (n, *draws), generator).movedim(0, -1) + low + start
            for logits, start in ((odd, odd_start), (even, even_start))
        )
    places = permutations(n, shape[:-1], device, generator)
    return torch.where(places < num_odd[..., None], odds, evens).contiguous()


def _even_binomial(n: int, log_odds: Tensor, draws: torch.Size, generator: Generator) -> Tensor:
    """Binomial draws conditioned on being even. Rejection would stall where that is unlikely."""
    counts = torch.arange(0, n + 1, 2, dtype=log_odds.dtype, device=log_odds.device)
    logits = log_odds[..., None] * counts - (counts + 1).lgamma() - (n - counts + 1).lgamma()
    return 2 * categorical(logits.softmax(-1), draws, generator)


def _simplified(source: Tensor, target: Tensor, n: int) -> Edges:
    """The edges without loops and repeats."""
    low, span = source.minimum(target).long(), (source - target).abs_()
    keys = low.mul_(n).add_(span).masked_fill_(span == 0, -1).sort().values.unique_consecutive()
    keys = keys[int((keys[:1] < 0).sum()) :]
    low = keys.div(n, rounding_mode="trunc")
    return low, keys.sub_(low, alpha=n - 1)
