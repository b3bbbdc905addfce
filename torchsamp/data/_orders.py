"""The sequence of an epoch, as a function of the seed, the epoch and the position.

Stored positions refer to these sequences, so no value computed here may ever change. That is why
this file shares no code with the other draws and takes no bits from torch or NumPy. It uses only
integer arithmetic and the float64 operations that IEEE 754 defines exactly, so every CPU agrees.
"""

import hashlib
import itertools
import math
from collections.abc import Callable

import numpy as np

Order = Callable[[np.ndarray], np.ndarray]  # from uint64 positions to their items

_SORTED_UP_TO = 1 << 16  # items; a Feistel network on few is far from uniform
_ROUNDS = 8
_PIECE = 1 << 16
_LOG_2 = 0.6931471805599453


class Bits:
    """Hashes counters to 64 random bits each, in any number of independent streams."""

    def __init__(self, seed: int, epoch: int) -> None:
        self._name = f"{seed} {epoch}"

    def at(self, counters: np.ndarray, stream: int = 0) -> np.ndarray:
        """Distinct counters get distinct bits, since every step can be inverted."""
        digest = hashlib.sha256(f"{self._name} {stream}".encode()).digest()
        first, second = np.frombuffer(digest, "<u8", 2)
        return _mix(_mix(counters + first) ^ second)

    def below(self, bound: int, counters: np.ndarray) -> np.ndarray:
        """Uniform integers. Bits in the last, partial lap of ``bound`` are drawn again."""
        bits, last = self.at(counters), np.uint64(2**64 - 2**64 % bound - 1)
        streams = itertools.count(1)
        while (again := bits > last).any():  # this ends, as each round accepts over half
            bits[again] = self.at(counters[again], next(streams))
        return bits % np.uint64(bound)


def _mix(x: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def equal_with_replacement(num_items: int, bits: Bits) -> Order:
    return lambda positions: bits.below(num_items, positions)


def shuffle(num_items: int, bits: Bits) -> Order:
    """A permutation in constant memory.

    A Feistel network permutes the cells of the smallest square that holds the items. A cell beyond
    the items is sent through it again, which permutes the items among themselves.
    """
    if num_items <= _SORTED_UP_TO:
        return bits.at(np.arange(num_items, dtype=np.uint64)).argsort().__getitem__
    side, end = np.uint64(math.isqrt(num_items - 1) + 1), np.uint64(num_items)

    def permute(cells: np.ndarray) -> np.ndarray:
        row, column = np.divmod(cells, side)
        for stream in range(_ROUNDS):
            row, column = column, (row + (bits.at(column, stream) >> np.uint64(1))) % side
        return row * side + column

    def order(positions: np.ndarray) -> np.ndarray:
        cells = permute(positions)
        while (outside := cells >= end).any():  # this ends, as a cycle returns to its position
            cells[outside] = permute(cells[outside])
        return cells

    return order


def cumulative_masses(weights: np.ndarray) -> np.ndarray:
    """Running sums of integers in proportion to the weights, at least 1 for a positive one."""
    # Scaling by a power of two is exact. The first scale cannot overflow the sum, and the second
    # fills the bits that it left unused.
    power = 62 - len(weights).bit_length() - math.frexp(weights.max())[1]
    with np.errstate(under="ignore"):
        rough = int(np.ceil(np.ldexp(weights, power)).astype(np.uint64).sum())
        masses = np.ldexp(weights, power + 63 - rough.bit_length()).astype(np.uint64)
    return np.maximum(masses, weights > 0, out=masses).cumsum(out=masses)


def weighted_with_replacement(cumulative: np.ndarray, bits: Bits) -> Order:
    total = int(cumulative[-1])
    return lambda positions: cumulative.searchsorted(bits.below(total, positions), "right")


def weighted_without_replacement(weights: np.ndarray, num_draws: int, bits: Bits) -> Order:
    """The first to arrive, when item i takes an exponential time of rate ``weights[i]``."""
    items = np.flatnonzero(weights)
    pieces = (items[start : start + _PIECE] for start in range(0, len(items), _PIECE))
    times = np.concatenate([_arrival_keys(piece, weights[piece], bits) for piece in pieces])
    if num_draws < len(items):
        is_early = times <= np.partition(times, num_draws - 1)[num_draws - 1]
        items, times = items[is_early], times[is_early]
    return items[times.argsort(kind="stable")].__getitem__


def _arrival_keys(items: np.ndarray, weights: np.ndarray, bits: Bits) -> np.ndarray:
    """Integers that sort as wait / weight does, although that quotient may overflow float64."""
    uniform = ((bits.at(items.astype(np.uint64)) >> np.uint64(12)) + 0.5) * 2.0**-52
    fraction, exponent = np.frexp(weights)
    # A positive float's bits sort as it does. Dropping two leaves room for any exponent.
    return ((-_log(uniform) / fraction).view(np.int64) >> 2) - (exponent.astype(np.int64) << 50)


def _log(x: np.ndarray) -> np.ndarray:
    """By the series of 2 atanh, because the last bit of ``np.log`` depends on the CPU."""
    fraction, exponent = np.frexp(x)
    is_low = fraction < 0.75  # a fraction on either side of 1 keeps a logarithm near 0 precise
    fraction, exponent = np.where(is_low, 2 * fraction, fraction), exponent - is_low
    ratio = (fraction - 1) / (fraction + 1)
    square, series = ratio * ratio, np.zeros_like(x)
    for odd in range(23, 0, -2):
        series = series * square + 2 / odd
    return series * ratio + exponent * _LOG_2
