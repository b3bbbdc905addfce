"""What a run returns."""

from dataclasses import KW_ONLY, dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchsamp.mcmc._kernel import Position, State
from torchsamp.mcmc._positions import first, named
from torchsamp.mcmc._summary import Summary, invalid_problems, summarize

# Sound runs diverge now and then, far in a tail. A funnel or a wall stops far more paths.
_HARMLESS_DIVERGENCES = 0.001


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The draws of `sample`. Rates and counts have shape ``(chains,)`` and exclude warm-up.

    Attributes:
        draws: A tensor of shape ``(chains, draws, ...)``, or a dict of them.
        acceptance_rate: The share of proposals accepted.
        divergences: How many trajectories broke down and were rejected.
        invalid_proposals: How many proposals were rejected for a NaN or +inf log density, a NaN
            gradient, or an error that the density raised on them.
        final_state: Pass it to `sample` as ``initial`` to continue.
        interrupted: Whether Ctrl-C cut the run short.
        replaced_starts: How many chains restarted from another's start, because the density or its
            gradient was not finite at their own, or the density raised.
    """

    draws: Position
    acceptance_rate: Tensor
    divergences: Tensor
    invalid_proposals: Tensor
    final_state: State
    interrupted: bool
    _last_error: str = ""
    _: KW_ONLY
    replaced_starts: int = 0
    _thin: int = 1
    _fixed: dict[str, Tensor] = field(default_factory=dict)
    _edge_problems: tuple[str, ...] = ()

    def summary(self) -> Summary:
        """Estimates and convergence diagnostics for every kept number; print it to read it."""
        problems = [*self._edge_problems]
        problems += invalid_problems(self.invalid_proposals, self._last_error)
        notes = []
        if diverged := int((self.divergences - self.invalid_proposals).clamp(min=0).sum()):
            steps = first(self.draws).shape[:2].numel() * self._thin
            if diverged > _HARMLESS_DIVERGENCES * steps:
                problems.append(
                    f"{diverged} paths diverged, likely in a funnel or at an edge of the support; "
                    "raise target_acceptance, write a hierarchy in non-centred form, or declare "
                    "constraints="
                )
            else:
                notes.append(
                    f"{diverged} of {steps} paths diverged; if the far tails matter, raise "
                    "target_acceptance and compare"
                )
        if 2 * self._restarts() >= len(self.acceptance_rate):
            problems.append(
                f"warm-up made {self._restarts()} restarts from modes of far lower density; if "
                "those may be wide enough to matter, use smc"
            )
        known = Summary(repr(self), {}, tuple(problems), tuple(notes))
        return summarize(known, named(self.draws), self.acceptance_rate, self._fixed)

    def to_numpy(self) -> dict[str, np.ndarray]:
        """The draws for ``arviz.from_dict(posterior=...)``. A lone tensor is named ``"x"``."""
        return {
            name: (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)
            for name, values in named(self.draws).items()
        }

    def _restarts(self) -> int:
        return getattr(self.final_state, "restarts", 0)

    def __repr__(self) -> str:
        chains, draws = first(self.draws).shape[:2]
        restarts, replaced = self._restarts(), self.replaced_starts
        return (
            f"Result({chains} chains x {draws} draws, "
            f"acceptance {self.acceptance_rate.mean():.2f}, "
            f"{self.divergences.sum()} divergences, "
            f"{self.invalid_proposals.sum()} invalid proposals"
            f"{f', {replaced} restarts from non-finite starts' if replaced else ''}"
            f"{f', {restarts} restarts in warm-up' if restarts else ''}"
            f"{', interrupted' if self.interrupted else ''})"
        )
