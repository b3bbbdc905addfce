"""Spares a large draw its page faults.

Touching fresh memory 4 kB at a time can take half as long as drawing the normals that fill it.
"""

import ctypes
import functools
import mmap
from collections.abc import Callable

import numpy as np
from torch import Tensor

_FROM_BYTES = 1 << 22
_FREED_BYTES = 31 << 20  # glibc learns nothing from a block of 32 MiB or more


@functools.cache
def keep_freed_pages() -> None:
    """Let each chunk's temporaries reuse the last one's memory.

    glibc returns freed memory to the system once it exceeds twice the largest block freed so far.
    So this frees one large block, untouched, as dropping any array of that size would.
    """
    np.empty(_FREED_BYTES, np.uint8)


def with_huge_pages(fresh: Tensor) -> Tensor:
    """Return ``fresh``, a contiguous CPU tensor about to be filled, with huge pages as in NumPy."""
    if fresh.nbytes >= _FROM_BYTES and (advise := _madvise()):
        skipped = -fresh.data_ptr() % mmap.PAGESIZE
        length = (fresh.nbytes - skipped) // mmap.PAGESIZE * mmap.PAGESIZE
        advise(fresh.data_ptr() + skipped, length, mmap.MADV_HUGEPAGE)  # a refusal does no harm
    return fresh


@functools.cache
def _madvise() -> Callable[[int, int, int], int] | None:
    advise = hasattr(mmap, "MADV_HUGEPAGE") and getattr(ctypes.CDLL(None), "madvise", None)
    if not advise:
        return None
    advise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    return advise
