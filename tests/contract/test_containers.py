"""Every sampler reads data as people have it, and names what it cannot read."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from torch.testing import assert_close

from tests.contract.cases import all_cases

pytestmark = pytest.mark.parametrize("case", [c for c in all_cases() if c.parameters], ids=str)


class OnlyArray:
    def __init__(self, array):
        self._array = array

    def __array__(self, dtype=None, copy=None):
        return self._array


def by_rank(column, frame):
    def wrap(array):
        if array.ndim == 2:
            return frame({f"c{index}": each for index, each in enumerate(array.T)})
        return column(array) if array.ndim == 1 else OnlyArray(array)

    return wrap


CONTAINERS = {
    "__array__": OnlyArray,
    "unmasked": np.ma.array,
    "big-endian": lambda array: array.astype(array.dtype.newbyteorder(">")),
    "pandas": by_rank(lambda array: pd.Series(array, 7 - np.arange(len(array))), pd.DataFrame),
    "nullable": by_rank(
        pd.array, lambda data: pd.DataFrame({k: pd.array(v) for k, v in data.items()})
    ),
    "index": by_rank(pd.Index, pd.DataFrame),
    "polars": by_rank(pl.Series, pl.DataFrame),
    "arrow": by_rank(pa.array, pa.table),
}


def draw(case, parameters):
    return case.draw(parameters, (2,), torch.Generator().manual_seed(7))


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_a_container_gives_the_result_and_dtype_of_its_array(case, kind):
    arrays = {name: np.array(value, dtype=kind) for name, value in case.parameters.items()}
    expected = draw(case, arrays)
    for label, wrap in CONTAINERS.items():
        found = draw(case, {name: wrap(array) for name, array in arrays.items()})
        assert_close(found, expected, rtol=0, atol=0, msg=label)


def test_a_masked_entry_is_named(case):
    for name, value in case.parameters.items():
        masked = np.ma.array(value, dtype=float)
        masked[(-1,) * masked.ndim] = np.ma.masked
        with pytest.raises(ValueError, match=rf"{name}\S* must have no masked entries"):
            draw(case, case.parameters | {name: masked})
