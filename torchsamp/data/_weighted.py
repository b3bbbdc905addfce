"""Draws from rows of weights or logits.

Drawing without replacement is a race: item i arrives after an exponential time of rate w_i, and the
order of arrival is that of successive sampling. Times are held as logarithms, so any ratio of
weights is in range.
"""

import math
from functools import partial

import torch
from torch import Tensor

from torchsamp._core.random.chunks import chunk_limit, draw_in_chunks
from torchsamp._core.random.discrete import categorical
from torchsamp._core.random.noise import Generator, integers
from torchsamp.data._blocks import Blocks, block_size

_WORK = 1 << 20  # numbers held at once for a group of rows
_COARSEST_TIME = 1e-4  # the rounding of a log time beyond which ties must be broken


def draw_weighted(
    values: Tensor,
    are_logits: bool,
    num_draws: int,
    num_sets: int,
    replacement: bool,
    generator: Generator,
) -> Tensor:
    """Items of shape (num_sets, rows, num_draws), from a matrix with at least one row."""
    length, together = values.shape[1], num_sets * num_draws if replacement else num_draws
    size = block_size(length, together)
    work = length // size + together * size
    draw = _with_replacement if replacement else _without_replacement
    groups = values.split(max(1, chunk_limit(values.device, _WORK) // work))
    drawn = [
        draw(Blocks(rows, are_logits, size), num_draws, num_sets, generator) for rows in groups
    ]
    return drawn[0].contiguous() if len(drawn) == 1 else torch.cat(drawn, 1)


def _with_replacement(
    blocks: Blocks, num_draws: int, num_sets: int, generator: Generator
) -> Tensor:
    items = categorical(_weights(blocks.log_totals), (num_sets, num_draws), generator)
    if blocks.size > 1 and items.numel():
        chosen = items.movedim(2, 0)
        inside = categorical(_weights(blocks.log_weights(chosen)), (), generator)
        items = inside.add_(chosen, alpha=blocks.size).movedim(0, 2)
    return items.transpose(1, 2)


def _weights(logs: Tensor) -> Tensor:
    return (logs - logs.amax(-1, keepdim=True)).exp_()


def _without_replacement(
    blocks: Blocks, num_draws: int, num_sets: int, generator: Generator
) -> Tensor:
    logs, race = blocks.log_totals, _race
    if _fewest_above(logs, -_COARSEST_TIME / torch.finfo(logs.dtype).eps) < num_draws:
        if blocks.size > 1:
            single = Blocks(blocks.values, blocks.are_logits, 1)
            return _without_replacement(single, num_draws, num_sets, generator)
        if (found := _fewest_above(logs, -math.inf)) < num_draws:
            raise ValueError(
                "num_draws must be at most the number of positive weights in each row when drawing "
                f"without replacement, got {num_draws} and a row with {found}"
            )
        race = _race_with_ties
    if not num_sets * num_draws:
        return logs.new_empty(num_sets, len(logs), num_draws, dtype=torch.int64)
    work = logs.numel() + len(logs) * num_draws * blocks.size
    draw = partial(race, blocks, num_draws)
    return draw_in_chunks(draw, (num_sets,), work, logs.device, generator)


def _fewest_above(logs: Tensor, floor: float) -> int:
    return int((logs > floor).sum(1).min())


def _race(blocks: Blocks, num_draws: int, shape: torch.Size, generator: Generator) -> Tensor:
    """The first k arrivals, which all lie in the k blocks whose first arrivals are earliest."""
    logs = blocks.log_totals.expand(*shape, -1, -1)
    first, chosen = _log_waits(logs, generator).sub_(logs).topk(num_draws, largest=False)
    if blocks.size == 1:
        return chosen
    logs = blocks.log_weights(chosen.transpose(0, 1)).transpose(0, 1)
    times = _log_waits(logs, generator).sub_(logs)
    # Who comes first in a block, and how long after it the others do, are independent of when it
    # comes. So run each block's race afresh, and move its start to the time already drawn.
    delays = (times.amin(-1, keepdim=True) - times).expm1_().neg_().log_().add_(times)
    times = torch.logaddexp(first[..., None], delays)
    winners = times.flatten(-2).topk(num_draws, largest=False).indices
    return chosen.gather(-1, winners // blocks.size) * blocks.size + winners % blocks.size


def _race_with_ties(
    blocks: Blocks, num_draws: int, shape: torch.Size, generator: Generator
) -> Tensor:
    """`_race` of single items, some with logits so low that adding a wait does not change them."""
    logs = blocks.log_totals.expand(*shape, -1, -1)
    waits, by_wait = _log_waits(logs, generator).sort()
    by_time = (waits - logs.gather(-1, by_wait)).sort(stable=True).indices
    return by_wait.gather(-1, by_time[..., :num_draws])


def _log_waits(like: Tensor, generator: Generator) -> Tensor:
    """Logs of Exp(1) draws that reach down to 2^-63 in any dtype, since short waits win races."""
    uniform = integers(62, like.shape, like.device, generator).to(like.dtype).add_(0.5)
    uniform.mul_(2.0**-62).clamp_(max=1 - torch.finfo(like.dtype).eps / 2)
    return uniform.neg_().log1p_().neg_().log_()
