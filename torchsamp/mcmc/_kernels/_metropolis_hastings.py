"""Metropolis-Hastings with the user's proposal."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsamp._core.arguments.checks import check_callable
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.laws.foreign import lent_to_global_stream
from torchsamp._core.random.noise import Generator
from torchsamp.mcmc._kernel import Kernel, Position, State, Transition
from torchsamp.mcmc._kernels._acceptance import decide
from torchsamp.mcmc._kernels._updates import by_name, new_value
from torchsamp.mcmc._positions import (
    as_position,
    first,
    mapped,
    named,
    select,
    shaped_like,
    sum_per_chain,
    working_copy,
)
from torchsamp.mcmc._targets._density import (
    LogProb,
    blaming_starts,
    check_chains_apart,
    check_start,
    evaluate,
    is_invalid,
)


@dataclass(frozen=True)
class DensityState(State):
    log_density: Tensor


class MetropolisHastings(Kernel):
    r"""Draws y from your proposal q, and accepts it with the probability

    .. math:: \min\left(1, \frac{p(y) \, q(x \mid y)}{p(x) \, q(y \mid x)}\right)

    States may be continuous, integer or boolean. Nothing is tuned. See
    `Hastings (1970) <https://doi.org/10.1093/biomet/57.1.97>`__.

    Args:
        log_prob: Maps a position to unnormalised log densities of shape ``(chains,)``.
        proposal: A distribution, for independent proposals; or a function of the position that
            returns a distribution; or a function that returns a pair, the proposed value and
            ``log q(x | y) - log q(y | x)``. For a dict position, give distributions or values by
            name. While the function runs, the global stream draws from the step's generator.

    Example:
        >>> weights = torch.tensor([1.0, 2.0, 7.0])
        >>> uniform = torch.distributions.Categorical(torch.ones(3))
        >>> kernel = ts.mcmc.MetropolisHastings(lambda k: weights[k].log(), uniform)
        >>> draws = ts.mcmc.sample(kernel, torch.zeros(500, dtype=torch.long), 50, warmup=50).draws
        >>> round((draws == 2).float().mean().item(), 1)
        0.7
    """

    def __init__(self, log_prob: LogProb, proposal: Any) -> None:
        check_callable("log_prob", log_prob)
        if not (callable(proposal) or _is_laws(proposal)):
            raise TypeError(f"proposal must be distributions or a function, got {proposal!r:.80}")
        self._log_prob, self._proposal = log_prob, proposal
        self._names: tuple[str, ...] | None = None

    def init(self, position: Position) -> DensityState:
        position = working_copy(as_position(position))
        with blaming_starts(self._log_prob, position):
            state = self.refresh(None, position)
        check_start("log_prob", state.log_density)
        if not callable(self._proposal):  # a chain where q is 0 could never leave
            laws = by_name("proposal", self._proposal, self._moving(position))
            check_start("the log density of proposal", _log_proposal(laws, named(position)))
        return state

    @torch.no_grad()
    def step(self, state: DensityState, *, generator: Generator = None) -> tuple[State, Transition]:
        current, names = named(state.position), self._moving(state.position)
        with no_autocast(state.log_density.device):
            with lent_to_global_stream(generator):
                offer, correction = self._offer(state.position), None
            if isinstance(offer, tuple) and len(offer) == 2:
                offer, correction = offer
            elif not _is_laws(offer):
                raise TypeError(
                    "proposal must return a distribution, a dict of them, or a pair of the "
                    f"proposed value and log q(x | y) - log q(y | x), got {type(offer).__name__}"
                )
            offer = by_name("proposal", offer, names)
            proposed = {n: new_value("proposal", offer[n], current[n], generator) for n in names}
            position = shaped_like(state.position, current | proposed)
            log_density = evaluate(self._log_prob, position, state.position)
            if correction is None:
                # Outside the support the reverse proposal may be undefined, and is not needed.
                possible = log_density.isfinite()
                origin = current | {n: select(possible, proposed[n], current[n]) for n in names}
                back = by_name("proposal", self._offer(shaped_like(position, origin)), names)
                correction = _log_proposal(back, current) - _log_proposal(offer, proposed)
            elif isinstance(correction, Tensor) and correction.shape not in ((), log_density.shape):
                raise ValueError(
                    f"proposal must return a correction of shape {tuple(log_density.shape)}, "
                    f"got {tuple(correction.shape)}"
                )
            log_ratio = log_density - state.log_density + correction
            invalid = is_invalid(log_density) | log_ratio.isnan() & log_density.isfinite()
            accepted, _ = decide(log_ratio, invalid, generator)
        moved = current | {n: select(accepted, proposed[n], current[n]) for n in names}
        log_density = select(accepted, log_density, state.log_density)
        return DensityState(shaped_like(position, moved), log_density), Transition(
            accepted, None, invalid
        )

    def for_block(self, names: tuple[str, ...]) -> Kernel:
        block = copy.copy(self)
        block._names = names
        return block

    def refresh(self, state: Any, position: Position) -> DensityState:
        with torch.no_grad(), no_autocast(first(position).device):
            return DensityState(position, evaluate(self._log_prob, position))

    def _resume(self, state: Any) -> State:
        return self.init(state.position)

    def _check_chains_apart(self, state: DensityState) -> None:
        own_generator = torch.Generator(state.log_density.device).manual_seed(0)
        # The step separates chains that start together; the roll moves those that it rejected.
        other = mapped(
            lambda x: x.roll(1, 0), self.step(state, generator=own_generator)[0].position
        )
        check_chains_apart(self._log_prob, state.position, other)

    def _moving(self, position: Position) -> tuple[str, ...]:
        return self._names or tuple(named(position))

    def _offer(self, position: Position) -> Any:
        # A copy, since a proposal that edits its argument would move the rejected chains too.
        return (
            self._proposal(working_copy(position)) if callable(self._proposal) else self._proposal
        )


def _is_laws(value: Any) -> bool:
    laws = value.values() if isinstance(value, Mapping) else [value]
    return all(isinstance(law, Distribution) for law in laws)


def _log_proposal(laws: dict[str, Distribution], values: dict[str, Tensor]) -> Tensor:
    return torch.stack([_log_law(law, values[name]) for name, law in laws.items()]).sum(0)


def _log_law(law: Distribution, value: Tensor) -> Tensor:
    """``log_prob`` per chain, and -inf outside the support, where torch would raise."""
    if not value.is_floating_point():
        value = value.to(torch.float32 if value.dtype == torch.bool else value.dtype)
        if isinstance(law, (torch.distributions.Bernoulli, torch.distributions.Binomial)):
            value = value.to(law.logits.dtype)
    try:
        inside = law.support.check(value)  # type: ignore[union-attr]
    except (NotImplementedError, AttributeError):  # a user's law need not declare its support
        return sum_per_chain(law.log_prob(value))
    if inside.all():
        return sum_per_chain(law.log_prob(value))
    outside = sum_per_chain(~inside) > 0
    # Replace those by any point of the support, drawn without touching the caller's stream.
    stand_in = new_value("proposal", law, value, torch.Generator(value.device))
    log_prob = sum_per_chain(law.log_prob(select(outside, stand_in, value)))
    return log_prob.masked_fill(outside, -torch.inf)
