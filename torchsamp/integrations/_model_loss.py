"""The sampled loss that takes the place of a model's ``cross_entropy``."""

from typing import Any

import torch
from torch import Tensor

from torchsamp._core.eager import eager
from torchsamp._core.precision import working_dtype
from torchsamp.integrations._deferred import DeferredLogits, refuse
from torchsamp.integrations._proposal import PredictionSampler
from torchsamp.nn import SampledSoftmaxLoss, UniformSampler
from torchsamp.nn._stages._batch import NO_TARGET, make_batch


class ModelLoss:
    def __init__(self, num_samples: int, options: dict[str, Any], weight: Tensor) -> None:
        self._num_samples, self._options = num_samples, options
        self._head = self._make_head(weight)

    @eager
    def __call__(
        self,
        logits: DeferredLogits,
        target: Tensor,
        *,
        num_items: Any,
        ignore_index: int = NO_TARGET,
        reduction: str = "mean",
        **others: Any,
    ) -> Tensor:
        for name, value in others.items():
            if isinstance(value, Tensor) or value:
                refuse(f"it passes {name} to cross_entropy")
        if logits.hidden.dim() != 2 or target.is_floating_point():
            refuse("it does not give cross_entropy one row of logits for each label")
        if logits.weight.untyped_storage().size() == 0:
            refuse(
                "FSDP frees its output layer too early; shard that with reshard_after_forward=False"
            )
        if self._head.weight.shape != logits.weight.shape:  # after resize_token_embeddings
            self._head = self._make_head(logits.weight)
        head, device = self._head, logits.weight.device
        table = logits.table()._replace(sparse=head.sparse)
        hidden = logits.hidden.to(device, working_dtype(logits.dtype))  # as the model's loss is
        target, head.ignore_index = target.to(device), ignore_index
        # Some models take a mean even when the trainer has counted the labels.
        divides = reduction == "mean" and num_items is not None
        reduction = "sum" if divides else reduction
        if self._options.get("sampler") is not None:
            loss = head._train_on(table, hidden, target, reduction)
        else:
            batch = make_batch(hidden, target, table.weight, head.num_classes, ignore_index)
            candidates = PredictionSampler(batch, table)._sample_for(batch, head.num_samples, None)
            loss = head._sampled_loss(batch, table, candidates, reduction)
        return loss / torch.as_tensor(num_items, device=device) if divides else loss

    def _make_head(self, weight: Tensor) -> SampledSoftmaxLoss:
        """It holds the options. Its own weight is never used, and so takes no memory."""
        num_classes, width = weight.shape
        sampler = self._options.get("sampler") or UniformSampler(num_classes)
        options = self._options | {"sampler": sampler, "device": "meta"}
        return SampledSoftmaxLoss(width, num_classes, self._num_samples, **options)
