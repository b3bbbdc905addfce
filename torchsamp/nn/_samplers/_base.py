"""The base class of the candidate samplers."""

import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchsamp._core.arguments.arrays import is_array_like
from torchsamp._core.arguments.checks import Shape, check_int, check_shape, check_values
from torchsamp._core.arguments.parameters import as_tensor
from torchsamp._core.arguments.precision import working_dtype
from torchsamp._core.quirks.capture import is_capturing, refuse_capture
from torchsamp._core.quirks.eager import is_exporting
from torchsamp.nn._samplers._proposals import Proposal, TableProposal
from torchsamp.nn._stages._batch import NO_TARGET, Batch, check_ids
from torchsamp.nn._stages._candidates import Candidates, check_candidates


def as_class_weights(name: str, weights: Any) -> Tensor:
    """Return a vector of finite, non-negative weights as a float64 copy on the CPU."""
    if isinstance(weights, Tensor) and weights.is_meta:
        raise ValueError(
            f"{name} is on the meta device and has no values; make it with device='cpu'"
        )
    if isinstance(weights, Tensor):
        vector = weights.detach().cpu().to(torch.float64, copy=True)
    elif isinstance(weights, (list, tuple, range, numbers.Real)) or is_array_like(weights):
        vector = as_tensor(name, weights, torch.float64, "cpu").detach()
    else:
        raise TypeError(
            f"{name} must be a tensor, array or list of numbers indexed by class id, "
            f"got {type(weights).__name__}"
        )
    # A series from value_counts() is sorted by count and lacks unseen classes, so check its index.
    labels = getattr(weights, "index", None)
    ids = np.array(list(labels)) if is_array_like(labels) else np.arange(0)  # type: ignore[arg-type]
    if ids.dtype.kind in "iuf" and not np.array_equal(ids.ravel(), np.arange(len(ids))):
        raise ValueError(
            f"{name} is read by position, but its index is not 0, 1, 2, ...; "
            f"pass {name}.reindex(range(num_classes), fill_value=0), or {name}.to_numpy()"
        )
    if vector.dim() != 1 or len(vector) == 0:
        raise ValueError(f"{name} must be a non-empty vector, got shape {tuple(vector.shape)}")
    check_values(name, vector, vector.isfinite() & (vector >= 0), "finite and non-negative")
    return vector


