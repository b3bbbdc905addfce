"""Candidate samplers with a fixed proposal, and the base class of all samplers."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsamp._core.checks import Shape, check_int, check_real, check_shape, check_values
from torchsamp._core.precision import working_dtype
from torchsamp.nn._batch import NO_TARGET, check_ids
from torchsamp.nn._candidates import Candidates
from torchsamp.nn._proposals import Proposal, TableProposal, UniformProposal


def _check_weights(name: str, weights: Any) -> Tensor:
    """Return a vector of finite, non-negative weights as a float64 copy on the CPU."""
    try:
        if isinstance(weights, Tensor):
            vector = weights.detach().cpu().to(torch.float64, copy=True)
        else:
            vector = torch.tensor(weights, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a tensor, array or list of numbers indexed by class id, "
            f"got {type(weights).__name__}"
        ) from error
    if vector.dim() != 1 or len(vector) == 0:
        raise ValueError(f"{name} must be a non-empty vector, got shape {tuple(vector.shape)}")
    check_values(name, vector, vector.isfinite() & (vector >= 0), "finite and non-negative")
    return vector


class CandidateSampler(nn.Module):
    """Base class of the samplers that draw negative classes from a proposal q.

    A subclass defines `class_weights`. If the weights change it calls `refresh`, and it may
    define `observe` to see the targets. The table is built at the first draw; after that a draw
    costs O(k log V). ``torch.multinomial`` costs O(V), stops at 2^24 classes, and in float32
    never reaches a long tail.

    Args:
        num_classes: The number of classes, V.
        exclude: Ids that are never drawn, such as padding.

    Example:
        >>> class EvenSampler(ts.nn.CandidateSampler):
        ...     def class_weights(self):
        ...         return torch.arange(self.num_classes) % 2 == 0
        >>> EvenSampler(8, exclude=[0]).sample(3).ids
        tensor([2, 4, 6])
    """

    def __init__(self, num_classes: int, *, exclude: Iterable[int] | int = ()) -> None:
        super().__init__()
        self.num_classes = check_int("num_classes", num_classes, 1, 2**62 - 1)
        if isinstance(exclude, Tensor):
            exclude = exclude.tolist()
        ids = exclude if isinstance(exclude, Iterable) else [exclude]
        last = self.num_classes - 1
        self._exclude = sorted({check_int("each id in exclude", id_, 0, last) for id_ in ids})
        if len(self._exclude) == self.num_classes:
            raise ValueError(f"exclude must leave a class to draw, got all {self.num_classes}")
        # Tables are not buffers, which DistributedDataParallel would broadcast on every step.
        # This empty tensor records where `.to()` has sent the sampler.
        self._placement = torch.empty(0)
        self._cached_proposal: Proposal | None = None

    def class_weights(self) -> Tensor:
        """Return V non-negative weights proportional to q. A class of weight 0 is never drawn."""
        raise NotImplementedError(f"{type(self).__name__} must define class_weights()")

    def observe(self, target: Tensor, kept: Tensor) -> None:
        """Called after each draw for targets in training mode. Does nothing by default.

        Args:
            target: The targets as a flat int64 vector of valid ids.
            kept: False where the target was ignored, and so ``target`` holds an arbitrary id.
        """

    def refresh(self) -> None:
        """Rebuild the table from `class_weights` before the next draw."""
        self._cached_proposal = None

    def sample(
        self,
        num_samples: int,
        target: Tensor | None = None,
        *,
        replacement: bool = False,
        generator: torch.Generator | None = None,
        sample_shape: Shape = (),
        ignore_index: int = NO_TARGET,
    ) -> Candidates:
        """Draw k classes.

        With replacement, a class's expected count is k q. Without, the classes are split in
        order of q into k strata of near-equal mass, a heavy class forming one by itself, and one
        class is drawn from each independently. The expected count is then exactly q over the
        stratum's mass.

        Args:
            num_samples: k.
            target: Class ids of any shape whose expected counts are wanted too. The sampler
                moves to their device. A target that is never drawn is given the count of the
                rarest class that is, so that losses stay finite.
            replacement: Whether the k draws are independent, and so may repeat.
            generator: The source of randomness, in place of the global one.
            sample_shape: Draw this many independent sets; ``ids`` is ``sample_shape + (k,)``.
            ignore_index: The value that marks a missing target. Its log count is 0.
        """
        num_samples = check_int("num_samples", num_samples, 1)
        shape = (*check_shape(sample_shape), num_samples)
        if target is not None:
            target_ids = check_ids("target", target, self.num_classes, ignore_index)
            self._follow(target.device)
        proposal = self._proposal()
        if not replacement and num_samples > proposal.num_drawable:
            raise ValueError(
                f"num_samples must be at most {proposal.num_drawable}, the number of classes that "
                f"can be drawn, when drawing without replacement; got {num_samples}"
            )
        num_strata, log_draws = (1, math.log(num_samples)) if replacement else (num_samples, 0.0)
        dtype = working_dtype(self._placement.dtype)
        ids, log_chance = proposal.draw(shape, num_strata, dtype, generator)
        target_log_count = None
        if target is not None:
            kept = target.long() != ignore_index
            target_log_chance = proposal.log_chance(target_ids, num_strata, dtype)
            target_log_count = target_log_chance.add_(log_draws).where(kept, 0)
            if self.training:
                self.observe(target_ids.flatten(), kept.flatten())
        return Candidates(ids, log_chance.add_(log_draws), target_log_count)

    def log_prob(self, ids: Tensor) -> Tensor:
        """log q of the classes ``ids``; for one that is never drawn, of the rarest that is."""
        ids = check_ids("ids", ids, self.num_classes)
        self._follow(ids.device)
        return self._proposal().log_chance(ids, 1, working_dtype(self._placement.dtype))

    def extra_repr(self) -> str:
        return f"num_classes={self.num_classes}"

    def _proposal(self) -> Proposal:
        if self._cached_proposal is None:
            self._cached_proposal = self._build_proposal()
        return self._cached_proposal

    def _build_proposal(self) -> Proposal:
        weights = _check_weights("class_weights()", self.class_weights())
        if len(weights) != self.num_classes:
            raise ValueError(
                f"class_weights() must return {self.num_classes} weights, got {len(weights)}"
            )
        weights.index_fill_(0, self._excluded_ids(weights.device), 0)
        num_drawable = int(weights.count_nonzero())
        if num_drawable == 0:
            raise ValueError("class_weights() must be positive for some class not excluded")
        return TableProposal(weights, num_drawable, self._placement.device)

    def _excluded_ids(self, device: torch.device) -> Tensor:
        ids = torch.tensor(self._exclude, dtype=torch.int64, device="cpu")
        return ids.to(device, non_blocking=device.type == "cuda")  # rebuilds happen inside steps

    def _follow(self, device: torch.device, dtype: torch.dtype | None = None) -> None:
        # Wrappers such as FSDP move parameters and buffers themselves, without calling `.to()`.
        if device != self._placement.device:
            if self._placement.is_meta:
                self.to_empty(device=device)
            else:
                self.to(device)
        if dtype is not None:
            self._placement = self._placement.to(dtype)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self.refresh()  # a subclass's weights may be among what was loaded

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self._placement.device
        self._placement = fn(self._placement)
        if self._placement.device != before:
            self.refresh()
        return super()._apply(fn, recurse)


class UniformSampler(CandidateSampler):
    """Draws every class equally often. It keeps no table, so V can be as large as you like.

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
        return UniformProposal(self.num_classes, self._excluded_ids(self._placement.device))


class LogUniformSampler(CandidateSampler):
    """Zipf's law over ids sorted by falling frequency: q(c) = log((c + 2) / (c + 1)) / log(V + 1).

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
    """Draws from known frequencies: q(c) is proportional to ``counts[c] ** power``.

    The counts are an argument, not learned state, so they are not in the ``state_dict``.

    Args:
        counts: How often each class occurs. A class with count 0 is never drawn.
        power: Flattens the frequencies; 0.75 is word2vec's choice (Mikolov et al. 2013).
        exclude: Further ids that are never drawn.

    Example:
        >>> sampler = ts.nn.UnigramSampler([7, 2, 1], power=1.0)
        >>> sampler.sample(2, torch.arange(3)).target_log_count.exp()
        tensor([1.0000, 0.6667, 0.3333])
    """

    def __init__(
        self, counts: Any, power: float = 0.75, *, exclude: Iterable[int] | int = ()
    ) -> None:
        counts = _check_weights("counts", counts)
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
