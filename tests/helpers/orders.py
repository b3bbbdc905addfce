"""The laws of sequences of indices, by enumeration."""

import itertools
import math
from collections import Counter

from tests.helpers.laws import assert_counts


def sequence_law(weights, num_draws, replacement):
    """The chance of every possible sequence of draws."""
    items = [item for item, weight in enumerate(weights) if weight > 0]
    if replacement:
        sequences = itertools.product(items, repeat=num_draws)
    else:
        sequences = itertools.permutations(items, num_draws)

    def chance(item, earlier):
        left = items if replacement else [each for each in items if each not in earlier]
        return weights[item] / math.fsum(weights[each] for each in left)

    return {
        sequence: math.prod(chance(item, sequence[:place]) for place, item in enumerate(sequence))
        for sequence in sequences
    }


def assert_sequences(draws, law):
    """The rows of ``draws``, a matrix or a list of lists, are independent draws from ``law``."""
    counts = Counter(map(tuple, draws if isinstance(draws, list) else draws.tolist()))
    assert counts.keys() <= law.keys(), f"drew {counts.keys() - law.keys()}, which are impossible"
    assert_counts([counts[each] for each in law], len(draws), list(law.values()))
