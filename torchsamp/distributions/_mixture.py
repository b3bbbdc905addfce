"""Finite mixtures of unlike distributions."""

import functools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchsamp._core.arguments.checks import broadcast_batch, check_vector, check_weights
from torchsamp._core.arguments.parameters import TensorLike, compact, place
from torchsamp._core.laws.following import argument
from torchsamp._core.laws.foreign import draw_from, tensors_of
from torchsamp._core.laws.law import Law
from torchsamp._core.numerics.inversion import smallest_reaching
from torchsamp._core.quirks.gradients import is_tracked
from torchsamp._core.random.discrete import categorical
from torchsamp._core.random.noise import Generator
from torchsamp.distributions._component import Component
from torchsamp.distributions._supports import Union, simplex


class Mixture(Law):
    r"""The law that draws from component k with probability :math:`w_k`.

    .. math:: p(x) = \sum_k w_k \, p_k(x)

    Unlike in torch's ``MixtureSameFamily``, components may differ in family and support; each
    :math:`p_k` is 0 outside its own. Where discrete and continuous components meet, as in a
    zero-inflated law, ``log_prob`` is the log mass at an atom and the log density elsewhere.
    ``cdf`` and ``icdf`` need a ``cdf`` in every component.

    Args:
        weights: Non-negative, of shape (..., k); they are normalised.
        components: k distributions, ours or torch's, with one event shape. Their batch shapes
            broadcast with that of the weights.
        validate_args: Whether to check parameters and values; torch's default if ``None``.

    Example:
        >>> parts = [ts.distributions.Empirical([0.0]), ts.distributions.Gamma(1.0, 1.0)]
        >>> rain = ts.distributions.Mixture([0.7, 0.3], parts)
        >>> rain.icdf([0.5, 0.85]), rain.log_prob(0.0).exp()
        (tensor([0.0000, 0.6931]), tensor(0.7000))
    """

    arg_constraints = {"weights": simplex}  # noqa: RUF012
    _batched = {"weights": 1}  # noqa: RUF012
    _calls_other_laws = True

    weights: Tensor = argument()
    components: tuple[Distribution, ...] = argument()

    def __init__(
        self,
        weights: TensorLike,
        components: Sequence[Distribution],
        validate_args: bool | None = None,
    ) -> None:
        self._follow(validate_args, weights=weights, components=components)

    def _build(self, weights: TensorLike, components: Sequence[Distribution]) -> None:
        self.components = _check_components(components)
        placement = place(weights, *(each for law in components for each in tensors_of(law)))
        weights = placement.tensor("weights", weights)
        check_vector("weights", weights, len(components))
        shapes = {f"components[{k}]": law.batch_shape for k, law in enumerate(components)}
        batch = broadcast_batch(weights=weights.shape[:-1], **shapes)
        if self._validate_args:
            check_weights("weights", weights)
        weights = weights / weights.detach().amax(-1, keepdim=True)  # the sum must not overflow
        self.weights = weights / weights.sum(-1, keepdim=True)
        self._wrapped = [Component(law, placement) for law in self.components]
        self._declare(batch, components[0].event_shape, placement)

    @property
    def support(self) -> constraints.Constraint:
        """The union of the components' supports."""
        return Union([part.support for _, part in self._current()._parts()])

    def _parts(self) -> Iterator[tuple[Tensor, Component]]:
        """Each component with its weight. Nested mixtures are flattened to expose their atoms."""
        for weight, part in zip(self.weights.unbind(-1), self._wrapped, strict=True):
            if isinstance(part.law, Mixture):
                yield from (
                    (weight * share, inner) for share, inner in part.law._current()._parts()
                )
            else:
                yield weight, part

    def _draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        sample_shape, weights = shape[: len(shape) - len(self.batch_shape)], self.weights
        if compact(weights, 1).numel() == len(self.components):
            choices = categorical(compact(weights, 1).flatten(), shape, generator)
        else:
            choices = categorical(weights, sample_shape, generator)
        result = weights.new_empty(shape.numel(), *self.event_shape)
        for k, law in enumerate(self.components):
            slots = (choices == k).flatten().nonzero()[:, 0]
            if not len(slots):
                continue
            if law.batch_shape.numel() == 1:
                draws = draw_from(law, slots.shape, generator).reshape(-1, *self.event_shape)
            else:  # batch members differ, and a distribution can only draw all of them at once
                wide = law if law.batch_shape == self.batch_shape else law.expand(self.batch_shape)
                draws = draw_from(wide, sample_shape, generator).reshape(result.shape)[slots]
            result.index_copy_(0, slots, draws.to(result))
        return result.view(shape + self.event_shape)

    def _log_prob(self, value: Tensor) -> Tensor:
        log_mass, log_density = self._log_mass_and_density(value)
        return log_mass.where(log_mass > -math.inf, log_density)

    def _log_mass_and_density(self, value: Tensor) -> tuple[Tensor, Tensor]:
        events = value.shape[: value.dim() - len(self.event_shape)]
        log_zero = value.new_full(broadcast_batch(value=events, law=self.batch_shape), -math.inf)
        masses: list[tuple[Tensor, Tensor]] = []
        densities: list[tuple[Tensor, Tensor]] = []
        for weight, part in self._parts():
            (masses if part.support.is_discrete else densities).append(
                (weight, part.log_prob(value))
            )
        return _log_weighted_sum(masses, log_zero), _log_weighted_sum(densities, log_zero)

    def _cdf(self, value: Tensor) -> Tensor:
        level = total = value.new_zeros(())
        for weight, part in self._parts():
            weight = weight.to(value.dtype)
            level, total = level + weight * part.cdf(value), total + weight
        return level / total  # so that it reaches 1 exactly

    def _icdf(self, value: Tensor) -> Tensor:
        levels = value.expand(broadcast_batch(value=value.shape, law=self.batch_shape))
        is_inner = (levels > 0) & (levels < 1)
        points = smallest_reaching(self._cdf, levels.where(is_inner, 0.5))
        if torch.is_grad_enabled() and (gap := levels - self._cdf(points)).requires_grad:
            # The implicit function theorem, on cdf(x) = p. A quantile at an atom does not move.
            with torch.no_grad():
                log_mass, log_density = self._log_mass_and_density(points)
                slope = (-log_density).exp().nan_to_num(0, 0).where(log_mass == -math.inf, 0)
            points = points + slope * (gap - gap.detach())
        return points if is_inner.all() else points.where(is_inner, self._support_end(levels == 1))

    def _support_end(self, is_upper: Tensor) -> Tensor:
        """An end of the support, which bisection would miss where a tail underflows."""
        signs = is_upper * 2.0 - 1
        ends = [
            (signs * part.support_end(is_upper)).where(w > 0, -math.inf)
            for w, part in self._parts()
        ]
        return signs * functools.reduce(torch.maximum, ends).detach()

    def _mean(self) -> Tensor:
        return self._average([law.mean for law in self.components])

    def _variance(self) -> Tensor:
        mean = self._mean()
        return self._average([law.variance + (law.mean - mean) ** 2 for law in self.components])

    def _average(self, moments: list[Tensor]) -> Tensor:
        """The weighted mean. A moment that does not exist is harmless under a weight of 0."""
        weights = self.weights.movedim(-1, 0)[(..., *[None] * len(self.event_shape))]
        terms = [
            weight * moment.where((weight > 0) | moment.isfinite(), 0)
            for weight, moment in zip(weights, moments, strict=True)
        ]
        return functools.reduce(torch.add, terms)


