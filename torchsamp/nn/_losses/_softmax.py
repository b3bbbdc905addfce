"""Sampled softmax, with its choice of k and its switch to exact training."""

from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchsamp._core.arguments.checks import check_flag, check_int
from torchsamp._core.quirks.eager import eager
from torchsamp.nn._all_classes import _exact, _exact_rows
from torchsamp.nn._all_classes._sampling_error import likeliest
from torchsamp.nn._losses._auto import AUTO, MAX_SAMPLES, AutoSamples
from torchsamp.nn._losses._head import SampledHead
from torchsamp.nn._samplers._base import CandidateSampler
from torchsamp.nn._stages import _sampled
from torchsamp.nn._stages._batch import NO_TARGET, Batch, flatten_hidden
from torchsamp.nn._stages._candidates import Candidates
from torchsamp.nn._stages._known import NOTHING, Known
from torchsamp.nn._stages._vectors import Table
from torchsamp.nn._workarounds._checkpoint_replay import ReplayLog, is_rewound


class SampledSoftmaxLoss(SampledHead):
    r"""Replaces ``nn.Linear`` and ``cross_entropy`` with a softmax over k sampled classes.

    With scores ``s = weight @ hidden + bias`` and expected counts c, the loss for target t and
    negatives j is

    .. math:: \ell = -z_t + \log\Bigl(e^{z_t} + \sum_j e^{z_j}\Bigr), \qquad z_i = s_i - \log c_i.

    See `Bengio and Senécal (2008) <https://doi.org/10.1109/TNN.2007.912312>`__ and
    `Jean et al. (2015) <https://arxiv.org/abs/1412.2007>`__. The loss lies below the true
    cross-entropy on average, so report perplexity from ``eval()``, where the call is exact.

    Args:
        in_features: d, the size of ``hidden``'s last axis.
        num_classes: V.
        num_samples: k, the number of distinct negatives, shared by the batch. With ``"auto"`` the
            loss measures its `sampling_error` now and then, and draws as many as it needs.
        max_samples: The most that ``"auto"`` may draw.
        exact: Whether to train on all classes instead, in bounded memory. Like ``num_samples``,
            it is an attribute that can be changed between steps.
        exact_rows: m, how many random rows of each batch to score against all classes, so that
            every class gets a gradient at every step. Use about 32 to fine-tune on new data. It
            costs two (m, V, d) products, and ``sparse`` gradients cannot have it.
        sampler: Draws the negatives. By default an `AdaptiveUnigramSampler`.
        bias: Whether each class has a bias.
        sparse: Whether ``weight`` and ``bias`` get sparse gradients, which makes the cost of a
            step independent of V. Train them with `torchsamp.optim.LazyAdamW`.
        ignore_index: The target value that adds nothing to the loss or its gradients.
        reduction: ``"mean"`` over the rows that have a target, ``"sum"`` or ``"none"``.
        device: Where the parameters live.
        dtype: The parameters' dtype.
        remove_accidental_hits: Whether to hide a sampled class from the rows whose target it is.
        normalize: Whether ``hidden`` and the class vectors are scaled to length 1 first.
        temperature: Divides the product and the bias. An ``nn.Parameter`` is learned.
        softcap: If given, a logit s then becomes ``softcap * tanh(s / softcap)``.
        label_smoothing: As in ``cross_entropy``. This and the options below apply only in training.
        class_weight: A weight for each class, as ``cross_entropy``'s ``weight``.
        z_loss: Adds this times the square of each row's log-sum-exp.
        angular_margin: Radians added to the target's angle, as in ArcFace, by
            `Deng et al. (2019) <https://arxiv.org/abs/1801.07698>`__. Needs ``normalize``.
        cosine_margin: Subtracted from the target's cosine, as in CosFace, by
            `Wang et al. (2018) <https://arxiv.org/abs/1801.09414>`__. Needs ``normalize``.

    Attributes:
        weight: Class vectors of shape ``(V, d)``. Assign an embedding's weight to tie the two.
        bias: Class biases of shape ``(V,)``, or ``None``.

    Example:
        >>> head = ts.nn.SampledSoftmaxLoss(16, 50_000, num_samples=64)
        >>> hidden, target = torch.randn(8, 20, 16), torch.randint(50_000, (8, 20))
        >>> head(hidden, target).backward()
        >>> head.topk(hidden, 5).indices.shape
        torch.Size([8, 20, 5])
    """

    exact = False
    exact_rows = 0
    max_samples = MAX_SAMPLES
    _is_softmax = True

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        num_samples: int | Literal["auto"],
        *,
        sampler: CandidateSampler | None = None,
        bias: bool = True,
        sparse: bool = False,
        ignore_index: int = NO_TARGET,
        reduction: str = "mean",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        max_samples: int = MAX_SAMPLES,
        exact: bool = False,
        exact_rows: int = 0,
        remove_accidental_hits: bool = True,
        normalize: bool = False,
        temperature: float | nn.Parameter = 1.0,
        softcap: float | None = None,
        label_smoothing: float = 0.0,
        class_weight: Any = None,
        z_loss: float = 0.0,
        angular_margin: float = 0.0,
        cosine_margin: float = 0.0,
    ) -> None:
        super().__init__(
            in_features,
            num_classes,
            num_samples,
            sampler=sampler,
            bias=bias,
            sparse=sparse,
            ignore_index=ignore_index,
            reduction=reduction,
            device=device,
            dtype=dtype,
            normalize=normalize,
            temperature=temperature,
            softcap=softcap,
        )
        self._set_softmax_options(
            label_smoothing, class_weight, z_loss, angular_margin, cosine_margin
        )
        self.max_samples, self.exact, self.exact_rows = max_samples, exact, exact_rows
        self._rows_log = ReplayLog()
        self.remove_accidental_hits = remove_accidental_hits
        self.reset_parameters()

    def sampling_error(self, hidden: Tensor, num_samples: int | None = None) -> Tensor:
        r"""How much sampling weakens the top of each row's ranking, from 0 to 1.

        A target of probability p and expected count c loses about this share of its logit's
        gradient:

        .. math:: \frac{p \, (1 - c)}{p + c \, (1 - p)}

        The result is the mean of that share over a row's ten likeliest classes, which are found
        exactly, at O(V d) a row. ``"auto"`` keeps the average over the rows at 0.05.

        Args:
            hidden: Features of shape ``(..., d)``, as they are in training. 64 rows are enough.
            num_samples: The k to ask about, in place of the present one.
        """
        k = self.num_samples if num_samples is None else num_samples
        k = check_int("num_samples", k, 1, self.num_classes)
        with torch.no_grad():
            table = self._table_to_measure()
            rows, dtype = flatten_hidden(hidden, table.weight)
            self._move_to_weight_device()
            top = likeliest(rows, table)
            error = top.error(self.sampler._log_counts(top.ids, k))
        return error.view(hidden.shape[:-1]).to(dtype)

    def extra_repr(self) -> str:
        cap = "" if self._auto is None else f", max_samples={self.max_samples}"
        rows = f", exact_rows={self.exact_rows}" if self.exact_rows else ""
        return super().extra_repr() + cap + ", exact=True" * self.exact + rows

    def _accept(self, name: str, value: Any) -> Any:
        if name == "exact":
            return check_flag(name, value)
        if name == "exact_rows":
            return _exact_rows.check_count(value, self.sparse)
        return check_int(name, value, 1) if name == "max_samples" else super()._accept(name, value)

    @property
    def _auto(self) -> AutoSamples | None:
        return self._modules.get(AUTO)  # type: ignore[return-value]

    def _get_num_samples(self) -> int:
        if self._auto is None:
            return self._num_samples
        return self._auto.current(
            min(self.max_samples, self.num_classes - len(self.sampler._exclude))
        )

    def _set_num_samples(self, value: Any) -> None:
        if not isinstance(value, str):
            super()._set_num_samples(value)
            self._modules.pop(AUTO, None)
        elif value != AUTO:
            raise TypeError(f'num_samples must be an integer or "auto", got {value!r}')
        elif self._auto is None:
            self.add_module(AUTO, AutoSamples().train(self.training))

    def _num_samples_for(self, batch: Batch, table: Table) -> int:
        if self._auto is None:
            return self._num_samples
        groups = self._groups()
        return self._auto.advance(
            batch, lambda: self._table_to_measure(table), self.sampler, self.max_samples, groups
        )

    def _can_trace_the_draw(self) -> bool:
        return super()._can_trace_the_draw() and AUTO not in self._modules

    def _table_to_measure(self, in_use: Table | None = None) -> Table:
        return self._table() if in_use is None else in_use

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
        if self.exact:
            batch = self._batch(hidden, target, table, known)
            return _exact.softmax(batch, table, reduction, self._softmax_form(batch.hidden))
        given = hidden, target, known, candidates
        batch, candidates = self._batch_and_candidates(table, *given, generator)
        if self.exact_rows:
            return self._loss_with_exact_rows(batch, table, candidates, reduction, generator)
        return self._sampled_loss(batch, table, candidates, reduction)

    @eager  # the compiler would unroll the blocks of classes
    def _loss_with_exact_rows(
        self,
        batch: Batch,
        table: Table,
        candidates: Candidates,
        reduction: str,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        count = _exact_rows.check_count(self.exact_rows, table.sparse)
        if not any(each is not None and each.requires_grad for each in (table.weight, table.bias)):
            return self._sampled_loss(batch, table, candidates, reduction)
        choose = partial(_exact_rows.choose_rows, batch, count, generator)
        if is_rewound(generator):
            chosen = choose()
        else:
            chosen = self._rows_log.once(choose, batch.hidden, batch.target, batch.kept)
        options = self.remove_accidental_hits, self._softmax_form(batch.hidden)
        return _exact_rows.softmax(batch, table, candidates, chosen, reduction, *options)

    def _sampled_loss(
        self, batch: Batch, table: Table, candidates: Candidates, reduction: str
    ) -> Tensor:
        options = self.remove_accidental_hits, self._softmax_form(batch.hidden), self.num_classes
        return _sampled.softmax(batch, table, candidates, reduction, *options)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if self._auto is None:  # k is then an argument, and what "auto" stored does not apply
            for name in AutoSamples._COUNTS:
                state_dict.pop(f"{prefix}{AUTO}.{name}", None)
        super()._load_from_state_dict(state_dict, prefix, *args)
