"""Candidate samplers are modules, so they are placed with ``to`` and their ids are the draws."""

import torch

from tests.contract.cases import Case
from torchsamp import nn

COUNTS = [9, 0, 4, 1, 7, 2, 2, 30, 5]


class TriangularSampler(nn.CandidateSampler):
    def class_weights(self):
        return torch.arange(self.num_classes, device="cpu")


def adapted():
    sampler = nn.AdaptiveUnigramSampler(9, exclude=[1])
    sampler.sample(1, torch.tensor([7, 7, 0, 4]), generator=torch.Generator())
    return sampler


def row(sampler, make, replacement):
    def draw(dtype=None, device=None, **options):
        with torch.device("cpu"):  # like any module, it is built on the default device
            module = make().to(device, dtype)
        return module.sample(3, replacement=replacement, **options).ids

    label = "with replacement" if replacement else "stratified"
    return Case(sampler, {}, (), (3,), draw, dtype=torch.int64, label=label)


CASES = [
    row(sampler, make, replacement)
    for sampler, make in [
        (nn.CandidateSampler, lambda: TriangularSampler(9)),
        (nn.UniformSampler, lambda: nn.UniformSampler(9, exclude=[1])),
        (nn.LogUniformSampler, lambda: nn.LogUniformSampler(9)),
        (nn.UnigramSampler, lambda: nn.UnigramSampler(COUNTS)),
        (nn.AdaptiveUnigramSampler, adapted),
    ]
    for replacement in (False, True)
]
