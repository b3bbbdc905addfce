"""torch's KL formulas for the gamma family, evaluated in float64.

Their log-gamma terms cancel: in float32, two Betas with concentrations near 1e6 get a negative KL.
"""

import itertools

import torch
from torch import Tensor
from torch.distributions import Distribution, kl_divergence, register_kl

from torchsamp._core.arguments.parameters import place
from torchsamp._core.arguments.precision import widened
from torchsamp._core.laws.foreign import tensors_of
from torchsamp.distributions._beta import Beta
from torchsamp.distributions._dirichlet import Dirichlet
from torchsamp.distributions._gamma import Gamma


def _register(our_class: type[Distribution], torch_class: type[Distribution], *names: str) -> None:
    def wide(law: Distribution) -> Distribution:
        parameters = {name: widened(getattr(law, name)) for name in names}
        return torch_class(**parameters, validate_args=False)  # type: ignore[arg-type]

    def divergence(p: Distribution, q: Distribution) -> Tensor:
        return kl_divergence(wide(p), wide(q)).to(place(*tensors_of([p, q])).dtype)

    for pair in itertools.product((our_class, torch_class), repeat=2):
        if our_class in pair:
            register_kl(*pair)(divergence)


_register(Gamma, torch.distributions.Gamma, "concentration", "rate")
_register(Beta, torch.distributions.Beta, "concentration1", "concentration0")
_register(Dirichlet, torch.distributions.Dirichlet, "concentration")