def _log_weighted_sum(pairs: list[tuple[Tensor, Tensor]], log_zero: Tensor) -> Tensor:
    """``log sum w p`` over pairs ``(w, log p)``; ``log_zero`` is -inf in the result's shape."""
    terms = [log_zero]
    for weight, log_prob in pairs:
        term = log_prob + weight.where(weight > 0, 1).log()
        # Selecting, not adding -inf, keeps the gradient finite where no term has any mass.
        terms.append(term.where((weight > 0) & (term != -math.inf), log_zero))
    total = torch.stack(terms).logsumexp(0)
    # A weight of 0 was left out above, but its derivative is p / sum, so add that back. The cap
    # keeps sums of such derivatives finite.
    cap = math.log(torch.finfo(total.dtype).max) / 2
    for weight, log_prob in pairs:
        if is_tracked(weight):
            slope = (log_prob - total).detach().clamp(max=cap).exp().where(total.isfinite(), 0)
            total = total + weight.where(weight == 0, 0) * slope
    return total


def _check_components(components: Sequence[Distribution]) -> tuple[Distribution, ...]:
    if not isinstance(components, Sequence) or not all(
        isinstance(law, Distribution) for law in components
    ):
        raise TypeError(f"components must be a list of distributions, got {components!r:.80}")
    shapes = [tuple(law.event_shape) for law in components]
    if len(set(shapes)) != 1:
        raise ValueError(
            f"components must be one or more laws with the same event shape, got shapes {shapes}"
        )
    return tuple(components)
