"""Forward and backward through an output layer, on Zipf-distributed targets."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F

from benchmarks.harness.rows import Call, Kernels, Memory, Row, Speed
from benchmarks.topics import _heads as heads
from benchmarks.topics._heads import Size, sampled, zipf
from torchsamp.nn import (
    InBatchSoftmaxLoss,
    NCELoss,
    NegativeSamplingLoss,
    SampledSoftmaxLoss,
    UniformSampler,
    UnigramSampler,
)

SIZE = Size(rows=2_048, features=256, classes=100_000, samples=1_024)
SMALL = Size(rows=64, features=64, classes=100_000, samples=128)


def every_option(dtype: torch.dtype, device: torch.device) -> dict[str, Any]:
    return {
        "normalize": True,
        "temperature": torch.nn.Parameter(torch.tensor([0.05], dtype=dtype, device=device)),
        "softcap": 30.0,
        "label_smoothing": 0.1,
        "class_weight": 0.5 + torch.rand(SIZE.classes),
        "z_loss": 1e-4,
        "angular_margin": 0.3,
        "cosine_margin": 0.2,
    }


def distinct_candidates(dtype: torch.dtype, device: torch.device) -> Call:
    sampler = UnigramSampler(zipf(1_000_000), power=1.0).to(device, dtype)
    return partial(sampler.sample, 8_192)


def multinomial(dtype: torch.dtype, device: torch.device) -> Call:
    return partial(torch.multinomial, zipf(1_000_000).to(device, dtype), 8_192, replacement=False)


class InBatch(torch.nn.Linear):
    """The in-batch loss, with a new layer's rows as its items."""

    def __init__(self, in_features: int, num_items: int) -> None:
        super().__init__(in_features, num_items, bias=False)
        self.loss = InBatchSoftmaxLoss(num_items)

    def forward(self, hidden: torch.Tensor, target: torch.Tensor) -> torch.Tensor:  # type: ignore[override]
        return self.loss(hidden, F.embedding(target, self.weight, sparse=True), target)


def confident_row(name: str, size: Size, make: Callable[[], torch.nn.Module]) -> Speed:
    """Most probabilities are then too small for float32, and many CPUs crawl over subnormals."""
    ours, calm = (heads.confident(size, make, deviation) for deviation in (25, 1))
    return Speed(f"Logits of deviation 25, {name}", ours, {"deviation 1": calm}, at_most=1.3)


FEW_CLASSES = SIZE._replace(rows=512, classes=8_192)
SPARSE: dict[str, Any] = {
    "sampled softmax": SampledSoftmaxLoss,
    "with smoothing and a z-loss": partial(SampledSoftmaxLoss, label_smoothing=0.1, z_loss=1e-4),
    "NCE": NCELoss,
    "negative sampling": NegativeSamplingLoss,
}
CONFIDENT = [
    *(
        confident_row(name, SIZE, partial(loss, *SIZE[1:], sparse=True))
        for name, loss in SPARSE.items()
    ),
    confident_row("in-batch", SIZE, partial(InBatch, SIZE.features, SIZE.classes)),
    confident_row("exact", FEW_CLASSES, partial(SampledSoftmaxLoss, *FEW_CLASSES[1:], exact=True)),
    confident_row("`eval()`", FEW_CLASSES, lambda: SampledSoftmaxLoss(*FEW_CLASSES[1:]).eval()),
]
FULL = heads.full_softmax(SIZE)
# The customary cutoffs, then the fastest two of a search at this shape.
ADAPTIVE = {
    f"`AdaptiveLogSoftmaxWithLoss`, cutoffs {cutoffs}": heads.adaptive_softmax(SIZE, cutoffs)
    for cutoffs in ([2_000, 10_000, 50_000], [1_000, 10_000, 50_000], [2_000, 20_000, 60_000])
}
PRODUCTS = {"three matrix products": heads.matrix_products(SIZE)}
DENSE_BY_HAND = {"hand-written dense recipe": heads.by_hand(SIZE, sparse=False)}
SMALL_BY_HAND = {"hand-written sparse recipe": heads.by_hand(SMALL, sparse=True)}
TENSORFLOW = "`tf.nn.sampled_softmax_loss`"

TITLE = "Sampled losses ({:,} rows, d = {}, V = {:,}, k = {:,})".format(*SIZE)
PACKAGES = ["tensorflow-cpu"]
ROWS: list[Row] = [
    Speed("Sparse sampled softmax against full softmax", sampled(SIZE), FULL, at_least=80),
    Speed("Sparse sampled softmax against adaptive softmax", sampled(SIZE), ADAPTIVE, at_least=5),
    Speed(
        "Sparse sampled softmax against TensorFlow",
        sampled(SIZE),
        {TENSORFLOW: heads.tensorflow(SIZE)},
    ),
    Speed("Sparse sampled softmax against its products", sampled(SIZE), PRODUCTS, at_most=1.2),
    Speed(
        "The same with every option",
        lambda dtype, device: sampled(SIZE, **every_option(dtype, device))(dtype, device),
        PRODUCTS,
        at_most=1.6,
    ),
    Speed("Sparse NCE against its products", sampled(SIZE, loss=NCELoss), PRODUCTS),
    Speed(
        "Sparse negative sampling against its products",
        sampled(SIZE, loss=NegativeSamplingLoss),
        PRODUCTS,
    ),
    Speed(
        "Dense sampled softmax against autograd",
        sampled(SIZE, sparse=False),
        DENSE_BY_HAND,
        at_least=1,
    ),
    Speed("64 rows, d = 64, k = 128, against autograd", sampled(SMALL), SMALL_BY_HAND, at_most=1.5),
    Speed(
        "64 rows, d = 64, k = 128, against TensorFlow",
        sampled(SMALL),
        {TENSORFLOW: heads.tensorflow(SMALL)},
        at_least=1,
    ),
    Speed(
        "8,192 distinct candidates of 1,000,000",
        distinct_candidates,
        {"`torch.multinomial`": multinomial},
        at_least=30,
    ),
    Speed(
        "Four true classes a row",
        heads.several_targets(SIZE, 4, own_rows=False),
        {"a row for each": heads.several_targets(SIZE, 4, own_rows=True)},
    ),
    *CONFIDENT,
    Kernels(
        "Kernels of a dense step with `UniformSampler`",
        sampled(SIZE, sparse=False, sampler=UniformSampler(SIZE.classes)),
        at_most=70,
    ),
    Memory("Memory of a sparse step", sampled(SIZE), FULL | ADAPTIVE),
    Memory("Memory of a dense step", sampled(SIZE, sparse=False), DENSE_BY_HAND),
]
