"""What the three loss modules share: drawing, exact evaluation and export."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsamp._core.arguments.checks import check_int
from torchsamp._core.quirks.eager import (
    eager,
    eager_unless_exporting,
    is_compiling_for_speed,
    run_while_tracing,
)
from torchsamp.nn._all_classes import _blocks as _all_classes
from torchsamp.nn._all_classes import _ranking
from torchsamp.nn._losses._growth import extended, grown_sampler, mean_row
from torchsamp.nn._losses._layer import OutputLayer
from torchsamp.nn._samplers._adaptive import AdaptiveUnigramSampler
from torchsamp.nn._samplers._base import CandidateSampler
from torchsamp.nn._samplers._fixed import FIXED_SAMPLERS
from torchsamp.nn._stages._batch import Batch, flatten_hidden, make_batch
from torchsamp.nn._stages._candidates import Candidates, check_candidates
from torchsamp.nn._stages._filter import make_filter
from torchsamp.nn._stages._forms import uses_only
from torchsamp.nn._stages._known import NOTHING, Known, with_known
from torchsamp.nn._stages._reduce import reduce
from torchsamp.nn._stages._vectors import Table
from torchsamp.nn._workarounds._checkpoint_replay import is_rewound
from torchsamp.nn._workarounds._data_parallel import data_parallel_groups
from torchsamp.nn._workarounds._hugging_face import drop_shared_names, is_inside, share_again
from torchsamp.nn._workarounds._sparse_exchange import exchange_if_needed


class SampledHead(OutputLayer):
    """A linear output layer joined to a loss that trains it on a sample of the classes.

    It is the base of `SampledSoftmaxLoss`, `NCELoss` and `NegativeSamplingLoss`, for annotations
    and ``isinstance``. To change a loss, subclass one of those.
    """

    per_example = False
    _is_softmax = False
    _subtracts_log_counts = True
    _fsdp_mesh: Any = None
    _shares_a_linear = False
    _loading_linear: tuple[nn.Linear, ...] = ()  # in a tuple, so that it is not a submodule

    @classmethod
    def from_linear(cls, linear: nn.Linear, num_samples: int | str, **options: Any) -> Self:
        """Make a loss that shares, and leaves unchanged, the parameters of ``linear``.

        To fine-tune a trained layer on new data with Adam, give `SampledSoftmaxLoss`
        ``exact_rows=32``, or the layer adapts too slowly. That needs dense gradients.

        Args:
            linear: The output layer to train.
            num_samples: k.
            **options: The constructor's keywords, except ``bias``, ``device`` and ``dtype``.
        """
        if not isinstance(linear, nn.Linear):
            raise TypeError(f"linear must be an nn.Linear, got {type(linear).__name__}")
        weight = linear.weight
        if not all(isinstance(each, (nn.Parameter, type(None))) for each in (weight, linear.bias)):
            raise TypeError(
                "linear must have plain parameters to share, but it computes them from others, as "
                "weight_norm and pruning do; remove that first, and apply it to the loss instead"
            )
        num_classes, in_features = weight.shape
        # On the meta device the loss neither allocates nor initialises a second table.
        table: Any = {"bias": linear.bias is not None, "device": "meta", "dtype": weight.dtype}
        loss = cls(in_features, num_classes, num_samples, **table, **options)
        loss._share_parameters(linear)
        loss._shares_a_linear = True
        if is_inside("from_pretrained"):
            loss._loading_linear = (linear,)
        return loss

    def to_linear(self) -> nn.Linear:
        """Return an ``nn.Linear`` that computes `logits` and shares this module's parameters.

        Computed values are copied instead of shared: a weight and bias divided by a temperature,
        negative sampling's bias plus log q, and a weight under ``weight_norm``.
        ``normalize`` and ``softcap`` are not linear, and raise a ``ValueError``.
        """
        (weight, bias, _, form), prior = self._table(), self._log_prior()
        dtype = weight.dtype
        if not uses_only(form, "temperature"):
            name = next(name for name in self._describe_options() if name != "temperature")
            raise ValueError(
                f"an nn.Linear cannot compute logits with {name}={getattr(self, name)}; serve "
                f"with this module's logits or topk, which torch.export takes"
            )
        if form.has_temperature():
            weight, bias = form.prepare(weight, bias)  # scales the weight instead of hidden
        if prior is not None:
            bias = prior if bias is None else bias + prior
        linear = nn.Linear(self.in_features, self.num_classes, bias is not None, device="meta")
        for name, value in ("weight", weight), ("bias", bias):
            if not isinstance(value, (nn.Parameter, type(None))):
                value = nn.Parameter(value.detach().to(dtype))
            setattr(linear, name, value)
        return linear

    def forward(
        self,
        hidden: Tensor,
        target: Tensor,
        *,
        target_weights: Tensor | None = None,
        exclude: Any = None,
        hard_negatives: Any = None,
        candidates: Candidates | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Return the sampled loss in training mode, and the exact cross-entropy in ``eval()``.

        Args:
            hidden: Features of shape ``(..., d)``.
            target: Class ids of shape ``(...)``, or ``(..., T)`` for T true classes an example.
                Pad with ``ignore_index`` where an example has fewer.
            target_weights: Non-negative weights, shaped like ``target``. A row's loss is then the
                weighted sum over its targets, in place of their mean. For the softmax losses.
            exclude: Ids that are not to be a row's negatives, in the forms that `topk` takes. A
                row's targets are never removed.
            hard_negatives: Ids that are always among a row's negatives: ``(..., m)``, padded with
                ``ignore_index`` or -1, or a list of lists. If mining finds the target, leave it
                in; skipping it biases the fit.
            candidates: Negatives to use in place of a fresh draw.
            generator: The source of randomness, in place of the global one.
        """
        known = self._known(target_weights, exclude, hard_negatives)
        table = self._table(sampled=self.training)
        if table.sparse:
            exchange_if_needed(table.weight.device)
        if self.training:
            return self._train_on(
                table, hidden, target, self.reduction, candidates, generator, known
            )
        batch = self._batch(hidden, target, table, known)
        return reduce(batch, _all_classes.softmax(batch, table, self._log_prior()), self.reduction)

    def train(self, mode: bool = True) -> Self:
        """Set the mode: the loss is sampled if it is true, and exact if not."""
        if self._loading_linear and not mode and is_inside("from_pretrained"):  # its last step
            share_again(self, *self._loading_linear)
            self._loading_linear = ()
        return super().train(mode)

    def logits(self, hidden: Tensor) -> Tensor:
        """Logits of all classes, shape ``(..., V)``. Their softmax is the model's distribution."""
        logits, dtype = self._all_logits(hidden)
        return logits.to(dtype)

    def log_prob(self, hidden: Tensor) -> Tensor:
        """Exact log probabilities of all classes, shape ``(..., V)``."""
        logits, dtype = self._all_logits(hidden)
        return logits.log_softmax(-1).to(dtype)

    @torch.no_grad()
    def topk(
        self, hidden: Tensor, k: int, *, exclude: Any = None, allow: Any = None
    ) -> torch.return_types.topk:
        """``log_prob(hidden).topk(k)`` in bounded memory, without gradients.

        ``exclude`` and ``allow`` remove classes from the list without changing the probabilities of
        the others. If fewer than k are left, the list is padded with id -1 and value -inf.

        Args:
            hidden: Features of shape ``(..., d)``.
            k: How many classes to return for each row.
            exclude: Ids to leave out: a list of lists, one for each row; ``(..., E)``, padded with
                ``ignore_index`` or -1; or ``(E,)`` for all rows.
            allow: The only classes to consider, as a vector of ids or a ``(V,)`` boolean mask.
        """
        k = check_int("k", k, 1, self.num_classes)
        table = self._table()
        rows, dtype = flatten_hidden(hidden, table.weight)
        chosen = make_filter(exclude, allow, hidden, self.num_classes, self.ignore_index)
        best, ids, total = _ranking.best_logits(rows, table, k, self._log_prior(), chosen)
        shape = (*hidden.shape[:-1], k)
        return torch.return_types.topk(((best - total).view(shape).to(dtype), ids.view(shape)))

    @torch.no_grad()
    def rank(
        self, hidden: Tensor, target: Tensor, *, exclude: Any = None, allow: Any = None
    ) -> Tensor:
        """Each target's place among all the classes, from 1, in bounded memory.

        The result is int64, shaped like ``target``. Ties and NaN count against a target, and an
        ignored one gets V + 1. ``exclude`` and ``allow`` are those of `topk`, but never remove
        the target itself, so a list of all of a user's items can serve as ``exclude``.

        Example:
            >>> head = ts.nn.SampledSoftmaxLoss(8, 1000, 32)
            >>> hidden = torch.randn(2, 8)
            >>> best = head.topk(hidden, 3).indices
            >>> head.rank(hidden, best[:, 2], exclude=[[], best[1, :1]])
            tensor([3, 2])
        """
        table = self._table()
        batch = self._batch(hidden, target, table)
        chosen = make_filter(exclude, allow, hidden, self.num_classes, self.ignore_index)
        return _ranking.ranks(batch, table, self._log_prior(), chosen).view(target.shape)

    def effective_sample_size(
        self, hidden: Tensor, *, generator: torch.Generator | None = None
    ) -> Tensor:
        r"""How many of the k negatives do useful work, from 1 to k for each row of ``hidden``.

        It is computed from one fresh draw, with logits s and expected counts c:

        .. math::

            \mathrm{ESS} = \min\biggl(k, \frac{(\sum_j w_j)^2}{\sum_j w_j^2 (1 - c_j)}\biggr),
            \qquad w_j = \frac{e^{s_j}}{c_j}

        The factor :math:`1 - c_j` is there because a class that is certain to be drawn adds no
        variance. It is left out when drawing with replacement. The sampled normaliser has a
        relative error of about :math:`1 / \sqrt{\mathrm{ESS}}`.

        A likely class that the draw missed does not lower the result, so a large value does not
        show that k is enough; `SampledSoftmaxLoss.sampling_error` does.
        """
        table = self._table()
        rows, dtype = flatten_hidden(hidden, table.weight)
        self._move_to_weight_device()
        ids, log_count, _ = self.sampler.sample(
            self.num_samples, replacement=self.replacement, generator=generator
        )
        with torch.no_grad():
            # Without a correction the model's logits include log q, which cancels the count.
            shift = -log_count if self._subtracts_log_counts else None
            logits = _all_classes.all_logits(rows, table.restricted(ids, rows.dtype), shift)
            variance = logits.softmax(1).square_()
            if not self.replacement:
                variance *= -log_count.expm1()
            size = variance.sum(1).clamp(1 / self.num_samples, 1).reciprocal()
        return size.view(hidden.shape[:-1]).to(dtype)

    def resize(self, num_classes: int, *, sampler: CandidateSampler | None = None) -> None:
        """Grow to ``num_classes`` classes, keeping the weights and what the sampler has counted.

        Added classes start near the mean of the others, so predictions hardly move. The parameters
        change in place: a tied embedding grows too, and `torchsamp.optim.LazyAdamW` still works.
        Any other optimiser must be made anew.

        Args:
            num_classes: The new V, at least the present one.
            sampler: A replacement that has the new V. Needed if the present sampler is custom.
        """
        first_new = len(self.weight)  # a loss that shares the weight may have grown it already
        num_classes = self._check_growth(check_int("num_classes", num_classes, first_new), sampler)
        if sampler is None:
            sampler = grown_sampler(self.sampler, num_classes)
        elif sampler.num_classes != num_classes:
            raise ValueError(f"sampler must have {num_classes} classes, got {sampler.num_classes}")
        self._grow(
            num_classes,
            range(num_classes),
            first_new,
            lambda rows: extended(rows, num_classes, mean_row(rows)),
        )
        self.sampler = sampler.train(self.training)
        self._move_to_weight_device()

    def _train_on(
        self,
        table: Table,
        hidden: Tensor,
        target: Tensor,
        reduction: str,
        candidates: Candidates | None = None,
        generator: torch.Generator | None = None,
        known: Known = NOTHING,
    ) -> Tensor:
        given = hidden, target, known, candidates
        batch, candidates = self._batch_and_candidates(table, *given, generator)
        return self._sampled_loss(batch, table, candidates, reduction)

    def _batch_and_candidates(
        self,
        table: Table,
        hidden: Tensor,
        target: Tensor,
        known: Known,
        candidates: Candidates | None,
        generator: torch.Generator | None,
    ) -> tuple[Batch, Candidates]:
        if candidates is None and generator is None and self._can_trace_the_draw():
            batch = self._batch(hidden, target, table, known)
            self._build_tables(1 if self.replacement else self._num_samples)
            shape = batch.target.shape[:1] if self.per_example else ()
            request = self._num_samples, batch.target, batch.kept, self.replacement, None, shape
            candidates = self.sampler._draw(*request)
        elif candidates is None:
            batch, candidates = self._batch_and_draw(hidden, target, table, known, generator)
        else:
            batch = self._batch(hidden, target, table, known)
            candidates = check_candidates(
                candidates, batch, target.shape, self.num_classes, counts=self._subtracts_log_counts
            )
        return batch, candidates

    def _sampled_loss(
        self, batch: Batch, table: Table, candidates: Candidates, reduction: str
    ) -> Tensor:
        raise NotImplementedError

    def _num_samples_for(self, batch: Batch, table: Table) -> int:
        """The k of a training step. Called only once a step."""
        return self._num_samples

    def _can_trace_the_draw(self) -> bool:
        return is_compiling_for_speed() and type(self.sampler) in FIXED_SAMPLERS

    @run_while_tracing
    def _build_tables(self, num_strata: int) -> None:
        """A compiled graph can read the sampler's tables, but not build them."""
        self._move_to_weight_device()
        self.sampler._build_tables(num_strata)

    def _groups(self) -> list[Any]:
        """The process groups whose ranks train this loss together."""
        named = getattr(self.sampler, "process_group", None)
        return data_parallel_groups(self._fsdp_mesh) if named is None else [named]

    def _fit_sampler(self, sampler: CandidateSampler) -> CandidateSampler:
        if sampler.num_classes != self.num_classes:
            raise ValueError(
                f"sampler must have {self.num_classes} classes, got {sampler.num_classes}"
            )
        return sampler

    def _on_fsdp_sharding(self, mesh: Any) -> None:
        self._fsdp_mesh = mesh

    def _share_parameters(self, linear: nn.Linear) -> None:
        self.weight, self.bias = linear.weight, linear.bias  # type: ignore[assignment]
        self._move_to_weight_device()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._shares_a_linear and is_inside("save_pretrained"):
            drop_shared_names(destination, prefix)

    def _log_prior(self) -> Tensor | None:
        """What a loss without a correction leaves out of its scores: log q of every class."""
        if self._subtracts_log_counts:
            return None
        if not self._can_trace_the_draw():
            return self._sampler_log_probs()
        self._build_tables(1)
        return self.sampler._log_probs(self.weight.device)

    @eager_unless_exporting
    def _sampler_log_probs(self) -> Tensor:
        return self.sampler._log_probs(self.weight.device)

    def _all_logits(self, hidden: Tensor) -> tuple[Tensor, torch.dtype]:
        table = self._table()
        rows, dtype = flatten_hidden(hidden, table.weight)
        logits = _all_classes.all_logits(rows, table, self._log_prior())
        return logits.view(*hidden.shape[:-1], self.num_classes), dtype

    def _known(self, target_weights: Any, exclude: Any, hard_negatives: Any) -> Known:
        name = type(self).__name__
        if target_weights is not None and not self._is_softmax:
            raise TypeError(f"{name} takes no target_weights, which only the softmax losses do")
        if hard_negatives is not None and not self._subtracts_log_counts:
            raise TypeError(
                f"{name} takes no hard_negatives: it does not correct for how often a class is a "
                f"negative, so they would be ranked too low. Use NCELoss or SampledSoftmaxLoss"
            )
        return Known(target_weights, exclude, hard_negatives)

    def _batch(self, hidden: Tensor, target: Tensor, table: Table, known: Known = NOTHING) -> Batch:
        batch = make_batch(hidden, target, table.weight, self.num_classes, self.ignore_index)
        return with_known(batch, known, target.shape, self.num_classes, self.ignore_index)

    @eager
    def _batch_and_draw(
        self,
        hidden: Tensor,
        target: Tensor,
        table: Table,
        known: Known,
        generator: torch.Generator | None,
    ) -> tuple[Batch, Candidates]:
        # First, so that a bad batch is never counted.
        batch = self._batch(hidden, target, table, known)
        sampler = self.sampler
        if isinstance(sampler, AdaptiveUnigramSampler):
            sampler._wrapper_groups[:] = data_parallel_groups(self._fsdp_mesh)

        def draw() -> Candidates:
            k = self._num_samples_for(batch, table)
            return sampler._sample_for(batch, k, generator, self.replacement, self.per_example)

        def advance_stream(drawn: Candidates) -> None:
            if is_rewound(generator):
                *shape, count = drawn.ids.shape
                options: dict[str, Any] = {"sample_shape": shape} if shape else {}
                sampler.sample(count, replacement=self.replacement, generator=generator, **options)

        return batch, self._replay_log.once(
            draw, batch.hidden, batch.target, batch.kept, advance_stream
        )
