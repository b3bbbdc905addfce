"""What a run returns."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsamp.mcmc._kernel import Position, State
from torchsamp.mcmc._positions import first, named
from torchsamp.mcmc._summary import Summary, refusal_problems, summarize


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
    """

    draws: Position
    acceptance_rate: Tensor
    divergences: Tensor
    invalid_proposals: Tensor
    final_state: State
    interrupted: bool
    _last_error: str = ""

    def summary(self) -> Summary:
        """Estimates and convergence diagnostics for every kept number; print it to read it."""
        refusals = refusal_problems(self.divergences, self.invalid_proposals, self._last_error)
        if 2 * self._restarts() >= len(self.acceptance_rate):
            refusals += (
                f"warm-up made {self._restarts()} restarts from modes of far lower density; if "
                "those may be wide enough to matter, use smc",
            )
        return summarize(named(self.draws), self.acceptance_rate, repr(self), refusals)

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
        restarts = self._restarts()
        return (
            f"Result({chains} chains x {draws} draws, "
            f"acceptance {self.acceptance_rate.mean():.2f}, "
            f"{self.divergences.sum()} divergences, "
            f"{self.invalid_proposals.sum()} invalid proposals"
            f"{f', {restarts} restarts in warm-up' if restarts else ''}"
            f"{', interrupted' if self.interrupted else ''})"
        )
