"""The sampled loss that takes the place of a model's ``cross_entropy``."""

from typing import Any

from torch import Tensor, nn

from torchsamp._core.arguments.precision import working_dtype
from torchsamp._core.quirks.eager import eager
from torchsamp.integrations._deferred import DeferredLogits, refuse
from torchsamp.integrations._proposal import PredictionSampler, num_probe_rows
from torchsamp.nn import SampledSoftmaxLoss, UniformSampler
from torchsamp.nn._all_classes._sampling_error import likeliest
from torchsamp.nn._losses._auto import AUTO, initial_num_samples, measure_need, warn_of_cap
from torchsamp.nn._stages._batch import NO_TARGET, Batch, make_batch
from torchsamp.nn._stages._vectors import Table
from torchsamp.nn._workarounds._checkpoint_replay import ReplayLog
from torchsamp.nn._workarounds._data_parallel import data_parallel_groups
from torchsamp.nn._workarounds._sparse_exchange import exchange_if_needed

_STEPS_BEFORE_WARNING = 50


class ModelLoss:
    _is_auto, _steps_short = False, 0

    def __init__(self, num_samples: Any, options: dict[str, Any], weight: Tensor) -> None:
        self._num_samples, self._options = num_samples, options
        self._is_auto, self._replay_log = num_samples == AUTO, ReplayLog()
        self._head = self._make_head(weight)

    @eager
    def __call__(
        self,
        logits: DeferredLogits,
        target: Tensor,
        *,
        model: nn.Module,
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
        if table.sparse:
            exchange_if_needed(device)
        hidden = logits.hidden.to(device, working_dtype(logits.dtype))  # as the model's loss is
        target, head.ignore_index = target.to(device), ignore_index
        # Some models take a mean even when the trainer has counted the labels.
        divides = reduction == "mean" and num_items is not None
        reduction = "sum" if divides else reduction
        batch = make_batch(hidden, target, table.weight, head.num_classes, ignore_index)
        sampler = self._options.get("sampler")
        if sampler is None and not head.exact:
            sampler = PredictionSampler(batch, table)
        if self._is_auto and not head.exact:
            head.num_samples = self._replay_log.once(
                lambda: self._needed_samples(batch, table, sampler, model), *batch[:3]
            )
        if isinstance(sampler, PredictionSampler):
            candidates = sampler._sample_for(batch, head.num_samples, None)
            loss = head._sampled_loss(batch, table, candidates, reduction)
        else:
            loss = head._train_on(table, hidden, target, reduction)
        if not divides:
            return loss
        return loss / (num_items.to(device) if isinstance(num_items, Tensor) else num_items)

    def _needed_samples(self, batch: Batch, table: Table, sampler: Any, model: nn.Module) -> int:
        """Measured at every step, so that there is nothing for a checkpoint to keep."""
        count, most = num_probe_rows(batch), self._head.max_samples
        # Skip the rows that the proposal was made from, where the error would look too small.
        top = likeliest(batch.spread_rows(count, skip=count), table)
        mesh = next(
            (each.device_mesh for each in model.parameters() if hasattr(each, "device_mesh")), None
        )
        need = measure_need(batch, top, sampler, most, data_parallel_groups(mesh))
        self._steps_short = self._steps_short + 1 if need.has_large_error() else 0
        if self._steps_short == _STEPS_BEFORE_WARNING:
            warn_of_cap(need.num_samples)
        return need.num_samples or initial_num_samples(
            min(most, sampler._num_drawable(top.ids.device))
        )

    def _make_head(self, weight: Tensor) -> SampledSoftmaxLoss:
        """A head that holds the options. Its weight is never used, so it is on the meta device."""
        num_classes, width = weight.shape
        sampler = self._options.get("sampler") or UniformSampler(num_classes)
        options = self._options | {"sampler": sampler, "device": "meta"}
        return SampledSoftmaxLoss(width, num_classes, self._num_samples, **options)
