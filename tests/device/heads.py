"""Every kind of loss, and one step of it on a device."""

from contextlib import nullcontext
from functools import partial

import torch
from torch import nn

import torchsamp as ts
from tests.helpers.losses import all_options
from torchsamp.nn import Candidates, InBatchSoftmaxLoss, SampledSoftmaxLoss

N, D, V, K = 48, 16, 40, 12
OPTIONS = partial(all_options, V)
HEADS = {
    "plain": lambda: SampledSoftmaxLoss(D, V, K),
    "sum, no bias": lambda: SampledSoftmaxLoss(D, V, K, reduction="sum", bias=False),
    "hits kept": lambda: SampledSoftmaxLoss(D, V, K, remove_accidental_hits=False),
    "sparse": lambda: SampledSoftmaxLoss(D, V, K, sparse=True),
    "options": lambda: SampledSoftmaxLoss(D, V, K, **OPTIONS()),
    "exact": lambda: SampledSoftmaxLoss(D, V, K, exact=True, sparse=True),
    "exact, options": lambda: SampledSoftmaxLoss(D, V, K, exact=True, **OPTIONS()),
    "eval": lambda: SampledSoftmaxLoss(D, V, K).eval(),
    "eval, options": lambda: SampledSoftmaxLoss(D, V, K, **OPTIONS()).eval(),
    "tower": lambda: ts.nn.TowerSoftmaxLoss(nn.Embedding(V, D), D, V, K),
    "nce": lambda: ts.nn.NCELoss(D, V, K, sparse=True),
    "negative": lambda: ts.nn.NegativeSamplingLoss(D, V, K),
    "in-batch": lambda: InBatch(),
}
# The parameters' dtype, autocast's, and the relative error allowed in a gradient's norm.
PRECISIONS = {
    "float64": (torch.float64, None, 1e-6),
    "float32": (torch.float32, None, 1e-5),
    "bfloat16": (torch.bfloat16, None, 2e-2),
    "float16": (torch.float16, None, 3e-3),
    "autocast": (torch.float32, torch.bfloat16, 2e-2),
}


class InBatch(nn.Module):
    def __init__(self):
        super().__init__()
        self.items, self.loss = nn.Embedding(V, D), InBatchSoftmaxLoss(V, label_smoothing=0.1)

    def forward(self, hidden, target, candidates):
        return self.loss(hidden / 4, self.items(target.clamp(min=0)), target)


def inputs():
    target = (V * torch.rand(N) ** 3).long()
    target[::7] = -100
    return torch.randn(N, D), target, ts.nn.LogUniformSampler(V).sample(K, target)


def step(head, hidden, target, candidates, device, autocast=None):
    hidden = hidden.to(device).requires_grad_()
    candidates = Candidates(*(each.to(device) for each in candidates))
    with torch.autocast(device.type, autocast) if autocast else nullcontext():
        loss = head(hidden, target.to(device), candidates=candidates)
    grads = torch.autograd.grad(loss, [hidden, *head.parameters()])
    return [each.detach().cpu().to_dense().double() for each in (loss, *grads)]


def assert_near(ours, expected, error):
    for one, other in zip(ours, expected, strict=True):
        assert (one - other).norm() <= error * other.norm()
