"""The one loop that runs every kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchsamp._core.arguments.checks import check_callable, check_cost, check_flag, check_int
from torchsamp._core.arguments.precision import no_autocast, working_dtype
from torchsamp._core.random.noise import Generator
from torchsamp.mcmc._kernel import Kernel, Position, State, Transition
from torchsamp.mcmc._positions import (
    as_position,
    first,
    named,
    shaped_like,
    working_copy,
)
from torchsamp.mcmc._result import Result
from torchsamp.mcmc._starts import started
from torchsamp.mcmc._targets._density import last_error
from torchsamp.mcmc._targets._edges import edge_problems

_DRAWS_CHECKED_FOR_EDGES = 20_000


def sample(
    kernel: Kernel,
    initial: Any,
    num_draws: int,
    *,
    warmup: int = 1000,
    thin: int = 1,
    progress: bool = False,
    generator: Generator = None,
    keep: Callable[[Any], Position] | None = None,
    max_bytes: float = 2**34,
    check_chains: bool = True,
) -> Result:
    """Run many Markov chains at once: tune in a warm-up, freeze the tuning, then keep draws.

    Ctrl-C ends the run early and returns the draws so far, with ``interrupted`` set.

    Args:
        kernel: The transition.
        initial: A tensor of shape ``(chains, ...)`` or a dict of them. Or a result's
            ``final_state``, which with ``warmup=0`` continues that run exactly. A chain at whose
            start the density is not finite takes the start of another.
        num_draws: How many draws to keep from each chain.
        warmup: How many steps to tune for and discard.
        thin: Steps per kept draw.
        progress: Whether to show a progress bar.
        generator: The source of all randomness; by default the global stream.
        keep: Maps a state to what is stored, a tensor ``(chains, ...)`` or a dict of them; by
            default its position.
        max_bytes: Refuse a run whose draws would be larger.
        check_chains: Whether to refuse a density in which one chain's value depends on others.

    Example:
        >>> kernel = ts.mcmc.HMC(lambda x: -x.square().sum(-1) / 2)
        >>> result = ts.mcmc.sample(kernel, torch.randn(8, 3), 20, warmup=50)
        >>> ts.mcmc.sample(kernel, result.final_state, 30, warmup=0).draws.shape
        torch.Size([8, 30, 3])
    """
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a torchsamp.mcmc.Kernel, got {kernel!r:.80}")
    num_draws, warmup = check_int("num_draws", num_draws), check_int("warmup", warmup)
    thin = check_int("thin", thin, 1)
    if keep is not None:
        check_callable("keep", keep)
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator or None, got {generator!r:.80}")
    if isinstance(initial, Result):
        raise TypeError("initial must be a position or a state, got a Result; pass its final_state")
    start = initial.position if isinstance(initial, State) else as_position(initial)
    # Leaving inference mode lets kernels use autograd.
    device = first(start).device
    with torch.inference_mode(False), torch.no_grad(), no_autocast(device), last_error() as errors:
        resumed = isinstance(initial, State)
        state, replaced = (
            (kernel._resume(initial), 0) if resumed else started(kernel, working_copy(start))
        )
        if not isinstance(state, State):
            raise TypeError(f"kernel.init must return a State, got {type(state).__name__}")
        if check_flag("check_chains", check_chains) and not resumed:
            kernel._check_chains_apart(state)
        record = keep or (lambda state: state.position)
        template = record(state)
        chains = len(first(start))
        draws = _allocate(template, {} if keep else named(start), chains, num_draws, max_bytes)
        fixed = _fixed_among_kept(kernel._fixed(state), state.position, template)
        edges = _EdgeWatch(kernel, chains, num_draws)
        counts = torch.zeros(chains, dtype=torch.int64, device=device)
        tally, kept, interrupted = _Tally(0, counts.float(), counts, counts.clone()), 0, False
        bar = tqdm(total=warmup + num_draws * thin, desc="Warm-up", disable=not progress)
        try:
            tune = kernel.tuning_step(warmup)
            for _ in range(warmup):
                state, _ = tune(state, generator=generator)
                bar.update()
            if check_chains and warmup:  # at a poor start, rounding can hide the dependence
                kernel._check_chains_apart(state)
            bar.set_description("Sampling")
            errors.clear()
            while kept < num_draws:
                for _ in range(thin):
                    state, transition = kernel.step(state, generator=generator)
                    tally = tally.after(transition)
                    bar.update()
                for name, value in named(record(state)).items():
                    draws[name][:, kept] = value
                kept += 1
                edges.note(state, kept)
        except KeyboardInterrupt:
            interrupted = True
        finally:
            bar.close()
    return Result(
        shaped_like(template, {name: values[:, :kept] for name, values in draws.items()}),
        tally.acceptance_rate,
        tally.divergences,
        tally.invalid,
        state,
        interrupted,
        "".join(errors),
        replaced_starts=replaced,
        _thin=thin,
        _fixed=fixed,
        _edge_problems=edges.problems(state),
    )


class _EdgeWatch:
    """Counts the chains at an edge of a support, in the first draw and evenly spaced ones."""

    def __init__(self, kernel: Kernel, chains: int, num_draws: int) -> None:
        self.kernel, self.chains, self.num_draws = kernel, chains, num_draws
        self.spacing = max(1, chains * num_draws // _DRAWS_CHECKED_FOR_EDGES)
        self.counts: dict[str, Tensor] = {}
        self.total = 0

    def note(self, state: State, kept: int) -> None:
        if kept == 1 or (self.num_draws - kept) % self.spacing == 0:
            found = self.kernel._at_edges(state, trusts_slope=True)
            self.counts = {name: self.counts.get(name, 0) + each for name, each in found.items()}
            self.total += self.chains

    def problems(self, state: State) -> tuple[str, ...]:
        return edge_problems(self.counts, self.total, named(state.position))


def _fixed_among_kept(
    fixed: dict[str, Tensor], position: Position, kept: Position
) -> dict[str, Tensor]:
    """``fixed`` under the names of the ``kept`` tensors that are sites of ``position``."""
    sites = named(position)
    return {
        name: mask
        for name, value in named(kept).items()
        for site, mask in fixed.items()
        if value is sites[site]
    }


class _Tally(NamedTuple):
    """Per-chain totals, replaced whole so that an interrupt cannot leave them half updated."""

    steps: int
    acceptance_rate: Tensor
    divergences: Tensor
    invalid: Tensor

    def after(self, transition: Transition) -> "_Tally":
        accepted, divergent, invalid = transition
        return _Tally(
            self.steps + 1,
            self.acceptance_rate.lerp(accepted.float(), 1 / (self.steps + 1)),
            self.divergences if divergent is None else self.divergences + divergent,
            self.invalid if invalid is None else self.invalid + invalid,
        )


def _allocate(
    template: Position, start: dict[str, Tensor], chains: int, num_draws: int, max_bytes: float
) -> dict[str, Tensor]:
    """Room for the draws, in half precision where ``start`` was."""
    values = named(template)
    for name, value in values.items():
        if not isinstance(value, Tensor) or value.shape[:1] != (chains,):
            found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"keep must return tensors of shape ({chains}, ...), got {found}")
        given = start.get(name, value)
        if given.is_floating_point() and working_dtype(given.dtype) == value.dtype:
            values[name] = value.to(given.dtype)
    size = num_draws * sum(value.nbytes for value in values.values())
    check_cost("bytes of draws", size, "max_bytes", max_bytes)
    return {
        name: value.new_empty(chains, num_draws, *value.shape[1:]) for name, value in values.items()
    }
