"""Asks Linux for huge pages under a large result, as NumPy does for its arrays.

Touching fresh memory 4 kB at a time can take half as long as drawing the normals that fill it.
"""

import ctypes
import functools
import mmap
from collections.abc import Callable

from torch import Tensor

_FROM_BYTES = 1 << 22


def with_huge_pages(fresh: Tensor) -> Tensor:
    """Return ``fresh``, a contiguous CPU tensor about to be filled, advised to use huge pages."""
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
