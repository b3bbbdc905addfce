"""A training step of an output layer, forward and backward, on Zipf-distributed targets."""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.rows import Call, Memory, Row, Setup, Speed, scaling
from torchsamp.nn import NCELoss, NegativeSamplingLoss, SampledSoftmaxLoss, UnigramSampler

BATCH, FEATURES, CLASSES, SAMPLES = 2_048, 256, 100_000, 1_024
NUM_BATCHES = 64

Loss = Callable[[Tensor, Tensor], Tensor]


def zipf(num_classes: int) -> Tensor:
    """Word frequencies, most frequent first, the order that adaptive softmax requires."""
    return 1 / torch.arange(1, num_classes + 1, dtype=torch.float64)


def training_step(
    loss: Loss,
    parameters: Iterable[Tensor],
    num_classes: int = CLASSES,
    optimizer: torch.optim.Optimizer | None = None,
) -> Call:
    """A step on the next batch. Every contender sees the same batches."""
    leaves = list(parameters)
    generator = torch.Generator().manual_seed(0)
    draws = torch.multinomial(zipf(num_classes), NUM_BATCHES * BATCH, True, generator=generator)
    targets = itertools.cycle(draws.view(NUM_BATCHES, BATCH).to(leaves[0].device))
    hidden = torch.randn(BATCH, FEATURES, generator=generator).to(leaves[0]).requires_grad_()

    def step() -> None:
        loss(hidden, next(targets)).backward()
        if optimizer is not None:
            optimizer.step()
        for leaf in (hidden, *leaves):
            leaf.grad = None

    return step


def sampled(
    num_classes: int = CLASSES,
    *,
    loss: Callable[..., nn.Module] = SampledSoftmaxLoss,
    sparse: bool = True,
    optimize: bool = False,
) -> Setup:
    """One of our losses with its default sampler, so drawing and learning counts are timed too."""

    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        head = loss(FEATURES, num_classes, SAMPLES, sparse=sparse, dtype=dtype, device=device)
        optimizer = torch.optim.SparseAdam(head.parameters()) if optimize else None
        step = training_step(head, head.parameters(), num_classes, optimizer)
        for _ in range(NUM_BATCHES):  # A new sampler rebuilds its table more often than a used one.
            step()
        return step

    return setup


def full_softmax(dtype: torch.dtype, device: torch.device) -> Call:
    layer = nn.Linear(FEATURES, CLASSES, dtype=dtype, device=device)
    return training_step(lambda x, target: F.cross_entropy(layer(x), target), layer.parameters())


def chunked_softmax(rows: int, dtype: torch.dtype, device: torch.device) -> Call:
    # The automatic choice is a few rows at this shape, which starves the matrix products.
    options = nn.LinearCrossEntropyOptions(batch_chunk_size=rows)
    layer = nn.Linear(FEATURES, CLASSES, dtype=dtype, device=device)

    def loss(x: Tensor, target: Tensor) -> Tensor:
        return F.linear_cross_entropy(
            x, layer.weight, target, linear_bias=layer.bias, options=options
        )

    return training_step(loss, layer.parameters())


def adaptive_softmax(cutoffs: list[int], dtype: torch.dtype, device: torch.device) -> Call:
    head = nn.AdaptiveLogSoftmaxWithLoss(FEATURES, CLASSES, cutoffs, dtype=dtype, device=device)
    return training_step(lambda x, target: head(x, target).loss, head.parameters())


