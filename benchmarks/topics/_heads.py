"""Contenders for a step of an output layer on Zipf-distributed targets, at any size."""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchsamp as ts
from benchmarks.harness.rows import Call, HostPeer, Setup

NUM_BATCHES = 64
MAX_NORM = 1.0
UNCHUNKED = "`cross_entropy(linear(...))`"

Loss = Callable[[Tensor, Tensor], Tensor]
# Given the parameters, returns the call that clips and updates them.
Update = Callable[[list[Tensor]], Call]


class Size(NamedTuple):
    rows: int
    features: int
    classes: int
    samples: int


def zipf(num_classes: int) -> Tensor:
    """Word frequencies, most frequent first, the order that adaptive softmax requires."""
    return 1 / torch.arange(1, num_classes + 1, dtype=torch.float64)


def batches(size: Size) -> tuple[Tensor, Tensor]:
    """Features, and many batches of targets. Every contender sees the same."""
    generator = torch.Generator().manual_seed(0)
    draws = torch.multinomial(
        zipf(size.classes), NUM_BATCHES * size.rows, True, generator=generator
    )
    return torch.randn(size.rows, size.features, generator=generator), draws.view(NUM_BATCHES, -1)


def training_step(
    size: Size,
    loss: Loss,
    parameters: Iterable[Tensor],
    update: Update | None = None,
    *,
    deviation: float | None = None,
    padded: bool = False,
) -> Call:
    """Forward and backward on the next batch, then any update.

    ``deviation`` is that of a new layer's logits. ``padded`` ignores a tenth of the targets.
    """
    leaves = list(parameters)
    hidden, draws = batches(size)
    if deviation is not None:
        hidden *= deviation * math.sqrt(3)  # a new layer's rows have a squared length of 1 / 3
    if padded:
        draws[:, ::10] = -100
    hidden, targets = hidden.to(leaves[0]).requires_grad_(), draws.to(leaves[0].device)
    next_target = itertools.cycle(targets).__next__
    apply = None if update is None else update(leaves)

    def step() -> None:
        loss(hidden, next_target()).backward()
        if apply is not None:
            apply()
        for leaf in (hidden, *leaves):
            leaf.grad = None

    return step


def lazy_adamw(parameters: list[Tensor], rowwise: bool = False) -> Call:
    return ts.optim.LazyAdamW(parameters, max_grad_norm=MAX_NORM, rowwise=rowwise).step


def fused_adamw(parameters: list[Tensor]) -> Call:
    optimizer = torch.optim.AdamW(parameters, fused=True)
    return lambda: (nn.utils.clip_grad_norm_(parameters, MAX_NORM), optimizer.step())


def sparse_adam(parameters: list[Tensor]) -> Call:
    optimizer = torch.optim.SparseAdam(parameters)
    return lambda: (ts.nn.clip_grad_norm_(parameters, MAX_NORM), optimizer.step())


def sampled(
    size: Size,
    update: Update | None = None,
    loss: Callable[..., nn.Module] = ts.nn.SampledSoftmaxLoss,
    sparse: bool = True,
    padded: bool = False,
    **options: Any,
) -> Setup:
    """One of our losses with its default sampler, so drawing and learning counts are timed too."""

    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        head = loss(*size[1:], sparse=sparse, dtype=dtype, device=device, **options)
        step = training_step(size, head, head.parameters(), update, padded=padded)
        for _ in range(NUM_BATCHES):  # A new sampler rebuilds its table more often than a used one.
            step()
        return step

    return setup


def several_targets(size: Size, count: int, own_rows: bool) -> Setup:
    """``count`` true classes a row, or the same with a copy of the row for each."""

    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        head = ts.nn.SampledSoftmaxLoss(*size[1:], sparse=True, dtype=dtype, device=device)

        def loss(x: Tensor, target: Tensor) -> Tensor:
            targets = torch.stack([target.roll(shift) for shift in range(count)], 1)
            return head(x[:, None].expand(-1, count, -1) if own_rows else x, targets)

        return training_step(size, loss, head.parameters())

    return setup


def confident(size: Size, make: Callable[[], nn.Module], deviation: float) -> Setup:
    """A step of the loss that ``make`` returns, on logits of that standard deviation."""

    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        head = make().to(device, dtype)
        return training_step(size, head, head.parameters(), deviation=deviation)

    return setup


