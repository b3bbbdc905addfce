from functools import partial

import torch

from tests.contract.cases import Case
from torchsamp.data import choice, permutation

WEIGHTS = {"weights": [[1.0, 0.0, 2.0, 0.5], [0.25, 4.0, 1.0, 1.0]]}
LONG = {"weights": [[float(item % modulus) for item in range(203)] for modulus in (3, 5)]}


def weighted(label, parameters, **options):
    build = partial(choice, num_draws=3, **options)
    return Case(choice, parameters, (2,), (3,), build, dtype=torch.int64, label=label)


def counted(label, sampler, *sizes, **fixed):
    def build(dtype=None, **options):
        return sampler(*sizes, **fixed, **options)

    return Case(sampler, {}, (), sizes[-1:], build, dtype=torch.int64, label=label)


CASES = [
    weighted("", WEIGHTS),
    weighted("distinct", WEIGHTS, replacement=False),
    weighted("distinct in blocks", LONG, replacement=False),
    counted("equal", choice, 1000, 3),
    counted("equal and distinct", choice, 20, 4, replacement=False),
    counted("", permutation, 5),
]
