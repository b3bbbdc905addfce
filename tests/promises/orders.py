"""Samplers whose orders and states are stored by the release that brings in their format.

`python -m tests.promises.orders` writes the file if it is missing. Never write it again.
"""

import hashlib
import itertools
import json
from pathlib import Path

from torchsamp.data import IndexSampler

PATH = Path(__file__).parent / "data" / "index_sampler.json"
# Python's arithmetic makes these the same on every CPU. They hold zeros and span 2^63.
WEIGHTS = [(item * 7919 % 101) / 7 * 2 ** (item % 64) for item in range(70_000)]
SAMPLERS = {
    "short shuffle": {"weights": 100},
    "longest sorted shuffle": {"weights": 2**16, "seed": 1},
    "shortest Feistel shuffle": {"weights": 2**16 + 1, "seed": 2},
    "huge shuffle": {"weights": 2**62, "num_draws": 5000, "seed": 2**70},
    "equal": {"weights": 3 * 2**60, "num_draws": 5000, "replacement": True},
    "weighted": {"weights": WEIGHTS, "seed": 3},
    "distinct": {"weights": WEIGHTS, "replacement": False, "seed": 4},
    "few distinct": {"weights": WEIGHTS, "num_draws": 100, "replacement": False},
}


def digest(indices):
    return hashlib.sha256(json.dumps(list(indices)).encode()).hexdigest()


def record(arguments):
    sampler = IndexSampler(**arguments)
    first_epoch = digest(sampler)
    sampler.set_epoch(5)
    loop = iter(sampler)
    before = list(itertools.islice(loop, 6))
    return {
        "first epoch": first_epoch,
        "before the state": before,
        "state": sampler.state_dict(),
        "after the state": digest(loop),
    }


if __name__ == "__main__":
    with open(PATH, "x", encoding="utf-8") as file:
        json.dump({name: record(each) for name, each in SAMPLERS.items()}, file, indent=1)
        file.write("\n")
