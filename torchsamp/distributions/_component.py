"""A component of a mixture, extended to the points outside its support."""

import copy
import functools
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Gumbel, Normal, TransformedDistribution

from torchsamp._core.arguments.parameters import Placement
from torchsamp._core.laws.foreign import draw_from
from torchsamp._core.laws.law import Law
from torchsamp._core.quirks.eager import can_branch_on, is_traced
from torchsamp._core.quirks.gradients import is_tracked
from torchsamp.distributions._supports import bounds, true_support
from torchsamp.special import normal_cdf


class Component:
    """Evaluates a law only inside its support, since outside it may raise or return nonsense."""

    def __init__(self, law: Distribution, placement: Placement) -> None:
        self.law, self.support, self._placement = law, true_support(law, placement), placement

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density or mass; -inf outside the support."""
        inside = self.support.check(value)
        result = self.law.log_prob(self._moved_inside(value, inside))
        is_finite = result.isfinite()
        if is_tracked(result) and not (can_branch_on(is_finite) and is_finite.all()):
            # An infinity on the support's edge would put NaN in the gradient of the whole batch.
            safe = self.law.log_prob(self._moved_inside(value, inside & is_finite))
            result = safe.where(is_finite, result.detach())
        return result.where(inside, -math.inf)

    def cdf(self, value: Tensor) -> Tensor:
        """The CDF on the whole line."""
        law = unchecked(self.law)
        if isinstance(law, Normal):  # torch's loses the lower tail
            return normal_cdf((value - law.loc) / law.scale)
        if not isinstance(law, Law) and type(law).cdf is Distribution.cdf:
            raise NotImplementedError(
                f"cdf and icdf need a cdf in every component, and torch's {type(law).__name__} "
                "has none"
            )
        inside = self.support.check(value)
        # On the edge the CDF is known to be 0 or 1, and the law's own gradient would be NaN.
        if not self.support.is_discrete:
            lower, upper = bounds(self.support, self._placement)
            inside = inside & (value != lower) & (value != upper)
        if can_branch_on(inside) and inside.all():
            return law.cdf(value)
        outside = (
            (value > self._stand_in_point).to(value.dtype).masked_fill(value.isnan(), math.nan)
        )
        return law.cdf(self._moved_inside(value, inside)).where(inside, outside)

    def support_end(self, is_upper: Tensor) -> Tensor:
        """The lower or the upper end of a scalar support."""
        if isinstance(self.law, Law):
            return self.law.icdf(is_upper.to(self._placement.working))
        lower, upper = bounds(self.support, self._placement)
        return upper.where(is_upper, lower)

    def _moved_inside(self, value: Tensor, inside: Tensor) -> Tensor:
        if can_branch_on(inside) and inside.all():
            return value
        return value.where(inside[(..., *[None] * len(self.law.event_shape))], self._stand_in_point)

    @property
    def _stand_in_point(self) -> Tensor:
        """Any point of the support, evaluated in place of outside points and then discarded."""
        if not is_traced():
            return self._drawn_point
        # vmap does not allow a draw, and the compiler does not allow a generator.
        zero = self._placement.tensor("point", 0.0).expand(self.law.event_shape)
        if self.support.is_discrete:
            return zero + getattr(self.support, "lower_bound", 0)
        return torch.distributions.transform_to(self.support)(zero).detach()

    @functools.cached_property
    def _drawn_point(self) -> Tensor:
        generator = torch.Generator(self._placement.device).manual_seed(0)
        return draw_from(self.law, (), generator).to(self._placement.working)


def unchecked(law: Distribution) -> Distribution:
    """``law``, without argument checks if it is a transformed law.

    Far in a tail, rounding makes torch's transformed laws (Gumbel) fail their own base's check.
    A Gumbel's uniform base also stops a rounding step short of 1, which cuts off its CDF's tail.
    """
    if isinstance(law, TransformedDistribution):
        law = copy.copy(law)
        law.base_dist = copy.copy(unchecked(law.base_dist))
        law._validate_args = law.base_dist._validate_args = False
        if isinstance(law, Gumbel):
            unit: Any = law.base_dist
            unit.low, unit.high = torch.zeros_like(unit.low), torch.ones_like(unit.high)
    return law
