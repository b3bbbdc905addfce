"""Sampled softmax over class vectors that a module computes."""

from __future__ import annotations

import math
from itertools import chain
from typing import Any, Literal, NoReturn

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchsamp._core.arguments.checks import check_int
from torchsamp._core.quirks.eager import eager, is_traced
from torchsamp.nn._losses._auto import MAX_SAMPLES
from torchsamp.nn._losses._softmax import SampledSoftmaxLoss
from torchsamp.nn._samplers._base import CandidateSampler, evaluating
from torchsamp.nn._stages import _sampled
from torchsamp.nn._stages._batch import NO_TARGET, Batch
from torchsamp.nn._stages._candidates import Candidates
from torchsamp.nn._stages._forms import option_defaults
from torchsamp.nn._stages._logits import LogitForm
from torchsamp.nn._stages._vectors import Table


class TowerSoftmaxLoss(SampledSoftmaxLoss):
    r"""`SampledSoftmaxLoss` whose class vectors come from an item tower instead of a table.

    The loss is that of `Jean et al. (2015) <https://arxiv.org/abs/1412.2007>`__, with the scores

    .. math:: s_i = \text{hidden} \cdot \operatorname{tower}(i).

    A training step runs the tower once, on the distinct ids among its targets and negatives.
    Whatever is exact (``eval()``, `topk`, `rank`, ``exact=True``) runs it on all V ids at every
    call, so evaluate many batches on what `tabulate` returns.

    The other arguments are `SampledSoftmaxLoss`'s, except ``bias``, ``sparse``, ``device`` and
    ``dtype``, which the tower decides.

    Args:
        tower: Maps an int64 vector of M class ids to vectors of shape ``(M, d)``. It becomes a
            submodule, so its parameters are among this module's.
        chunk_size: How many ids the tower is given at once when it runs on all of them.

    Example:
        >>> features = nn.Embedding.from_pretrained(torch.randn(5000, 20))
        >>> tower = nn.Sequential(features, nn.Linear(20, 8))
        >>> head = ts.nn.TowerSoftmaxLoss(tower, 8, 5000, num_samples=64)
        >>> head(torch.randn(32, 8), torch.randint(5000, (32,))).backward()
        >>> head.tabulate().topk(torch.randn(3, 8), 10).indices.shape
        torch.Size([3, 10])
    """

    bias = None

    def __init__(
        self,
        tower: nn.Module,
        in_features: int,
        num_classes: int,
        num_samples: int | Literal["auto"],
        *,
        sampler: CandidateSampler | None = None,
        ignore_index: int = NO_TARGET,
        reduction: str = "mean",
        max_samples: int = MAX_SAMPLES,
        exact: bool = False,
        remove_accidental_hits: bool = True,
        chunk_size: int = 4096,
        normalize: bool = False,
        temperature: float | nn.Parameter = 1.0,
        softcap: float | None = None,
        label_smoothing: float = 0.0,
        class_weight: Any = None,
        z_loss: float = 0.0,
        angular_margin: float = 0.0,
        cosine_margin: float = 0.0,
    ) -> None:
        if not isinstance(tower, nn.Module):
            raise TypeError(f"tower must be an nn.Module, got {type(tower).__name__}")
        super().__init__(
            in_features,
            num_classes,
            num_samples,
            sampler=sampler,
            ignore_index=ignore_index,
            reduction=reduction,
            max_samples=max_samples,
            exact=exact,
            remove_accidental_hits=remove_accidental_hits,
        )
        self._set_logit_options(normalize, temperature, softcap)
        self._set_softmax_options(
            label_smoothing, class_weight, z_loss, angular_margin, cosine_margin
        )
        self.tower, self.chunk_size = tower, check_int("chunk_size", chunk_size, 1)
        self._move_to_weight_device()

    @classmethod
    def from_linear(cls, *args: Any, **options: Any) -> NoReturn:
        """Always raises a ``TypeError``; use `SampledSoftmaxLoss.from_linear`."""
        raise TypeError("a linear layer is a table; use SampledSoftmaxLoss.from_linear")

    @torch.no_grad()
    def tabulate(self) -> SampledSoftmaxLoss:
        """A frozen head in ``eval()`` that holds every class's vector as the tower now gives it."""
        table = self._table_to_measure()
        head = SampledSoftmaxLoss(
            self.in_features,
            self.num_classes,
            self.num_samples,
            bias=False,
            device="meta",
            ignore_index=self.ignore_index,
            reduction=self.reduction,
        )
        for name in option_defaults(LogitForm):
            value = getattr(table.form, name)
            setattr(head, name, float(value) if name == "temperature" else value)
        head.weight = nn.Parameter(table.weight, requires_grad=False)
        head._move_to_weight_device()
        return head.eval()

    def reset_parameters(self) -> None:
        """Restore any learned temperature. The tower is left to initialise itself."""
        if self._temperature is None:
            self.learned.reset_parameters()

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        """An empty ``(0, d)`` table, with the device and dtype of the tower."""
        tower = getattr(self, "tower", self)  # the constructor assigns the tower last
        floats = filter(Tensor.is_floating_point, chain(tower.parameters(), tower.buffers()))
        like = next(floats, self.sampler._placement)
        return torch.empty(0, self.in_features, dtype=like.dtype, device=like.device)

    def _accept(self, name: str, value: Any) -> Any:
        if name == "exact_rows" and value != 0:
            raise ValueError(f"exact_rows must be 0, since a tower has no table, got {value!r}")
        return super()._accept(name, value)

    def _make_parameters(self, bias: bool, **placement: Any) -> None:
        """Make none, since the tower holds all the parameters."""

    def _class_parameters(self) -> list[Any]:
        return []

    def _table(self, sampled: bool = False) -> Table:
        form = self._logit_form(sampled, self.weight)
        if sampled and not self.exact:
            return Table(self.weight, None, form=form)
        # Chunks of near-equal size, because a last chunk of one row would break batch norm.
        count = math.ceil(self.num_classes / self.chunk_size)
        chunks = torch.arange(self.num_classes, device=self.weight.device).tensor_split(count)
        if not torch.is_grad_enabled() or is_traced():
            return Table(torch.cat([self._vectors(ids) for ids in chunks]), None, form=form)
        # Checkpointing avoids keeping the tower's activations for every class.
        parts = [checkpoint(self._vectors, ids, use_reentrant=False) for ids in chunks]
        return Table(torch.cat(parts), None, form=form)

    def _table_to_measure(self, in_use: Table | None = None) -> Table:
        # Older versions of autocast would cache these weights without their gradients.
        was_caching = torch.is_autocast_cache_enabled()
        torch.set_autocast_cache_enabled(False)
        try:
            with torch.no_grad(), evaluating(self.tower):  # so that batch norm learns nothing
                return self._table()
        finally:
            torch.set_autocast_cache_enabled(was_caching)

    def _vectors(self, ids: Tensor) -> Tensor:
        vectors, shape = self.tower(ids), (ids.shape[0], self.in_features)
        if not (isinstance(vectors, Tensor) and vectors.is_floating_point()):
            found = getattr(vectors, "dtype", type(vectors).__name__)
            raise TypeError(f"tower must return a floating-point tensor, got {found}")
        if vectors.shape != shape:
            raise ValueError(
                f"tower must return shape {shape} for {shape[0]} ids, got {tuple(vectors.shape)}"
            )
        return vectors

    def _sampled_loss(
        self, batch: Batch, table: Table, candidates: Candidates, reduction: str
    ) -> Tensor:
        # From here on, a class's id is its index among the distinct ids.
        ids, batch, candidates = _renumbered(batch, candidates)
        form = self._softmax_form(batch.hidden)
        if form.class_weight is not None:
            form = form._replace(class_weight=form.class_weight[ids])
        table = Table(self._vectors(ids), None, form=table.form)
        options = self.remove_accidental_hits, form, self.num_classes
        return _sampled.softmax(batch, table, candidates, reduction, *options)


@eager
def _renumbered(batch: Batch, candidates: Candidates) -> tuple[Tensor, Batch, Candidates]:
    """The distinct ids to score, and the inputs with each id replaced by its place among them."""
    ids = _sampled.listed_ids(batch, candidates.ids).unique()

    def places(given: Tensor) -> Tensor:
        return torch.searchsorted(ids, given.contiguous()).clamp_(max=len(ids) - 1)

    def listed(given: Tensor | None) -> Tensor | None:
        """An id that is not scored stays distinct, because label smoothing counts it."""
        if given is None:
            return None
        found = places(given)
        return found.where(ids[found] == given, given + len(ids)).where(given >= 0, given)

    batch = batch._replace(
        target=places(batch.target), excluded=listed(batch.excluded), hard=listed(batch.hard)
    )
    return ids, batch, candidates._replace(ids=places(candidates.ids))