def exact(size: Size, **options: Any) -> Setup:
    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        head = ts.nn.SampledSoftmaxLoss(
            *size[1:], exact=True, dtype=dtype, device=device, **options
        )
        return training_step(size, head, head.parameters())

    return setup


def full_softmax(size: Size, update: Update | None = None) -> dict[str, Setup]:
    def setup(chunk: int | None, dtype: torch.dtype, device: torch.device) -> Call:
        layer = nn.Linear(size.features, size.classes, dtype=dtype, device=device)

        def loss(x: Tensor, target: Tensor) -> Tensor:
            if chunk is None:
                return F.cross_entropy(layer(x), target)
            # The automatic choice is a few rows at these shapes, which starves the products.
            options = nn.LinearCrossEntropyOptions(batch_chunk_size=chunk)
            return F.linear_cross_entropy(
                x, layer.weight, target, linear_bias=layer.bias, options=options
            )

        return training_step(size, loss, layer.parameters(), update)

    chunked = {f"`linear_cross_entropy`, chunks of {n}": partial(setup, n) for n in (64, 128, 512)}
    return {UNCHUNKED: partial(setup, None), **chunked}


def adaptive_softmax(size: Size, cutoffs: list[int]) -> Setup:
    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        head = nn.AdaptiveLogSoftmaxWithLoss(*size[1:3], cutoffs, dtype=dtype, device=device)
        return training_step(size, lambda x, target: head(x, target).loss, head.parameters())

    return setup


def by_hand(size: Size, sparse: bool) -> Setup:
    """Sampled softmax as one would write it, with closed-form log-uniform draws and no checks."""
    rows, features, classes, samples = size
    log_range = math.log(classes + 1)

    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        layer = nn.Linear(features, classes, dtype=dtype, device=device)

        def loss(x: Tensor, target: Tensor) -> Tensor:
            negatives = (torch.rand(samples, device=device) * log_range).expm1().long()
            ids = torch.cat([target, negatives.clamp(max=classes - 1)])
            log_count = (torch.log1p(1 / (ids + 1)) * (samples / log_range)).log()
            # One gather for both sets of rows, so that backward makes one gradient, not two.
            vectors = (
                F.embedding(ids, layer.weight, sparse=True)
                if sparse
                else layer.weight.index_select(0, ids)
            )
            true_weight, weight = vectors.split([rows, samples])
            offsets = layer.bias.gather(0, ids, sparse_grad=sparse) - log_count
            true_bias, bias = offsets.split([rows, samples])
            true_logit = (x * true_weight).sum(1) + true_bias
            logits = F.linear(x, weight, bias).masked_fill_(target[:, None] == negatives, -math.inf)
            logits = torch.cat([true_logit[:, None], logits], dim=1)
            return F.cross_entropy(logits, torch.zeros_like(target))

        return training_step(size, loss, layer.parameters())

    return setup


def tensorflow(size: Size) -> Setup:
    """``tf.nn.sampled_softmax_loss`` and its sparse gradients as one graph. It has no float64."""

    def setup() -> Call:
        import tensorflow as tf  # Slow, and only these rows need it.

        layer = nn.Linear(size.features, size.classes)
        hidden, draws = batches(size)
        arrays = (each.detach().numpy() for each in (layer.weight, layer.bias, hidden))
        weight, bias, x = leaves = [tf.Variable(each) for each in arrays]
        next_target = itertools.cycle([tf.constant(row.numpy()[:, None]) for row in draws]).__next__

        @tf.function
        def step(target: Any) -> Any:
            with tf.GradientTape() as tape:
                losses = tf.nn.sampled_softmax_loss(
                    weight, bias, target, x, size.samples, size.classes
                )
                loss = tf.reduce_mean(losses)
            return tape.gradient(loss, leaves)

        return lambda: step(next_target())

    return HostPeer(setup)


def matrix_products(size: Size) -> Setup:
    """The logits and their two gradients, into existing buffers: the floor for any sampled loss."""

    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        hidden, hidden_grad = torch.randn(2, size.rows, size.features, dtype=dtype, device=device)
        weight, weight_grad = torch.randn(2, size.samples, size.features).to(hidden)
        logits = hidden.new_empty(size.rows, size.samples)

        def products() -> None:
            torch.mm(hidden, weight.T, out=logits)
            torch.mm(logits, weight, out=hidden_grad)
            torch.mm(logits.T, hidden, out=weight_grad)

        return products

    return setup
