"""The sampled losses over explicit weights and candidates."""

import math
from typing import Any

from torch import Tensor

from torchsamp._core.arguments.checks import check_tensor
from torchsamp.nn._stages import _sampled
from torchsamp.nn._stages._batch import NO_TARGET, Batch, make_batch
from torchsamp.nn._stages._candidates import Candidates, check_candidates
from torchsamp.nn._stages._known import Known, with_known
from torchsamp.nn._stages._logits import LogitForm
from torchsamp.nn._stages._products import operand_dtype
from torchsamp.nn._stages._softmax_options import SoftmaxForm
from torchsamp.nn._stages._vectors import Table


def sampled_softmax_loss(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    target: Tensor,
    candidates: Candidates,
    *,
    target_weights: Tensor | None = None,
    exclude: Any = None,
    hard_negatives: Any = None,
    remove_accidental_hits: bool = True,
    sparse: bool = False,
    ignore_index: int = NO_TARGET,
    reduction: str = "mean",
) -> Tensor:
    r"""Cross-entropy over the target and the sampled classes; see `SampledSoftmaxLoss`.

    With scores s and expected counts c, the loss for target t and negatives j is that of
    `Jean et al. (2015) <https://arxiv.org/abs/1412.2007>`__:

    .. math:: \ell = -z_t + \log\Bigl(e^{z_t} + \sum_j e^{z_j}\Bigr), \qquad z_i = s_i - \log c_i

    Args:
        hidden: Features of shape ``(..., d)``.
        weight: Class vectors of shape ``(V, d)``.
        bias: Class biases of shape ``(V,)``, or ``None``.
        target: Class ids of shape ``(...)``, or ``(..., T)`` for T true classes an example.
        candidates: What ``sampler.sample(k, target)`` returned.
        target_weights: As in `SampledHead.forward`.
        exclude: As in `SampledHead.forward`.
        hard_negatives: As in `SampledHead.forward`.
        remove_accidental_hits: Whether to hide a sampled class from the rows whose target it is.
        sparse: Whether ``weight`` and ``bias`` get sparse gradients. This breaks a compiled graph.
        ignore_index: The target value that adds nothing to the loss or its gradients.
        reduction: ``"mean"`` over the rows that have a target, ``"sum"`` or ``"none"``.

    Example:
        >>> counts = torch.tensor([0.25, 0.125]), torch.tensor([0.5])
        >>> candidates = ts.nn.Candidates(torch.tensor([1, 2]), counts[0].log(), counts[1].log())
        >>> hidden, weight, target = torch.ones(1, 4), torch.zeros(3, 4), torch.tensor([0])
        >>> ts.nn.functional.sampled_softmax_loss(hidden, weight, None, target, candidates).exp()
        tensor(7.0000)
    """
    batch, table = _batch_and_table(hidden, weight, bias, target, sparse, ignore_index)
    candidates = check_candidates(candidates, batch, target.shape, weight.shape[0])
    known = Known(target_weights, exclude, hard_negatives)
    batch = with_known(batch, known, target.shape, weight.shape[0], ignore_index)
    options = remove_accidental_hits, SoftmaxForm(), weight.shape[0]
    return _sampled.softmax(batch, table, candidates, reduction, *options)


def nce_loss(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    target: Tensor,
    candidates: Candidates,
    *,
    log_normalizer: Tensor | float | None = None,
    sparse: bool = False,
    ignore_index: int = NO_TARGET,
    reduction: str = "mean",
) -> Tensor:
    r"""Noise-contrastive estimation; see `NCELoss`.

    With scores s and expected counts c, the loss for target t and negatives j is that of
    `Mnih and Teh (2012) <https://arxiv.org/abs/1206.6426>`__:

    .. math::

        \ell = \operatorname{softplus}(-z_t) + \sum_j \operatorname{softplus}(z_j),
        \qquad z_i = s_i - \log Z - \log c_i

    The arguments are those of `sampled_softmax_loss`, and ``log_normalizer``, the one number
    :math:`\log Z`. It is log V by default; TensorFlow's ``nce_loss`` has 0.

    Example:
        >>> target = torch.tensor([3, 5])
        >>> candidates = ts.nn.UniformSampler(10_000).sample(25, target, replacement=True)
        >>> hidden, weight = torch.ones(2, 4), torch.zeros(10_000, 4)
        >>> ts.nn.functional.nce_loss(hidden, weight, None, target, candidates)
        tensor(4.2386)
    """
    batch, table = _batch_and_table(hidden, weight, bias, target, sparse, ignore_index)
    candidates = check_candidates(candidates, batch, target.shape, weight.shape[0])
    if log_normalizer is None:
        log_normalizer = math.log(weight.shape[0])
    elif isinstance(log_normalizer, Tensor) and log_normalizer.numel() != 1:
        raise ValueError(
            f"log_normalizer must be one number, got shape {tuple(log_normalizer.shape)}"
        )
    return _sampled.logistic(batch, table, candidates, reduction, log_normalizer)


def negative_sampling_loss(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    target: Tensor,
    candidates: Candidates,
    *,
    sparse: bool = False,
    ignore_index: int = NO_TARGET,
    reduction: str = "mean",
) -> Tensor:
    r"""word2vec's negative sampling; see `NegativeSamplingLoss`.

    With scores s, the loss for target t and negatives j is that of
    `Mikolov et al. (2013) <https://arxiv.org/abs/1310.4546>`__:

    .. math:: \ell = \operatorname{softplus}(-s_t) + \sum_j \operatorname{softplus}(s_j)

    The arguments are those of `sampled_softmax_loss`. Only the candidates' ids are used.

    Example:
        >>> target = torch.tensor([3, 5])
        >>> candidates = ts.nn.UniformSampler(100).sample(4, replacement=True)
        >>> hidden, weight = torch.ones(2, 4), torch.zeros(100, 4)
        >>> ts.nn.functional.negative_sampling_loss(hidden, weight, None, target, candidates)
        tensor(3.4657)
    """
    batch, table = _batch_and_table(hidden, weight, bias, target, sparse, ignore_index)
    candidates = check_candidates(candidates, batch, target.shape, weight.shape[0], counts=False)
    return _sampled.logistic(batch, table, candidates, reduction, None)


def _batch_and_table(
    hidden: Tensor, weight: Tensor, bias: Tensor | None, target: Tensor, sparse: bool, ignored: int
) -> tuple[Batch, Table]:
    check_tensor("weight", weight, floating=True)
    if weight.dim() != 2 or weight.numel() == 0:
        raise ValueError(f"weight must be a non-empty (V, d) matrix, got {tuple(weight.shape)}")
    if bias is not None:
        check_tensor("bias", bias, floating=True)
        if bias.shape != weight.shape[:1]:
            raise ValueError(f"bias must have shape ({len(weight)},), got {tuple(bias.shape)}")
    table = Table(weight, bias, sparse, LogitForm(operands=operand_dtype(weight, training=True)))
    return make_batch(hidden, target, weight, weight.shape[0], ignored), table
