"""Rejection sampling under a user's envelope."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution
from tqdm.auto import tqdm

from torchsamp._core.arguments.checks import (
    Shape,
    check_callable,
    check_cost,
    check_real,
    check_shape,
)
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.laws.foreign import draw_from
from torchsamp._core.random.noise import Generator, uniform
from torchsamp.montecarlo._calls import (
    Function,
    inspect_law,
    log_ratio,
    points_per_call,
)

# Each check rejects a feasible request with probability below 1e-9.
_LOG_CONFIDENCE = math.log(1e9)


class RejectionResult(NamedTuple):
    """What `rejection_sample` returns.

    Attributes:
        draws: Of shape ``sample_shape`` followed by the shape of one point.
        acceptance_rate: The share of all proposals that passed, surplus ones included.
        num_proposals: How many were made.
    """

    draws: Tensor
    acceptance_rate: float
    num_proposals: int


@torch.no_grad()
def rejection_sample(
    log_prob: Function,
    proposal: Distribution,
    log_bound: float | Tensor,
    sample_shape: Shape = (),
    *,
    min_acceptance_rate: float = 1e-5,
    max_proposals: float = 1e10,
    chunk_size: int | None = None,
    progress: bool = False,
    generator: Generator = None,
) -> RejectionResult:
    r"""Exact draws from an unnormalised density p, given a proposal q with :math:`p \le M q`.

    .. math:: P(\text{accept } x) = \frac{p(x)}{M q(x)}

    The method is from von Neumann (1951), "Various techniques used in connection with random
    digits". Batches of proposals are sized from the acceptance rate so far.

    Args:
        log_prob: Maps n points to the n values of log p; -inf outside the support.
        proposal: Any torch distribution q. One draw of it, batch axes included, is one point.
        log_bound: log M. A ``ValueError`` is raised if a proposed point shows it to be too small.
        sample_shape: How many draws to make.
        min_acceptance_rate: Give up as soon as the rate is clearly below this.
        max_proposals: Give up as soon as more than this many are clearly needed.
        chunk_size: The most points in one call of ``log_prob``.
        progress: Whether to show a progress bar.
        generator: The source of randomness, also for a proposal that does not take one.

    Example:
        >>> square = torch.distributions.Uniform(-torch.ones(2), torch.ones(2))
        >>> disc = lambda x: (x.norm(dim=-1) < 1).float().log()
        >>> result = rejection_sample(disc, square, math.log(4), (100_000,))
        >>> result.draws.shape, round(result.acceptance_rate, 1)
        (torch.Size([100000, 2]), 0.8)
    """
    check_callable("log_prob", log_prob)
    shape, bound = check_shape(sample_shape), check_real("log_bound", log_bound)
    min_rate = check_real("min_acceptance_rate", min_acceptance_rate, 0)
    if min_rate > 1:
        raise ValueError(f"min_acceptance_rate must be from 0 to 1, got {min_rate}")
    point, placement = inspect_law("proposal", proposal)
    limit = points_per_call(chunk_size, point, placement.device)
    wanted, accepted, proposed = shape.numel(), 0, 0
    check_cost("proposals", wanted, "max_proposals", max_proposals)

    bar = tqdm(total=wanted, unit="draw", unit_scale=True, disable=not progress)
    with bar, no_autocast(placement.device):
        while accepted < wanted or not proposed:
            missing = wanted - accepted
            # Propose a few more than expected, so that this round is usually the last.
            size = (missing + 3 * math.sqrt(missing) + 16) * (proposed + 1) / (accepted + 1)
            size = math.ceil(min(size, limit, max_proposals - proposed))
            points = draw_from(proposal, (size,), generator)
            ratio, rounding = log_ratio(log_prob, proposal, points)
            _check_envelope(ratio, rounding, bound, points)
            kept = points[uniform((size,), ratio, generator).log_() < ratio - bound]
            if not proposed:
                draws = points.new_empty(wanted, *points.shape[1:])
            draws[accepted : accepted + len(kept)] = kept[:missing]
            accepted, proposed = accepted + len(kept), proposed + size
            bar.update(min(missing, len(kept)))
            if accepted < wanted:
                _check_feasible(wanted, accepted, proposed, min_rate, max_proposals)
    return RejectionResult(draws.view(shape + draws.shape[1:]), accepted / proposed, proposed)


def _check_envelope(ratio: Tensor, rounding: Tensor, bound: float, points: Tensor) -> None:
    if (ratio - bound > rounding).any():
        worst = ratio.argmax()
        raise ValueError(
            f"the envelope is violated: log_bound must be at least {ratio[worst]:.7g}, the log of "
            f"target over proposal at {points[worst].tolist()!s:.200}, got {bound:.7g}"
        )


def _check_feasible(
    wanted: int, accepted: int, proposed: int, min_rate: float, max_proposals: float
) -> None:
    # The highest plausible rate: by Chernoff's bound, a higher one would hardly ever accept so few.
    best = min(
        1, (accepted + 2 * _LOG_CONFIDENCE + math.sqrt(2 * _LOG_CONFIDENCE * accepted)) / proposed
    )
    needed = proposed + (wanted - accepted) / best
    if best < min_rate:
        reason = f"which is below min_acceptance_rate={min_rate:g}"
    elif needed > max_proposals:
        reason = f"so {wanted} draws need more than max_proposals={max_proposals:g}"
    else:
        return
    raise ValueError(
        f"rejection sampling gave up with {accepted} of {proposed} proposals accepted: the "
        f"acceptance rate is {accepted / proposed:.3g} (at most {best:.3g}), {reason}; "
        "use a closer proposal or a tighter log_bound, or relax that limit"
    )
