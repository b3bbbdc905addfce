"""What the plain and the sharded losses share: their options and their table of classes."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchsamp._core.arguments.checks import check_choice, check_int
from torchsamp.nn._losses._growth import check_can_grow, extended, perturb_new_rows_, replace_data
from torchsamp.nn._losses._options import HasOptions
from torchsamp.nn._samplers._adaptive import AdaptiveUnigramSampler
from torchsamp.nn._samplers._base import CandidateSampler
from torchsamp.nn._stages._batch import NO_TARGET
from torchsamp.nn._stages._reduce import REDUCTIONS
from torchsamp.nn._stages._vectors import Table
from torchsamp.nn._workarounds._checkpoint_replay import ReplayLog
from torchsamp.nn._workarounds._computed_weights import needs_dense_gradient, recompute
from torchsamp.nn._workarounds._data_parallel import SparseCapableModule
from torchsamp.nn._workarounds._hugging_face import initializing_flag


class OutputLayer(HasOptions, SparseCapableModule):
    """A weight and a bias for each class held, and a sampler over those classes."""

    from_pretrained = None  # hides EmbeddingBag's constructor, which does not apply to a loss
    _is_hf_initialized = initializing_flag()

    bias: nn.Parameter | None
    sampler: CandidateSampler
    replacement = False

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        num_samples: int | str,
        *,
        sampler: CandidateSampler | None = None,
        bias: bool = True,
        sparse: bool = False,
        ignore_index: int = NO_TARGET,
        reduction: str = "mean",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        normalize: bool = False,
        temperature: float | nn.Parameter = 1.0,
        softcap: float | None = None,
    ) -> None:
        nn.Module.__init__(self)
        self.in_features = check_int("in_features", in_features, 1)
        self.num_classes = check_int("num_classes", num_classes, 1)
        self.num_samples = num_samples
        self.sparse = sparse
        self.ignore_index = check_int("ignore_index", ignore_index, -(2**63), 2**63 - 1)
        self.reduction = check_choice("reduction", reduction, REDUCTIONS)
        if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise TypeError(f"dtype must be a floating-point torch.dtype, got {dtype!r}")
        self._make_parameters(bias, device=device, dtype=dtype)
        if sampler is None:
            sampler = AdaptiveUnigramSampler(max(self._num_held(), 1))
        self.sampler = sampler
        self._set_logit_options(normalize, temperature, softcap)
        self._move_to_weight_device()
        self._replay_log = ReplayLog()

    @property
    def num_samples(self) -> int:
        """k, the number of negatives. It can be changed between steps."""
        return self._get_num_samples()

    @num_samples.setter
    def num_samples(self, value: int | str) -> None:
        self._set_num_samples(value)

    def reset_parameters(self) -> None:
        """Initialise ``weight`` and ``bias`` as ``nn.Linear`` does, and any learned temperature."""
        if self._temperature is None:
            self.learned.reset_parameters()
        bound, generator = 1 / math.sqrt(self.in_features), self._initial_generator()
        nn.init.uniform_(self.weight, -bound, bound, generator=generator)
        if self.bias is not None:
            nn.init.uniform_(self.bias, -bound, bound, generator=generator)

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, num_classes={self.num_classes}, "
            f"num_samples={self.num_samples}, bias={self.bias is not None}, sparse={self.sparse}"
            f"{self._options_repr()}"
        )

    def _accept(self, name: str, value: Any) -> Any:
        if name == "sampler":
            if not isinstance(value, CandidateSampler):
                raise TypeError(f"sampler must be a CandidateSampler, got {type(value).__name__}")
            value = self._fit_sampler(value)
        elif name == "weight" and hasattr(value, "device_mesh"):
            # FSDP assigns the sharded weight between calls, and a plain one for each call.
            self._on_fsdp_sharding(value.device_mesh)
        return super()._accept(name, value)

    def _get_num_samples(self) -> int:
        return self._num_samples

    def _set_num_samples(self, value: Any) -> None:
        if isinstance(value, str) and value == "auto":
            raise TypeError(
                f"num_samples must be an integer for {type(self).__name__}; only "
                f'SampledSoftmaxLoss and TowerSoftmaxLoss take "auto"'
            )
        most = None if self.replacement else self.num_classes
        self._num_samples = check_int("num_samples", value, 1, most)

    def _make_parameters(self, bias: bool, **placement: Any) -> None:
        size = self._num_held()
        self.weight = nn.Parameter(torch.empty(size, self.in_features, **placement))
        self.register_parameter("bias", nn.Parameter(self.weight.new_empty(size)) if bias else None)

    def _class_parameters(self) -> list[Any]:
        """The parameters that have a row for each class held."""
        return [self.weight] if self.bias is None else [self.weight, self.bias]

    def _num_held(self) -> int:
        return self.num_classes

    def _class_weight_len(self) -> int:
        return self.num_classes

    def _initial_generator(self) -> torch.Generator | None:
        return None

    def _fit_sampler(self, sampler: CandidateSampler) -> CandidateSampler:
        """The sampler to keep, given the one that was assigned."""
        raise NotImplementedError

    def _on_fsdp_sharding(self, mesh: Any) -> None:
        raise NotImplementedError

    def _move_to_weight_device(self) -> None:
        """Move the sampler and any learned temperature to the weight's device."""
        weight = self.weight
        if not weight.is_meta:  # moving to meta would erase what a sampler has learned
            self.sampler._move_to(weight.device, weight.dtype)
            if self._temperature is None and not self.temperature.is_meta:
                self.learned.to(weight.device)

    def _table(self, sampled: bool = False) -> Table:
        """The parameters, read once, since a parametrization computes them at each reading."""
        if not sampled:
            recompute(self)
        weight = self.weight
        table = Table(weight, self.bias, sampled and self.sparse, self._logit_form(sampled, weight))
        # Checked here and not on assignment, because sharding wrappers assign shards between calls.
        shape = (self._num_held(), self.in_features)
        if table.weight.shape != shape:
            raise ValueError(f"weight must have shape {shape}, got {tuple(table.weight.shape)}")
        if table.sparse and "weight" not in self._parameters and needs_dense_gradient(self):
            raise ValueError(
                "sparse=True needs a plain weight, but this one is computed from other parameters, "
                "as by weight_norm; pass sparse=False or remove the parametrization"
            )
        return table

    def _check_growth(self, num_classes: int, sampler: CandidateSampler | None) -> int:
        num_classes = check_int("num_classes", num_classes, self.num_classes)
        if not all(type(each) is nn.Parameter for each in self._class_parameters()):
            raise ValueError("resize needs plain parameters; call it before FSDP or weight_norm")
        if sampler is None:
            check_can_grow(self.sampler)
        elif not isinstance(sampler, CandidateSampler):
            raise TypeError(f"sampler must be a CandidateSampler, got {type(sampler).__name__}")
        return num_classes

    def _grow(
        self, num_classes: int, held: range, first_new: int, grown: Callable[[Tensor], Tensor]
    ) -> None:
        if parameters := self._class_parameters():
            for parameter in parameters:
                replace_data(parameter, grown(parameter))
            perturb_new_rows_(self.weight, held, first_new)
        self.num_classes = num_classes
        if self.class_weight is not None:
            self.class_weight = extended(self.class_weight, num_classes, 1)
