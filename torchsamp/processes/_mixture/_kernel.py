"""The blocked Gibbs sweep as a kernel for `torchsamp.mcmc.sample`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsamp import mcmc
from torchsamp._core.random.chunks import chunk_limit
from torchsamp._core.random.noise import Generator
from torchsamp.processes._mixture._sweep import Model, draw_labels, draw_state

_GROUP_ELEMENTS = 1 << 21


@dataclass(frozen=True)
class SweepState(mcmc.State):
    """The position holds the newest labels, and ``draw`` the joint draw that they came from."""

    draw: dict[str, Tensor]


class BlockedGibbs(mcmc.Kernel):
    """A kernel whose position is a dict of ``labels`` and ``concentration``."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def init(self, position: dict[str, Tensor]) -> SweepState:
        """The draw is a placeholder, from which the runner learns the shapes."""
        data, components = self.model.data, self.model.truncation
        shapes = {
            "weights": (components,),
            "means": (components, data.shape[1]),
            "scale_trils": (components, data.shape[1], data.shape[1]),
            "truncation_error": (),
        }
        chains = len(position["labels"])
        blanks = {name: data.new_zeros(()).expand(chains, *shape) for name, shape in shapes.items()}
        return SweepState(position, position | blanks)

    def step(
        self, state: SweepState, *, generator: Generator = None
    ) -> tuple[SweepState, mcmc.Transition]:
        data = self.model.data
        # A sweep holds an indicator for each chain, component and point, so chains go in groups.
        per_chain = self.model.truncation * (len(data) + data.shape[1] ** 2)
        group = max(1, chunk_limit(data.device, _GROUP_ELEMENTS) // per_chain)
        groups = (state.position[name].split(group) for name in ("labels", "concentration"))
        parts = []
        for labels, concentration in zip(*groups, strict=True):
            joint = draw_state(self.model, labels, concentration, generator)
            labels, error = draw_labels(data, joint, generator)
            parts.append(joint._asdict() | {"truncation_error": error, "next": labels})
        draw = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
        position = {"labels": draw.pop("next"), "concentration": draw["concentration"]}
        return SweepState(position, draw), mcmc.Transition(torch.ones_like(draw["concentration"]))
