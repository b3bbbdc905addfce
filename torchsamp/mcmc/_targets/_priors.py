"""The support of a law that serves as a prior, and its draws as starts."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, TransformedDistribution, constraints
from torch.distributions.constraints import Constraint

from torchsamp._core.arguments.parameters import place
from torchsamp._core.laws.foreign import tensors_of
from torchsamp.distributions._supports import Image
from torchsamp.mcmc._positions import is_constant
from torchsamp.mcmc._targets._bijections import unwrapped
from torchsamp.mcmc._targets._intervals import ends_of, interval_map

_PILED_SHARE, _PILED_COUNT = 0.005, 8


def support_of(law: Any) -> Constraint:
    """``law.support``, narrowed where torch's is too wide, as for a shifted exponential."""
    if isinstance(law, Independent):
        return constraints.independent(support_of(law.base_dist), law.reinterpreted_batch_ndims)
    if isinstance(law, TransformedDistribution):
        base, transforms = law.base_dist, law.transforms
        is_inherited = type(law).support is TransformedDistribution.support
        is_monotone = all(each.bijective and each.domain.event_dim == 0 for each in transforms)
        if is_inherited and is_monotone and not support_of(base).is_discrete:
            if not law.event_shape:
                return Image(law, place(*tensors_of(law)))
            if isinstance(base, Independent):
                entries = support_of(TransformedDistribution(base.base_dist, transforms))
                return constraints.independent(entries, base.reinterpreted_batch_ndims)
    elif _only_wraps(law):
        return support_of(law.base_dist)
    return law.support


def _only_wraps(law: Distribution) -> bool:
    """As Pyro's masked and expanded laws do, and `to_pyro`'s."""
    return type(law).__name__ in ("MaskedDistribution", "ExpandedDistribution", "PyroSite")


def moved_inside(support: Constraint, draws: Tensor) -> Tensor:
    """``draws``, of which none is left on a bound, where no chain can start."""
    ends = ends_of(support, draws) if draws.is_floating_point() else None
    return interval_map(*ends).moved_inside(draws) if ends else draws


def is_piled_up(support: Constraint, draws: Tensor) -> Any:
    """Whether a continuous law's extreme draws repeat, as they do when its tail underflows."""
    if support.is_discrete or not draws.is_floating_point():
        return False
    low, high = draws.aminmax(dim=0)
    # An entry of a simplex that rounds to 1 loses nothing: the others hold the difference.
    ends = [low] if unwrapped(support) is constraints.simplex else [low, high]
    most = max(_PILED_COUNT, _PILED_SHARE * len(draws))
    repeats = torch.stack([(draws == end).sum(0) > most for end in ends])
    is_fixed = is_constant(draws) & (ends_of(support, draws) is None)
    return bool((repeats & ~is_fixed).any())