def autograd_sampled_softmax(dtype: torch.dtype, device: torch.device) -> Call:
    """Sampled softmax as one would write it by hand, with closed-form log-uniform draws."""
    layer = nn.Linear(FEATURES, CLASSES, dtype=dtype, device=device)
    log_range = math.log(CLASSES + 1)

    def loss(x: Tensor, target: Tensor) -> Tensor:
        negatives = (torch.rand(SAMPLES, device=device) * log_range).expm1().long()
        ids = torch.cat([target, negatives.clamp(max=CLASSES - 1)])
        log_count = (torch.log1p(1 / (ids + 1)) * (SAMPLES / log_range)).log()
        # One gather for both sets of rows, so that backward fills one (V, d) gradient, not two.
        true_weight, weight = layer.weight.index_select(0, ids).split([BATCH, SAMPLES])
        true_bias, bias = (layer.bias.index_select(0, ids) - log_count).split([BATCH, SAMPLES])
        true_logit = (x * true_weight).sum(1) + true_bias
        logits = F.linear(x, weight, bias).masked_fill_(target[:, None] == negatives, -math.inf)
        logits = torch.cat([true_logit[:, None], logits], dim=1)
        return F.cross_entropy(logits, torch.zeros_like(target))

    return training_step(loss, layer.parameters())


def matrix_products(dtype: torch.dtype, device: torch.device) -> Call:
    """The logits and their two gradients, into existing buffers: the floor for any sampled loss."""
    hidden, hidden_grad = torch.randn(2, BATCH, FEATURES, dtype=dtype, device=device)
    weight, weight_grad = torch.randn(2, SAMPLES, FEATURES, dtype=dtype, device=device)
    logits = hidden.new_empty(BATCH, SAMPLES)

    def products() -> None:
        torch.mm(hidden, weight.T, out=logits)
        torch.mm(logits, weight, out=hidden_grad)
        torch.mm(logits.T, hidden, out=weight_grad)

    return products


def distinct_candidates(dtype: torch.dtype, device: torch.device) -> Call:
    sampler = UnigramSampler(zipf(1_000_000), power=1.0).to(device, dtype)
    return partial(sampler.sample, 8_192)


def multinomial(dtype: torch.dtype, device: torch.device) -> Call:
    return partial(torch.multinomial, zipf(1_000_000).to(device, dtype), 8_192, replacement=False)


FULL: dict[str, Setup] = {
    "`cross_entropy(linear(...))`": full_softmax,
    "`linear_cross_entropy`, chunks of 128": partial(chunked_softmax, 128),
    "`linear_cross_entropy`, chunks of 512": partial(chunked_softmax, 512),
}
# The customary cutoffs, then the fastest two of a search at this shape.
ADAPTIVE: dict[str, Setup] = {
    f"`AdaptiveLogSoftmaxWithLoss`, cutoffs {cutoffs}": partial(adaptive_softmax, cutoffs)
    for cutoffs in ([2_000, 10_000, 50_000], [1_000, 10_000, 50_000], [2_000, 20_000, 60_000])
}
PRODUCTS = {"three matrix products": matrix_products}
AUTOGRAD = {"plain autograd sampled softmax": autograd_sampled_softmax}

TITLE = f"Sampled losses ({BATCH:,} rows, d = {FEATURES}, k = {SAMPLES:,}, V = {CLASSES:,})"
ROWS: list[Row] = [
    Speed("Sparse sampled softmax against full softmax", sampled(), FULL, at_least=80),
    Speed("Sparse sampled softmax against adaptive softmax", sampled(), ADAPTIVE, at_least=5),
    Speed("Sparse sampled softmax against its products", sampled(), PRODUCTS, at_most=1.25),
    Speed("Sparse NCE against its products", sampled(loss=NCELoss), PRODUCTS),
    Speed(
        "Sparse negative sampling against its products",
        sampled(loss=NegativeSamplingLoss),
        PRODUCTS,
    ),
    Speed("Dense sampled softmax against autograd", sampled(sparse=False), AUTOGRAD, at_least=1),
    scaling(
        "Step with `SparseAdam` at V = 1,000,000",
        partial(sampled, optimize=True),
        small=30_000,
        large=1_000_000,
        at_most=1.3,
    ),
    Speed(
        "8,192 distinct candidates of 1,000,000",
        distinct_candidates,
        {"`torch.multinomial`": multinomial},
        at_least=30,
    ),
    Memory("Memory of a sparse step", sampled(), FULL | ADAPTIVE),
    Memory("Memory of a dense step", sampled(sparse=False), AUTOGRAD),
]
