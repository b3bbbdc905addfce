"""The base law of a Dirichlet process that has seen data."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsamp._core.arguments.parameters import Placement
from torchsamp._core.laws.law import Law
from torchsamp._core.random.discrete import uniform_below
from torchsamp._core.random.noise import Generator, uniform
from torchsamp.processes._paths._sequences import append_axes, draw_sequences, pick


class PosteriorBase(Law):
    """``(a H + sum_i delta(x_i)) / (a + n)``. It mixes atoms with H, so it has no ``log_prob``."""

    arg_constraints = {}  # noqa: RUF012

    _calls_other_laws = True

    def __init__(
        self, concentration: Tensor, prior: Distribution, data: Tensor, placement: Placement
    ) -> None:
        self._concentration, self._prior, self._data = concentration, prior, data
        self._batched = {"_concentration": 0, "_data": 1 + len(prior.event_shape)}  # type: ignore[misc]
        super().__init__(concentration.shape, prior.event_shape, placement, False)

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        a, axis = self._concentration[..., None], len(self.batch_shape)
        size, sample_shape = self._data.shape[axis], shape[: len(shape) - axis]
        # All samples lie along the data's axis, so that the data are not copied for each.
        slots = (*self.batch_shape, sample_shape.numel())
        fresh = draw_sequences(self._prior, (), self.batch_shape, slots[-1], generator).to(a.device)
        seen = pick(
            self._data, uniform_below(torch.tensor(size, device=a.device), slots, generator)
        )
        is_fresh = uniform(slots, a, generator) < a / (a + size)
        draws = fresh.where(append_axes(is_fresh, fresh), seen)
        return draws.movedim(axis, 0).reshape(shape + self.event_shape)
