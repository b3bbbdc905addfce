"""The samplers whose proposal never changes."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchsamp._core.arguments.checks import check_real
from torchsamp.nn._samplers._base import CandidateSampler, as_class_weights
from torchsamp.nn._samplers._proposals import Proposal, UniformProposal


class UniformSampler(CandidateSampler):
    r"""Draws every class equally often. It keeps no table, so V can be as large as you like.

    .. math:: q(c) = \frac{1}{V}

    Args:
        num_classes: The number of classes, V.
        exclude: Ids that are never drawn, such as padding.

    Example:
        >>> ts.nn.UniformSampler(100).sample(4).log_count.exp()
        tensor([0.0400, 0.0400, 0.0400, 0.0400])
    """

    def class_weights(self) -> Tensor:
        return torch.ones(self.num_classes, device="cpu")

    def _build_proposal(self) -> Proposal:
        if type(self).class_weights is not UniformSampler.class_weights:
            return super()._build_proposal()
        return UniformProposal(self.num_classes, self._excluded_ids(self._device))


class LogUniformSampler(CandidateSampler):
    r"""Zipf's law over ids sorted by falling frequency.

    .. math:: q(c) = \frac{\log(c + 2) - \log(c + 1)}{\log(V + 1)}

    Args:
        num_classes: The number of classes, V.
        exclude: Ids that are never drawn, such as padding.

    Example:
        >>> ts.nn.LogUniformSampler(3).log_prob(torch.arange(3)).exp()
        tensor([0.5000, 0.2925, 0.2075])
    """

    def class_weights(self) -> Tensor:
        ranks = torch.arange(1, self.num_classes + 1, dtype=torch.float64, device="cpu")
        return ranks.reciprocal_().log1p_()


class UnigramSampler(CandidateSampler):
    r"""Draws from known frequencies.

    .. math:: q(c) \propto \text{counts}_c^{\,\text{power}}

    The counts are an argument, not learned state, so they are not in the ``state_dict``.

    Args:
        counts: How often each class occurs. A class with count 0 is never drawn.
        power: Flattens the frequencies; 0.75 is word2vec's choice, from
            `Mikolov et al. (2013) <https://arxiv.org/abs/1310.4546>`__.
        exclude: Further ids that are never drawn.

    Example:
        >>> sampler = ts.nn.UnigramSampler([7, 2, 1], power=1.0)
        >>> sampler.sample(2, torch.arange(3)).target_log_count.exp()
        tensor([1.0000, 0.6667, 0.3333])
    """

    def __init__(
        self, counts: Any, power: float = 0.75, *, exclude: Iterable[int] | int = ()
    ) -> None:
        counts = as_class_weights("counts", counts)
        super().__init__(len(counts), exclude=exclude)
        self._power = check_real("power", power)
        self._counts = counts.index_fill_(0, self._excluded_ids(counts.device), 0)
        if not self._counts.any():
            raise ValueError("counts must be positive for some class not excluded, got all zeros")

    def class_weights(self) -> Tensor:
        seen = self._counts > 0
        log_weights = (self._power * self._counts.log()).where(seen, -math.inf)
        weights = (log_weights - log_weights.max()).exp()
        return weights.clamp(min=torch.finfo(weights.dtype).tiny).where(seen, 0)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, power={self._power}"


# Match these by exact type, because a subclass may learn.
FIXED_SAMPLERS = (UniformSampler, LogUniformSampler, UnigramSampler)
