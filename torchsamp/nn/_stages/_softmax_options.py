"""The rest of stage 6 for the softmax losses: class weights, label smoothing and the z-loss."""

import math
from typing import NamedTuple

from torch import Tensor

from torchsamp.nn._stages._batch import Batch, repeats
from torchsamp.nn._stages._correction import is_hard
from torchsamp.nn._stages._objectives import Parts, log_add_exp, softmax_loss


class Smoothing(NamedTuple):
    """The classes over which labels are smoothed."""

    num_classes: Tensor | int
    # A hidden hit is not a negative, so its target's share of the smoothing is added separately.
    # If hits are kept, a target gets its share as one of the negatives.
    hides_hits: Tensor | bool = True  # perhaps (N, T)
    # Whether every target is certain to be among the negatives before hits are hidden.
    has_all_targets: bool = False


class SoftmaxForm(NamedTuple):
    """The options that change a softmax loss in training."""

    label_smoothing: float = 0.0
    class_weight: Tensor | None = None
    z_loss: float = 0.0

    def needs_log_counts(self) -> bool:
        return self.label_smoothing != 0 or self.z_loss != 0

    def smoothing(
        self, batch: Batch, num_classes: int, hide_hits: bool = True, has_all_targets: bool = False
    ) -> Smoothing:
        """Over a table's classes, less those that a row excludes."""
        hidden = hide_hits if hide_hits or batch.hard is None else is_hard(batch)
        if batch.excluded is None or self.label_smoothing == 0:
            return Smoothing(num_classes, hidden, has_all_targets)
        count = ((batch.excluded >= 0) & ~repeats(batch.excluded)).sum(1, keepdim=True)
        return Smoothing((num_classes - count).clamp(min=1), hidden, has_all_targets)

    def smoothing_weights(self, ids: Tensor, log_count: Tensor, like: Tensor) -> Tensor | None:
        """How many classes each negative stands for in the smoothing, times its class weight."""
        if self.label_smoothing == 0:
            return None
        weights = log_count.to(like.dtype).neg().exp()
        return weights if self.class_weight is None else weights * self._weights(ids, like)

    def losses(
        self, batch: Batch, parts: Parts, smoothing: Smoothing, global_batch: Batch | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The (N, 1) losses and, given a ``global_batch`` to average over, the mean's divisor.

        As in ``cross_entropy``, class weights replace the number of rows as the divisor, unless
        the targets have weights. The z-loss has no class weights.
        """
        weights = None if self.class_weight is None else self._weights(batch.target, parts.true)
        losses = softmax_loss(parts.true, parts.total)
        losses = losses if weights is None else losses * weights
        if self.label_smoothing:
            uniform = _loss_of_uniform_labels(parts, weights, smoothing)
            losses = (1 - self.label_smoothing) * losses + self.label_smoothing * uniform
        divisor = self.divisor(global_batch, losses)
        z_scale: Tensor | float = self.z_loss
        if global_batch is not None and divisor is not None:
            z_scale = (
                z_scale * divisor.where(divisor > 0, 1) / global_batch.num_counted().clamp(min=1)
            )
        if self.z_loss:
            losses = losses + z_scale * _log_normalizer(batch, parts, smoothing.hides_hits).square()
        return batch.sum_over_targets(losses), divisor

    def divisor(self, global_batch: Batch | None, like: Tensor) -> Tensor | None:
        """The sum of the targets' class weights, if there are any."""
        if global_batch is None or self.class_weight is None or global_batch.weights is not None:
            return None
        each = global_batch.where_kept(self._weights(global_batch.target, like), 0)
        return global_batch.sum_over_targets(each).sum()

    def _weights(self, ids: Tensor, like: Tensor) -> Tensor:
        assert self.class_weight is not None
        return self.class_weight[ids].to(like.dtype)


def _loss_of_uniform_labels(parts: Parts, weights: Tensor | None, smoothing: Smoothing) -> Tensor:
    """Estimates the sampled softmax loss of a target that is uniform over the classes.

    Each negative takes a turn as that target, against the sample as it was drawn. The row's real
    target belongs to that sample only as often as the sampler draws it. Counting it always would
    push a rare target down far harder than its own loss pulls it up.
    """
    true, total, log_count, weighted_logits, total_weight = parts
    assert log_count is not None
    assert weighted_logits is not None
    assert total_weight is not None
    own: Tensor | float = 0.0
    normalizer = total
    if smoothing.hides_hits is not False:
        normalizer = with_target = log_add_exp(total, true)
        if not smoothing.has_all_targets:
            chance = _where_hidden(smoothing.hides_hits, log_count.clamp(max=0).exp(), 0)
            normalizer = chance * with_target + (1 - chance) * total
        own = _where_hidden(smoothing.hides_hits, with_target - true, 0)
        own = own if weights is None else own * weights
    return (total_weight * normalizer - weighted_logits + own) / smoothing.num_classes


def _log_normalizer(batch: Batch, parts: Parts, hides_hits: Tensor | bool) -> Tensor:
    """The log of an unbiased estimate of the sum of exp(logit); 0 at an ignored target."""
    assert parts.true_log_count is not None
    estimate = parts.total.expand_as(parts.true)
    if hides_hits is not False:  # otherwise the negatives already account for the target
        true = _where_hidden(hides_hits, parts.true + parts.true_log_count, -math.inf)
        estimate = log_add_exp(estimate, true)
    return batch.where_kept(estimate, 0)


def _where_hidden(hides_hits: Tensor | bool, values: Tensor, fill: float) -> Tensor:
    return values.where(hides_hits, fill) if isinstance(hides_hits, Tensor) else values
