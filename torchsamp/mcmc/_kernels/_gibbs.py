"""Gibbs sampling over named blocks."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_choice, check_finite
from torchsamp._core.arguments.precision import no_autocast
from torchsamp._core.laws.foreign import lent_to_global_stream
from torchsamp._core.random.noise import Generator
from torchsamp.mcmc._kernel import Kernel, Position, State, Step, Transition, check_state
from torchsamp.mcmc._kernels._updates import by_name, new_value
from torchsamp.mcmc._positions import as_position, first, working_copy

Names = tuple[str, ...]


@dataclass(frozen=True)
class GibbsState(State):
    """``blocks`` holds each block's own state, as of its last update."""

    blocks: tuple[State, ...]


class Gibbs(Kernel):
    """Updates one block of a dict position at a time, given the rest.

    See `Geman and Geman (1984) <https://doi.org/10.1109/TPAMI.1984.4767596>`__.

    Args:
        blocks: Maps a name, or a tuple of names, to a kernel or an exact conditional. A kernel's
            ``log_prob`` receives the whole dict, and warm-up tunes the kernel. A conditional is a
            function of the dict that returns a distribution or a draw; for several names, a dict
            of them. While it runs, the global stream draws from the step's generator.
        scan: A ``"systematic"`` step updates the blocks in order. A ``"random"`` one makes as many
            updates, picking blocks with replacement, the same ones in all chains. Warm-up is
            always systematic.

    Example:
        >>> Normal = torch.distributions.Normal
        >>> kernel = ts.mcmc.Gibbs({
        ...     "x": lambda p: Normal(0.6 * p["y"], 0.8),
        ...     "y": ts.mcmc.RandomWalk(lambda p: Normal(0.6 * p["x"], 0.8).log_prob(p["y"])),
        ... })
        >>> initial = {"x": torch.zeros(1000), "y": torch.zeros(1000)}
        >>> draws = ts.mcmc.sample(kernel, initial, 100, warmup=100).draws
        >>> round((draws["x"] * draws["y"]).mean().item(), 1)
        0.6
    """

    def __init__(
        self, blocks: Mapping[Any, Kernel | Callable[[Position], Any]], *, scan: str = "systematic"
    ) -> None:
        if not isinstance(blocks, Mapping) or not blocks:
            raise TypeError(f"blocks must be a non-empty dict of updates, got {blocks!r:.80}")
        self._scan = check_choice("scan", scan, ("systematic", "random"))
        self._names: list[Names] = [key if isinstance(key, tuple) else (key,) for key in blocks]
        self._kernels: list[Kernel] = []
        for names, update in zip(self._names, blocks.values(), strict=True):
            if not names or len(set(names)) < len(names):
                raise ValueError(f"each key of blocks must hold distinct names, got {names}")
            if not (isinstance(update, Kernel) or callable(update)):
                raise TypeError(f"blocks must hold kernels or functions, got {update!r:.80}")
            is_kernel = isinstance(update, Kernel)
            self._kernels.append(update.for_block(names) if is_kernel else _Exact(update, names))  # type: ignore
        self._covered = {name for names in self._names for name in names}
        # Overlapping blocks would move coordinates that another block's state has cached.
        if len(self._covered) < sum(map(len, self._names)):
            raise ValueError(f"blocks must not share a name, got {list(blocks)}")
        self._within: Names | None = None

    def init(self, position: Position) -> GibbsState:
        if not isinstance(position, Mapping):
            raise TypeError(f"initial must be a dict for Gibbs, got {type(position).__name__}")
        wanted = list(self._within or position)
        if self._covered != set(wanted):
            raise ValueError(f"blocks must cover exactly the names {wanted}, got {self._names}")
        position = working_copy(as_position(position))
        return GibbsState(position, tuple(kernel.init(position) for kernel in self._kernels))

    def step(self, state: GibbsState, *, generator: Generator = None) -> tuple[State, Transition]:
        count, order = len(self._kernels), None
        if self._scan == "random":
            device = first(state.position).device
            order = torch.randint(count, (count,), generator=generator, device=device).tolist()
        steps: list[Step] = [kernel.step for kernel in self._kernels]
        return self._sweep(steps, order or range(count), state, generator=generator)

    def tuning_step(self, num_steps: int) -> Step:
        steps = [kernel.tuning_step(num_steps) for kernel in self._kernels]
        return partial(self._sweep, steps, range(len(steps)))

    def for_block(self, names: Names) -> Kernel:
        block = Gibbs(dict(zip(self._names, self._kernels, strict=True)), scan=self._scan)
        block._within = names
        return block

    def refresh(self, state: GibbsState, position: Position) -> State:
        return GibbsState(position, state.blocks)

    def _resume(self, state: Any) -> State:
        check_state(self, isinstance(state, GibbsState) and len(state.blocks) == len(self._kernels))
        blocks = (
            kernel._resume(replace(block, position=state.position))
            for kernel, block in zip(self._kernels, state.blocks, strict=True)
        )
        return GibbsState(state.position, tuple(blocks))

    def _check_chains_apart(self, state: GibbsState) -> None:
        for kernel, block in zip(self._kernels, state.blocks, strict=True):
            kernel._check_chains_apart(kernel.refresh(block, state.position))

    def _at_edges(self, state: GibbsState, trusts_slope: bool) -> dict[str, Tensor]:
        pairs = zip(self._kernels, state.blocks, strict=True)
        counts = (kernel._at_edges(block, trusts_slope) for kernel, block in pairs)
        return {name: each for block in counts for name, each in block.items()}

    def _fixed(self, state: GibbsState) -> dict[str, Tensor]:
        pairs = zip(self._kernels, state.blocks, strict=True)
        return {k: each for kernel, block in pairs for k, each in kernel._fixed(block).items()}

    def _sweep(
        self,
        steps: list[Step],
        order: Iterable[int],
        state: GibbsState,
        *,
        generator: Generator = None,
    ) -> tuple[State, Transition]:
        position, blocks, transitions = state.position, list(state.blocks), []
        for index in order:
            before = self._kernels[index].refresh(blocks[index], position)
            blocks[index], transition = steps[index](before, generator=generator)
            after, names = blocks[index].position, self._names[index]
            for name in position.keys() - names:
                if after[name] is not position[name] and not after[name].equal(position[name]):
                    raise ValueError(f"the kernel of block {names} must not move {name!r}")
            position = position | {name: after[name] for name in names}
            transitions.append(transition)
        accepted, divergent, invalid = zip(*transitions, strict=True)
        share = torch.stack([each.float() for each in accepted]).mean(0)
        return GibbsState(position, tuple(blocks)), Transition(
            share, _total(divergent), _total(invalid)
        )


class _Exact(Kernel):
    """A draw from a full conditional, which is always accepted."""

    def __init__(self, conditional: Callable[[Position], Any], names: Names) -> None:
        self._conditional, self._names = conditional, names

    def init(self, position: Position) -> State:
        return State(position)

    def step(self, state: State, *, generator: Generator = None) -> tuple[State, Transition]:
        position, like = dict(state.position), first(state.position)
        source = f"the conditional of {', '.join(map(repr, self._names))}"
        with torch.no_grad(), no_autocast(like.device):
            with lent_to_global_stream(generator):
                offer = self._conditional(state.position)
            for name, each in by_name(source, offer, self._names).items():
                position[name] = new_value(source, each, position[name], generator)
                check_finite(f"a draw from {source}", position[name])
        return State(position), Transition(like.new_ones(len(like), dtype=torch.bool))


def _total(counts: Iterable[Tensor | None]) -> Tensor | None:
    present = [count.long() for count in counts if count is not None]
    return torch.stack(present).sum(0) if present else None
