"""A model that holds every kind of state that a loss can learn."""

import torch
from torch import nn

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
