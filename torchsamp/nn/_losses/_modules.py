"""The logistic losses: noise-contrastive estimation and negative sampling."""

import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from torchsamp._core.arguments.checks import check_real
from torchsamp._core.arguments.precision import is_half, working_dtype
from torchsamp.nn._losses._head import SampledHead
from torchsamp.nn._samplers._base import CandidateSampler
from torchsamp.nn._stages import _sampled
from torchsamp.nn._stages._batch import NO_TARGET, Batch
from torchsamp.nn._stages._candidates import Candidates
from torchsamp.nn._stages._vectors import Table
from torchsamp.nn._workarounds._data_parallel import with_sparse_gradient


class NCELoss(SampledHead):
    r"""Noise-contrastive estimation: a logistic loss that tells the target from k noise classes.

    With scores s, expected counts c and ``log_normalizer`` :math:`\log Z`, the loss for target t
    and noise classes j is

    .. math::

        \ell = \operatorname{softplus}(-z_t) + \sum_j \operatorname{softplus}(z_j),
        \qquad z_i = s_i - \log Z - \log c_i.

    See `Gutmann and Hyvärinen (2010) <https://proceedings.mlr.press/v9/gutmann10a.html>`__ and
    `Mnih and Teh (2012) <https://arxiv.org/abs/1206.6426>`__. A noise class that equals the target
    is kept, because only then is the optimum :math:`s - \log Z = \log p`.

    The other arguments are `SampledSoftmaxLoss`'s, except ``"auto"``, ``exact`` and those that
    apply only in training.

    Args:
        log_normalizer: Subtracted from every score. The default, log V, makes freshly initialised
            scores normalised. For a trained layer pass the typical ``logsumexp`` of its logits.
        learn_normalizer: Whether ``log_normalizer`` is a parameter rather than a buffer.
        replacement: Whether the noise classes are independent draws rather than one per stratum.
        per_example: Whether each example has its own k negatives. This takes N k d memory.

    Example:
        >>> head = ts.nn.NCELoss(16, 10_000, num_samples=25)
        >>> round(head(torch.zeros(256, 16), torch.randint(10_000, (256,))).item())
        4
    """

    log_normalizer: Tensor

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        num_samples: int,
        *,
        sampler: CandidateSampler | None = None,
        bias: bool = True,
        sparse: bool = False,
        ignore_index: int = NO_TARGET,
        reduction: str = "mean",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        log_normalizer: float | None = None,
        learn_normalizer: bool = False,
        replacement: bool = False,
        per_example: bool = False,
        normalize: bool = False,
        temperature: float | nn.Parameter = 1.0,
        softcap: float | None = None,
    ) -> None:
        self.replacement = replacement  # decides which num_samples are valid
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
        self.per_example = per_example
        if log_normalizer is None:
            log_normalizer = math.log(self.num_classes)
        self._initial_log_normalizer = check_real("log_normalizer", log_normalizer)
        self._learn_normalizer = learn_normalizer
        self._register_normalizer()
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Initialise as ``nn.Linear`` does, and restore the initial log normaliser."""
        super().reset_parameters()
        nn.init.constant_(self.log_normalizer, self._initial_log_normalizer)

    def _register_normalizer(self) -> None:
        value = self.weight.new_full((1,), self._initial_log_normalizer)  # FSDP rejects scalars
        if self._learn_normalizer:
            self.register_parameter("log_normalizer", nn.Parameter(value))
        else:  # bfloat16 would round it by up to 0.03, and so change every gradient by 3%
            wide = value.to(working_dtype(value.dtype)).fill_(self._initial_log_normalizer)
            self.register_buffer("log_normalizer", wide)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self.log_normalizer
        super()._apply(fn, recurse)
        after = self.log_normalizer
        if not (self._learn_normalizer or before.is_meta) and is_half(after):
            self.log_normalizer = before.to(after.device)
        return self

    def _share_parameters(self, linear: nn.Linear) -> None:
        super()._share_parameters(linear)
        self._register_normalizer()

    def _sampled_loss(
        self, batch: Batch, table: Table, candidates: Candidates, reduction: str
    ) -> Tensor:
        log_normalizer = self.log_normalizer
        if self.sparse and log_normalizer.requires_grad:
            log_normalizer = with_sparse_gradient(log_normalizer)
        return _sampled.logistic(batch, table, candidates, reduction, log_normalizer)


class NegativeSamplingLoss(SampledHead):
    r"""word2vec's loss, over k independent negatives.

    With scores s, the loss for target t and negatives j is that of
    `Mikolov et al. (2013) <https://arxiv.org/abs/1310.4546>`__:

    .. math:: \ell = \operatorname{softplus}(-s_t) + \sum_j \operatorname{softplus}(s_j)

    It does not correct for the sampler, so the scores converge to :math:`\log p - \log(k q)`, as
    `Levy and Goldberg (2014)
    <https://papers.nips.cc/paper/5477-neural-word-embedding-as-implicit-matrix-factorization>`__
    show. That suits embeddings. `logits`, `log_prob`, `topk`, `to_linear` and ``eval()`` add
    :math:`\log q` back, so they describe p. The bias starts near :math:`-\log k`, the optimum when
    p equals q.

    The other arguments are `SampledSoftmaxLoss`'s, except ``"auto"``, ``exact`` and those that
    apply only in training.

    Args:
        per_example: Whether each example has its own k negatives. This takes N k d memory.

    Example:
        >>> sampler = ts.nn.UnigramSampler([3, 1], power=1.0)
        >>> head = ts.nn.NegativeSamplingLoss(4, 2, 5, sampler=sampler, bias=False)
        >>> head.log_prob(torch.zeros(4)).exp().detach()
        tensor([0.7500, 0.2500])
    """

    replacement = True
    _subtracts_log_counts = False

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        num_samples: int,
        *,
        sampler: CandidateSampler | None = None,
        bias: bool = True,
        sparse: bool = False,
        ignore_index: int = NO_TARGET,
        reduction: str = "mean",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        per_example: bool = False,
        normalize: bool = False,
        temperature: float | nn.Parameter = 1.0,
        softcap: float | None = None,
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
        self.per_example = per_example
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Initialise as ``nn.Linear`` does, then lower the bias by log k."""
        super().reset_parameters()
        if self.bias is not None:
            with torch.no_grad():
                self.bias.sub_(math.log(self.num_samples))

    def _sampled_loss(
        self, batch: Batch, table: Table, candidates: Candidates, reduction: str
    ) -> Tensor:
        return _sampled.logistic(batch, table, candidates, reduction, None)
