"""The sampled losses over explicit weights and candidates."""

import math

import torch
from torch import Tensor

from torchsamp._core.checks import check_tensor
from torchsamp._core.precision import no_autocast
from torchsamp.nn._batch import NO_TARGET, Batch, check_ids, make_batch
from torchsamp.nn._candidates import Candidates
from torchsamp.nn._kernels import softplus
from torchsamp.nn._scores import Scores, gather_scores


def sampled_softmax_loss(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    target: Tensor,
    candidates: Candidates,
    *,
    remove_accidental_hits: bool = True,
    sparse: bool = False,
    ignore_index: int = NO_TARGET,
    reduction: str = "mean",
) -> Tensor:
    """Cross-entropy over the target and the sampled classes; see `SampledSoftmaxLoss`.

    Args:
        hidden: Features of shape ``(..., d)``.
        weight: Class vectors of shape ``(V, d)``.
        bias: Class biases of shape ``(V,)``, or ``None``.
        target: Class ids of shape ``(...)``, or ``(..., T)`` for T true classes an example.
        candidates: What ``sampler.sample(k, target)`` returned.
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
    batch = _make_batch(hidden, weight, bias, target, ignore_index)
    with no_autocast(hidden.device):
        scores = _gather(batch, weight, bias, candidates, sparse)
        scores = _subtract_log_counts(scores, candidates, target.shape)
        true, rest = scores.true_and_log_sum_exp(remove_accidental_hits)
        if true.shape[1] == 1:
            losses = softplus(rest - true[:, 0])
        else:
            logits = torch.cat([true.where(batch.kept, -math.inf), rest[:, None]], 1)
            losses = batch.average_over_targets(-logits.log_softmax(1)[:, :-1])
        return batch.reduce(losses, reduction)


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
    """Noise-contrastive estimation; see `NCELoss`.

    The arguments are those of `sampled_softmax_loss`, and ``log_normalizer``: one number that is
    subtracted from every score. It is log V by default; TensorFlow's ``nce_loss`` has 0.

    Example:
        >>> target = torch.tensor([3, 5])
        >>> candidates = ts.nn.UniformSampler(10_000).sample(25, target, replacement=True)
        >>> hidden, weight = torch.ones(2, 4), torch.zeros(10_000, 4)
        >>> ts.nn.functional.nce_loss(hidden, weight, None, target, candidates)
        tensor(4.2386)
    """
    batch = _make_batch(hidden, weight, bias, target, ignore_index)
    if log_normalizer is None:
        log_normalizer = math.log(weight.shape[0])
    elif isinstance(log_normalizer, Tensor):
        if log_normalizer.numel() != 1:
            raise ValueError(
                f"log_normalizer must be one number, got shape {tuple(log_normalizer.shape)}"
            )
        log_normalizer = log_normalizer.reshape(()).to(batch.hidden.dtype)
    with no_autocast(hidden.device):
        scores = _gather(batch, weight, bias, candidates, sparse)
        scores = _subtract_log_counts(scores, candidates, target.shape)
        return _logistic_loss(_subtract(scores, log_normalizer, log_normalizer), reduction)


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
    """word2vec's negative sampling; see `NegativeSamplingLoss`.

    The arguments are those of `sampled_softmax_loss`. Only the candidates' ids are used.

    Example:
        >>> target = torch.tensor([3, 5])
        >>> candidates = ts.nn.UniformSampler(100).sample(4, replacement=True)
        >>> hidden, weight = torch.ones(2, 4), torch.zeros(100, 4)
        >>> ts.nn.functional.negative_sampling_loss(hidden, weight, None, target, candidates)
        tensor(3.4657)
    """
    batch = _make_batch(hidden, weight, bias, target, ignore_index)
    with no_autocast(hidden.device):
        return _logistic_loss(_gather(batch, weight, bias, candidates, sparse), reduction)


def _make_batch(
    hidden: Tensor, weight: Tensor, bias: Tensor | None, target: Tensor, ignore_index: int
) -> Batch:
    check_tensor("weight", weight, floating=True)
    if weight.dim() != 2 or weight.numel() == 0:
        raise ValueError(f"weight must be a non-empty (V, d) matrix, got {tuple(weight.shape)}")
    if bias is not None:
        check_tensor("bias", bias, floating=True)
        if bias.shape != weight.shape[:1]:
            raise ValueError(f"bias must have shape ({len(weight)},), got {tuple(bias.shape)}")
    return make_batch(hidden, weight, target, ignore_index)


def _gather(
    batch: Batch, weight: Tensor, bias: Tensor | None, candidates: Candidates, sparse: bool
) -> Scores:
    if not isinstance(candidates, Candidates):
        raise TypeError(f"candidates must be a Candidates, got {type(candidates).__name__}")
    ids = check_ids("candidates.ids", candidates.ids, weight.shape[0])
    if ids.dim() == 0 or ids.shape[-1] == 0 or (ids.dim() > 1 and ids.shape[:-1] != batch.shape):
        raise ValueError(
            f"candidates.ids must have shape (k,), or hidden's leading shape {tuple(batch.shape)} "
            f"and then k, with k at least 1; got {tuple(ids.shape)}"
        )
    return gather_scores(batch, weight, bias, ids if ids.dim() == 1 else ids.flatten(0, -2), sparse)


def _subtract(scores: Scores, true: Tensor | float, sampled: Tensor | float) -> Scores:
    # Not `_replace`, which torch 2.9 cannot compile.
    return Scores(
        scores.batch, scores.ids, scores.rows, scores.true_offset - true, scores.offset - sampled
    )


def _subtract_log_counts(
    scores: Scores, candidates: Candidates, target_shape: torch.Size
) -> Scores:
    true = _log_count(
        "target_log_count", candidates.target_log_count, target_shape, scores.true_offset
    )
    sampled = _log_count("log_count", candidates.log_count, candidates.ids.shape, scores.offset)
    return _subtract(scores, true, sampled)


def _log_count(name: str, log_count: Tensor | None, shape: torch.Size, like: Tensor) -> Tensor:
    if log_count is None:
        raise ValueError(f"candidates.{name} is None: pass the target to sampler.sample")
    check_tensor(f"candidates.{name}", log_count, floating=True)
    if log_count.shape != shape:
        raise ValueError(
            f"candidates.{name} must have shape {tuple(shape)}, got {tuple(log_count.shape)}"
        )
    # A count of 0 becomes the smallest positive one, which keeps the loss finite.
    floor = math.log(torch.finfo(like.dtype).tiny)
    return log_count.reshape(like.shape).to(like.dtype).clamp(min=floor)


def _logistic_loss(scores: Scores, reduction: str) -> Tensor:
    true, rest = scores.true_and_sum_softplus()
    return scores.batch.reduce(scores.batch.average_over_targets(softplus(-true)) + rest, reduction)
