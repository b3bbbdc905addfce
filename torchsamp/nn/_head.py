"""What the three loss modules share: parameters, drawing, and exact evaluation."""

import math
from typing import TYPE_CHECKING, Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchsamp._core.checks import check_choice, check_int
from torchsamp._core.eager import eager
from torchsamp._core.precision import no_autocast
from torchsamp.nn import _exact
from torchsamp.nn._adaptive import AdaptiveUnigramSampler
from torchsamp.nn._batch import NO_TARGET, REDUCTIONS, flatten_hidden, make_batch, result_dtype
from torchsamp.nn._candidates import Candidates
from torchsamp.nn._replay import ReplayLog, is_recomputing, is_rewound, replayable
from torchsamp.nn._samplers import CandidateSampler

if TYPE_CHECKING:
    _Base = nn.Module
else:
    # DistributedDataParallel expects sparse gradients only from instances of torch's two embedding
    # classes. Nothing is inherited but that; model initialisers look for the other one.
    _Base = nn.EmbeddingBag


class SampledHead(_Base):
    """A linear output layer joined to a loss that trains it on a sample of the classes."""

    from_pretrained = None  # the embedding's constructor, which does not fit
    _fsdp_mesh: Any = None

    bias: nn.Parameter | None
    replacement = False
    per_example = False

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        num_samples: int,
        sampler: CandidateSampler | None,
        bias: bool,
        sparse: bool,
        ignore_index: int,
        reduction: str,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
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
        self.weight = nn.Parameter(
            torch.empty(num_classes, in_features, device=device, dtype=dtype)
        )
        self.register_parameter(
            "bias", nn.Parameter(self.weight.new_empty(num_classes)) if bias else None
        )
        self.sampler = AdaptiveUnigramSampler(num_classes) if sampler is None else sampler
        self._place_sampler()
        self._replay_log = ReplayLog()

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "sampler":
            if not isinstance(value, CandidateSampler):
                raise TypeError(f"sampler must be a CandidateSampler, got {type(value).__name__}")
            if value.num_classes != self.num_classes:
                raise ValueError(
                    f"sampler must have {self.num_classes} classes, got {value.num_classes}"
                )
        elif name == "weight" and hasattr(value, "device_mesh"):
            # FSDP assigns the sharded weight between calls, and a plain one for each call.
            self._fsdp_mesh = value.device_mesh
        super().__setattr__(name, value)

    @property
    def num_samples(self) -> int:
        """k, the number of negatives. It can be changed between steps."""
        return self._num_samples

    @num_samples.setter
    def num_samples(self, value: int) -> None:
        most = None if self.replacement else self.num_classes
        self._num_samples = check_int("num_samples", value, 1, most)

    def reset_parameters(self) -> None:
        """Initialise ``weight`` and ``bias`` as ``nn.Linear`` does."""
        bound = 1 / math.sqrt(self.in_features)
        nn.init.uniform_(self.weight, -bound, bound)
        if self.bias is not None:
            nn.init.uniform_(self.bias, -bound, bound)

    @classmethod
    def from_linear(cls, linear: nn.Linear, num_samples: int, **options: Any) -> Self:
        """Make a loss that shares, and leaves unchanged, the parameters of ``linear``.

        Args:
            linear: The output layer to train.
            num_samples: k.
            **options: The constructor's keywords, except ``bias``, ``device`` and ``dtype``.
        """
        if not isinstance(linear, nn.Linear):
            raise TypeError(f"linear must be an nn.Linear, got {type(linear).__name__}")
        weight = linear.weight
        num_classes, in_features = weight.shape
        # On the meta device the loss neither allocates nor initialises a second table.
        loss = cls(
            in_features,
            num_classes,
            num_samples,
            bias=linear.bias is not None,
            device="meta",
            dtype=weight.dtype,
            **options,
        )
        loss._adopt(linear)
        return loss

    def to_linear(self) -> nn.Linear:
        """Return an ``nn.Linear`` that computes `logits` and shares this module's parameters.

        Negative sampling's bias is the exception: it is a copy with the noise term added.
        """
        bias = self._softmax_bias()
        linear = nn.Linear(self.in_features, self.num_classes, bias is not None, device="meta")
        linear.weight = self.weight
        if isinstance(bias, nn.Parameter):
            linear.bias = bias
        elif bias is not None:
            linear.bias = nn.Parameter(bias.detach().to(self.weight.dtype))
        return linear

    def forward(
        self,
        hidden: Tensor,
        target: Tensor,
        *,
        candidates: Candidates | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Return the sampled loss in training mode, and the exact cross-entropy in ``eval()``.

        Args:
            hidden: Features of shape ``(..., d)``.
            target: Class ids of shape ``(...)``, or ``(..., T)`` for T true classes an example.
                Pad with ``ignore_index`` where an example has fewer.
            candidates: Negatives to use in place of a fresh draw.
            generator: The source of randomness, in place of the global one.
        """
        self._check_weight()
        if not self.training:
            batch = make_batch(hidden, self.weight, target, self.ignore_index)
            losses = _exact.cross_entropy(batch, self.weight, self._softmax_bias())
            return batch.reduce(losses, self.reduction)
        if candidates is None:
            candidates = self._draw(hidden, target, generator)
        return self._sampled_loss(hidden, target, candidates)

    def logits(self, hidden: Tensor) -> Tensor:
        """Logits of all classes, shape ``(..., V)``. Their softmax is the model's distribution."""
        return self._full_logits(hidden).to(result_dtype(hidden, self.weight))

    def log_prob(self, hidden: Tensor) -> Tensor:
        """Exact log probabilities of all classes, shape ``(..., V)``."""
        return self._full_logits(hidden).log_softmax(-1).to(result_dtype(hidden, self.weight))

    def topk(self, hidden: Tensor, k: int) -> torch.return_types.topk:
        """``log_prob(hidden).topk(k)`` in bounded memory, without gradients."""
        k = check_int("k", k, 1, self.num_classes)
        rows = self._rows(hidden)
        values, ids = _exact.topk(rows, self.weight, self._softmax_bias(), k)
        shape = (*hidden.shape[:-1], k)
        values = values.view(shape).to(result_dtype(hidden, self.weight))
        return torch.return_types.topk((values, ids.view(shape)))

    def effective_sample_size(
        self, hidden: Tensor, *, generator: torch.Generator | None = None
    ) -> Tensor:
        """How many of the k negatives do useful work, from 1 to k for each row of ``hidden``.

        One fresh draw gives the importance weights w = exp(logit) / c, with c the expected
        count, and the result is (sum w)^2 / sum w^2 (1 - c), at most k. The factor 1 - c, left
        out when drawing with replacement, credits classes that are certain to be drawn. The
        sampled normaliser has a relative error of about one over the square root of the result,
        so raise k when it is in single digits. A draw cannot see a peak that it missed: average
        over rows.
        """
        rows = self._rows(hidden)
        self._place_sampler()
        ids, log_count, _ = self.sampler.sample(
            self.num_samples, replacement=self.replacement, generator=generator
        )
        with torch.no_grad(), no_autocast(rows.device):
            bias = self._softmax_bias(ids)
            offset = -log_count if bias is None else bias - log_count
            share = F.linear(rows, self.weight[ids].to(rows), offset.to(rows)).softmax(1)
            variance = share.square_()
            if not self.replacement:
                variance *= -log_count.expm1()
            size = variance.sum(1).clamp(1 / self.num_samples, 1).reciprocal()
        return size.view(hidden.shape[:-1]).to(result_dtype(hidden, self.weight))

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, num_classes={self.num_classes}, "
            f"num_samples={self.num_samples}, bias={self.bias is not None}, sparse={self.sparse}"
        )

    def _sampled_loss(self, hidden: Tensor, target: Tensor, candidates: Candidates) -> Tensor:
        raise NotImplementedError

    def _check_weight(self) -> None:
        # At use and not on assignment, because sharding wrappers swap in pieces between calls.
        shape = (self.num_classes, self.in_features)
        if self.weight.shape != shape:
            raise ValueError(f"weight must have shape {shape}, got {tuple(self.weight.shape)}")

    def _rows(self, hidden: Tensor) -> Tensor:
        self._check_weight()
        return flatten_hidden(hidden, self.weight)

    def _common_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("sparse", "ignore_index", "reduction")}

    def _softmax_bias(self, ids: Tensor | None = None) -> Tensor | None:
        """The bias of the model's distribution, for the classes ``ids`` or for all."""
        return self.bias if self.bias is None or ids is None else self.bias[ids]

    def _adopt(self, linear: nn.Linear) -> None:
        self.weight, self.bias = linear.weight, linear.bias  # type: ignore[assignment]
        self._place_sampler()

    def _place_sampler(self) -> None:
        if not self.weight.is_meta:  # moving there would erase what a sampler has learned
            self.sampler._follow(self.weight.device, self.weight.dtype)

    def _full_logits(self, hidden: Tensor) -> Tensor:
        rows = self._rows(hidden)
        bias = self._softmax_bias()
        with no_autocast(rows.device):
            logits = F.linear(rows, self.weight.to(rows), None if bias is None else bias.to(rows))
        return logits.view(*hidden.shape[:-1], self.num_classes)

    def _data_parallel_groups(self) -> list[Any]:
        """The process groups over which a wrapper averages this module's gradients.

        The default group would be a guess that hangs when only some ranks have the loss.
        """
        if self._fsdp_mesh is not None:
            return self._fsdp_mesh.get_all_groups()
        wrapper = nn.parallel.DistributedDataParallel._get_active_ddp_module()
        return [] if wrapper is None else [wrapper.process_group]

    @eager
    @replayable
    def _draw(
        self, hidden: Tensor, target: Tensor, generator: torch.Generator | None
    ) -> Candidates:
        # Checked first, so that the sampler learns nothing from a call that fails.
        with torch.no_grad():
            batch = make_batch(hidden, self.weight, target, self.ignore_index)
        options: dict[str, Any] = {"replacement": self.replacement}
        if self.per_example:
            options["sample_shape"] = batch.shape
        marked = batch.target.where(batch.kept, NO_TARGET).view(target.shape)
        if is_recomputing():
            candidates = self._replay_log.replay(hidden, marked)
            if is_rewound(generator):  # later dropout expects the global stream to have moved on
                self.sampler.sample(candidates.ids.shape[-1], generator=generator, **options)
            return candidates
        if isinstance(self.sampler, AdaptiveUnigramSampler):
            self.sampler._wrapper_groups = self._data_parallel_groups()
        candidates = self.sampler.sample(self.num_samples, marked, generator=generator, **options)
        self._replay_log.record(hidden, marked, candidates)
        return candidates