def is_overridden(method: Callable[..., Any], original: Callable[..., Any]) -> bool:
    return getattr(method, "__func__", None) is not original


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """``module.eval()`` inside the block. Each submodule gets its own mode back afterwards."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode


class CandidateSampler(nn.Module):
    """Base class of the samplers that draw negative classes from a proposal q.

    A subclass defines `class_weights`. If the weights change it calls `refresh`, and it may
    define `observe` to see the targets. The table is built at the first draw, and a new k costs
    one pass over it; after that a draw costs O(k log V). ``torch.multinomial`` costs O(V), stops
    at 2^24 classes, and in float32 never reaches a long tail.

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

    _captured: tuple[Any, ...] = ()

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
        # The table is a cache and not state. This empty tensor records where `.to()` wants it.
        self._placement = torch.empty(0)
        self._cached_proposal: Proposal | None = None

    def class_weights(self) -> Tensor:
        """Return V non-negative weights proportional to q. A class of weight 0 is never drawn."""
        raise NotImplementedError(f"{type(self).__name__} must define class_weights()")

    def observe(self, target: Tensor, kept: Tensor) -> None:
        """Called after each draw for targets in training mode. Does nothing by default.

        Args:
            target: The targets as a flat int64 vector of valid ids.
            kept: False where the target was ignored. There ``target`` holds an arbitrary id.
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
        r"""Draw k classes.

        With replacement, the expected count of class c is :math:`k \, q(c)`. Without, the classes
        are sorted by q and split into k strata of near-equal mass; a heavy class is a stratum by
        itself. One class is drawn from each stratum independently, so a class in stratum S has an
        expected count of exactly :math:`q(c) / \sum_{j \in S} q(j)`.

        Args:
            num_samples: k.
            target: Class ids of any shape whose expected counts are wanted too. The sampler
                moves to their device. A target that cannot be drawn gets the count of the rarest
                class that can, so that losses stay finite.
            replacement: Whether the k draws are independent, and so may repeat.
            generator: The source of randomness, in place of the global one.
            sample_shape: Draw this many independent sets; ``ids`` is ``sample_shape + (k,)``.
            ignore_index: The value that marks a missing target. Its log count is 0.
        """
        num_samples = check_int("num_samples", num_samples, 1)
        shape, kept = check_shape(sample_shape), None
        if target is not None:
            target, kept = check_ids("target", target, self.num_classes, ignore_index)
        drawn = self._draw(num_samples, target, kept, replacement, generator, shape)
        if kept is None or drawn.target_log_count is None:
            return drawn
        return Candidates(drawn.ids, drawn.log_count, drawn.target_log_count.where(kept, 0))

    def log_prob(self, ids: Tensor) -> Tensor:
        """log q of the classes ``ids``. One that cannot be drawn gets the rarest drawable one's."""
        ids, _ = check_ids("ids", ids, self.num_classes)
        self._move_to(ids.device)
        return self._proposal().log_chance(ids, 1, working_dtype(self._placement.dtype))

    def extra_repr(self) -> str:
        return f"num_classes={self.num_classes}"

    def _sample_for(
        self,
        batch: Batch,
        num_samples: int,
        generator: torch.Generator | None,
        replacement: bool = False,
        per_example: bool = False,
    ) -> Candidates:
        """`sample` for a loss, which has checked its batch already."""
        if not is_overridden(self.sample, CandidateSampler.sample):
            shape = batch.target.shape[:1] if per_example else ()
            return self._draw(num_samples, batch.target, batch.kept, replacement, generator, shape)
        # A subclass overrides `sample`, so give it the caller's shapes and check its result.
        target = batch.where_kept(batch.target, NO_TARGET)
        target = target.reshape(*batch.shape, target.shape[1]).squeeze(-1)
        options: dict[str, Any] = {"sample_shape": batch.shape} if per_example else {}
        drawn = self.sample(
            num_samples, target, replacement=replacement, generator=generator, **options
        )
        counts = getattr(drawn, "target_log_count", None) is not None
        return check_candidates(drawn, batch, target.shape, self.num_classes, counts=counts)

    def _num_drawable(self, device: torch.device) -> int:
        if is_overridden(self.sample, CandidateSampler.sample):
            return self.num_classes - len(self._exclude)
        self._move_to(device)
        return self._proposal().num_drawable

    def _log_counts(self, ids: Tensor, num_samples: int) -> Tensor:
        """Log expected counts without replacement. Changes neither state nor the random stream."""
        num_samples = min(num_samples, self._num_drawable(ids.device))
        if not is_overridden(self.sample, CandidateSampler.sample):
            dtype = working_dtype(self._placement.dtype)
            return self._proposal().log_chance(ids, num_samples, dtype)
        with evaluating(self):
            generator = torch.Generator(ids.device).manual_seed(0)
            drawn = self.sample(num_samples, ids, replacement=False, generator=generator)
        return cast(Tensor, drawn.target_log_count)

    def _draw(
        self,
        num_samples: int,
        target: Tensor | None,
        kept: Tensor | None,
        replacement: bool,
        generator: torch.Generator | None,
        shape: Sequence[int],
    ) -> Candidates:
        if target is not None:
            self._move_to(target.device)
        proposal = self._proposal()
        if not replacement and num_samples > proposal.num_drawable:
            raise ValueError(
                f"num_samples must be at most {proposal.num_drawable}, the number of classes that "
                f"can be drawn, when drawing without replacement; got {num_samples}"
            )
        num_strata = 1 if replacement else num_samples
        dtype = working_dtype(self._placement.dtype)
        learns = self.training and target is not None
        learns = learns and is_overridden(self.observe, CandidateSampler.observe)
        if is_capturing(proposal.device):
            if learns:
                remedy = "use a fixed sampler, or draw outside the graph and pass candidates="
                refuse_capture(proposal.device, f"{type(self).__name__}, which learns,", remedy)
            # The graph reads these tables at every replay, so they must outlive the caches.
            self._captured = (*self._captured, (proposal, proposal._layout(num_strata)))

        def log_count(ids: Tensor) -> Tensor:
            log_chance = proposal.log_chance(ids, num_strata, dtype)
            return log_chance.add_(math.log(num_samples)) if replacement else log_chance

        ids = proposal.draw((*shape, num_samples), num_strata, generator)
        if target is None:
            return Candidates(ids, log_count(ids), None)
        flat = target.flatten()
        drawn = Candidates(ids, log_count(ids), log_count(flat).view(target.shape))
        if learns:
            kept = torch.ones_like(flat, dtype=torch.bool) if kept is None else kept.flatten()
            self.observe(flat, kept)
        return drawn

    def _build_tables(self, num_strata: int) -> None:
        """Build in advance every table that a draw with that many strata reads."""
        proposal, none = self._proposal(), torch.empty(0, dtype=torch.int64, device=self._device)
        if num_strata <= proposal.num_drawable:  # otherwise the draw raises the error
            proposal._layout(num_strata)
            proposal.log_chance(none, num_strata, working_dtype(self._placement.dtype))

    def _log_probs(self, device: torch.device) -> Tensor:
        """log q of every class."""
        if not is_exporting():
            return self.log_prob(torch.arange(self.num_classes, device=device))
        # The table is a cache, which an exported program can neither build nor keep.
        weights = self.class_weights().detach().to(device, torch.float64)
        weights = weights.index_fill(0, self._excluded_ids(device), 0)
        rarest = weights.where(weights > 0, math.inf).min()
        return (weights.maximum(rarest) / weights.sum()).log()

    @property
    def _device(self) -> torch.device:
        return self._placement.device

    def _proposal(self) -> Proposal:
        if self._cached_proposal is None:
            self._cached_proposal = self._build_proposal()
        return self._cached_proposal

    def _build_proposal(self) -> Proposal:
        weights = as_class_weights("class_weights()", self.class_weights())
        if len(weights) != self.num_classes:
            raise ValueError(
                f"class_weights() must return {self.num_classes} weights, got {len(weights)}"
            )
        weights.index_fill_(0, self._excluded_ids(weights.device), 0)
        num_drawable = int(weights.count_nonzero())
        if num_drawable == 0:
            raise ValueError("class_weights() must be positive for some class not excluded")
        return TableProposal(weights, num_drawable, self._device)

    def _excluded_ids(self, device: torch.device) -> Tensor:
        ids = torch.tensor(self._exclude, dtype=torch.int64, device="cpu")
        return ids.to(device, non_blocking=device.type != "mps")  # a step must not wait for it

    def _move_to(self, device: torch.device, dtype: torch.dtype | None = None) -> None:
        # Wrappers such as FSDP move parameters and buffers themselves, without calling `.to()`.
        if device != self._device:
            if self._device.type == "meta":
                self.to_empty(device=device)
            else:
                self.to(device)
        if dtype is not None and dtype != self._placement.dtype:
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
