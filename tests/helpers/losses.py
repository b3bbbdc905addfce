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
