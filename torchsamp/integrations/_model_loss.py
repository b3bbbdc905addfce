"""The sampled loss that takes the place of a model's ``cross_entropy``."""

from typing import Any

from torch import Tensor, nn

from torchsamp._core.arguments.precision import working_dtype
from torchsamp.integrations._deferred import DeferredLogits, refuse
from torchsamp.integrations._proposal import PredictionSampler, num_exact_rows, num_probe_rows
from torchsamp.nn import SampledSoftmaxLoss, UniformSampler
from torchsamp.nn._all_classes import _blocks
from torchsamp.nn._all_classes._sampling_error import likeliest
from torchsamp.nn._losses._auto import AUTO, initial_num_samples, measure_need, warn_of_cap
from torchsamp.nn._stages._batch import Batch, make_batch
from torchsamp.nn._stages._reduce import reduce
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
        self._head = _meta_head(weight, num_samples, options)

    def exact(
        self,
        logits: DeferredLogits,
        target: Tensor,
        ignore_index: int,
        reduction: str,
        label_smoothing: float,
    ) -> Tensor:
        """The model's own loss for evaluation, in bounded memory and without the options."""
        table, hidden, target = _on_one_device(logits, target)
        if label_smoothing:
            options = {"label_smoothing": label_smoothing, "ignore_index": ignore_index}
            head = _meta_head(table.weight, 1, {"exact": True, **options})
            return head._train_on(table, hidden, target, reduction)
        batch = make_batch(hidden, target, table.weight, len(table.weight), ignore_index)
        return reduce(batch, _blocks.softmax(batch, table), reduction)

    def __call__(
        self,
        model: nn.Module,
        logits: DeferredLogits,
        target: Tensor,
        ignore_index: int,
        reduction: str,
        label_smoothing: float,
    ) -> Tensor:
        """The training loss. A ``label_smoothing`` other than 0 replaces the option."""
        table, hidden, target = _on_one_device(logits, target)
        if self._head.weight.shape != table.weight.shape:  # after resize_token_embeddings
            self._head = _meta_head(table.weight, self._num_samples, self._options)
        head = self._head
        head.ignore_index = ignore_index
        head.label_smoothing = label_smoothing or self._options.get("label_smoothing", 0.0)
        table = table._replace(sparse=head.sparse)
        if table.sparse:
            exchange_if_needed(hidden.device)
        batch = make_batch(hidden, target, table.weight, head.num_classes, ignore_index)
        if "exact_rows" not in self._options:
            head.exact_rows = 0 if table.sparse else num_exact_rows(batch)
        sampler = self._options.get("sampler")
        if sampler is None and not head.exact:
            sampler = PredictionSampler(batch, table)
        if self._is_auto and not head.exact:
            head.num_samples = self._replay_log.once(
                lambda: self._needed_samples(batch, table, sampler, model),
                batch.hidden,
                batch.target,
                batch.kept,
            )
        if isinstance(sampler, PredictionSampler):
            candidates = sampler._sample_for(batch, head.num_samples, None)
            loss = head._loss_with_exact_rows if head.exact_rows else head._sampled_loss
            return loss(batch, table, candidates, reduction)
        return head._train_on(table, hidden, target, reduction)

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


def _meta_head(weight: Tensor, num_samples: Any, options: dict[str, Any]) -> SampledSoftmaxLoss:
    """A head that holds the options. Its weight is never used, so it is on the meta device."""
    num_classes, width = weight.shape
    sampler = options.get("sampler") or UniformSampler(num_classes)
    options = options | {"sampler": sampler, "device": "meta"}
    return SampledSoftmaxLoss(width, num_classes, num_samples, **options)


def _on_one_device(logits: DeferredLogits, target: Tensor) -> tuple[Table, Tensor, Tensor]:
    """The table, the hidden rows and their targets."""
    if logits.weight.untyped_storage().size() == 0:
        refuse("FSDP frees its output layer too early; shard that with reshard_after_forward=False")
    device = logits.weight.device
    hidden = logits.hidden.to(device, working_dtype(logits.dtype))  # as the model's loss is
    return logits.table(), hidden, target.to(device)
