"""The protocol between a kernel and the runner."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from torchsamp._core.random.noise import Generator

# A tensor of shape (chains, ...) or a dict of them. Any, so that a kernel may accept just one form.
Position = Any


@dataclass(frozen=True)
class State:
    """Where the chains are. A kernel subclasses it to add what it caches or has tuned.

    Attributes:
        position: A tensor of shape ``(chains, ...)`` and any dtype, or a dict of them.
    """

    position: Position


class Transition(NamedTuple):
    """What one step did. Each field has shape ``(chains,)``.

    Attributes:
        accepted: Whether the proposal was accepted or, if the step made several, what share.
        divergent: How many trajectories broke down, or ``None`` if none can.
        invalid: How many proposals had a NaN or +inf density, or ``None`` if none can.
    """

    accepted: Tensor
    divergent: Tensor | None = None
    invalid: Tensor | None = None


class Step(Protocol):
    def __call__(self, state: Any, *, generator: Generator = None) -> tuple[Any, Transition]: ...


class Kernel(ABC):
    """A Markov transition applied to all chains at once. Subclasses write `init` and `step`.

    A kernel holds settings only. Whatever changes lives in the state, so that one kernel can
    serve several runs and a run can be continued.

    Example:
        >>> class Flip(ts.mcmc.Kernel):
        ...     def init(self, position):
        ...         return ts.mcmc.State(position)
        ...     def step(self, state, *, generator=None):
        ...         flip = torch.rand(state.position.shape, generator=generator) < 0.3
        ...         return ts.mcmc.State(state.position ^ flip), ts.mcmc.Transition(flip)
        >>> ts.mcmc.sample(Flip(), torch.zeros(4, dtype=torch.bool), 10).draws.shape
        torch.Size([4, 10])
    """

    @abstractmethod
    def init(self, position: Position) -> State:
        """The state of chains that start at ``position``."""

    @abstractmethod
    def step(self, state: Any, *, generator: Generator = None) -> tuple[State, Transition]:
        """Move every chain once, leaving the target invariant and ``state`` unchanged."""

    def tuning_step(self, num_steps: int) -> Step:
        """What replaces `step` for a warm-up of ``num_steps`` calls; by default, `step` itself.

        It stores its tuning in the states that it returns, for `step` to use.
        """
        return self.step

    def for_block(self, names: tuple[str, ...]) -> "Kernel":
        """For `Gibbs`: a kernel that sees the whole dict and moves only ``names``.

        The default is the kernel itself, which must then pass the other tensors on as they are.
        """
        return self

    def refresh(self, state: Any, position: Position) -> State:
        """For `Gibbs`: ``state`` once other blocks have moved the chains to ``position``.

        Caches must be recomputed and tuning kept. The default calls `init`.
        """
        return self.init(position)

    def _resume(self, state: Any) -> State:
        """``state`` made ready for another run, for which the target may have changed."""
        return state

    def _check_chains_apart(self, state: Any) -> None:  # noqa: B027
        """Raise if the target mixes chains, as far as this kernel can tell."""

    def _at_edges(self, state: Any, trusts_slope: bool) -> dict[str, Tensor]:
        """By site and entry, how many chains are where the dtype cannot resolve the support."""
        return {}

    def _fixed(self, state: Any) -> dict[str, Tensor]:
        """By site, which entries a constraint fixes."""
        return {}


def check_state(kernel: Kernel, fits: bool) -> None:
    if not fits:
        raise TypeError(
            f"state must come from this {type(kernel).__name__}, got another kernel's; "
            "start from its position instead"
        )
