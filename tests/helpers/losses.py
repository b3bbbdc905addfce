"""A model with every kind of state that a loss can learn, and the full loss written out."""

import math

import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import torchsamp as ts

V = 20


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.head = ts.nn.NegativeSamplingLoss(4, V, 3)  # whose exact loss depends on the counts
        self.in_batch = ts.nn.InBatchSoftmaxLoss(V)

    def forward(self, step):
        generator = torch.Generator().manual_seed(step)
        hidden = torch.randn(16, 4, generator=generator)
        target = (V * torch.rand(16, generator=generator) ** 3).long()
        in_batch = self.in_batch(hidden, hidden.flip(1), target)
        return self.head(hidden, target, generator=generator) + in_batch


def taught():
    model = Model()
    for step in range(3):
        model(step)
    return model


def all_options(num_classes):
    return {
        "normalize": True,
        "temperature": nn.Parameter(torch.tensor([0.2], dtype=torch.float64)),
        "softcap": 4.0,
        "label_smoothing": 0.1,
        "class_weight": torch.rand(num_classes, dtype=torch.float64) + 0.5,
        "z_loss": 0.05,
        "angular_margin": 0.4,
        "cosine_margin": 0.1,
    }


def chosen_options(names, num_classes):
    if {"angular_margin", "cosine_margin"} & set(names):
        names = {*names, "normalize"}
    return {name: value for name, value in all_options(num_classes).items() if name in names}


def full_logits(hidden, weight, bias, options, target=None):
    if options.get("normalize"):
        hidden, weight = F.normalize(hidden), F.normalize(weight)
    logits = hidden @ weight.T
    if target is not None and options.get("normalize"):
        angle, margin = logits.acos(), options.get("angular_margin", 0)
        turned = (
            (angle + margin)
            .cos()
            .where(angle + margin <= math.pi, logits - margin * math.sin(margin))
        )
        is_target = torch.arange(len(weight)) == target[:, None]
        logits = (turned - options.get("cosine_margin", 0)).where(is_target, logits)
    logits = (logits + (0 if bias is None else bias)) / options.get("temperature", 1)
    cap = options.get("softcap")
    return logits if cap is None else cap * (logits / cap).tanh()


def full_loss(logits, target, options, reduction="mean"):
    smoothing, weight = options.get("label_smoothing", 0), options.get("class_weight")
    loss = F.cross_entropy(logits, target, weight, reduction=reduction, label_smoothing=smoothing)
    z = options.get("z_loss", 0) * logits.logsumexp(1).square() * (target != -100)
    return loss + {"none": z, "sum": z.sum(), "mean": z.sum() / (target != -100).sum()}[reduction]


def assert_same(ours, expected, leaves):
    assert_close(ours, expected)
    upstream = torch.randn_like(ours)
    assert_close(*(torch.autograd.grad(each, leaves, upstream) for each in (ours, expected)))
