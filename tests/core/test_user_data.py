"""Data as people have it: frames, masks, dates and text. tests/contract tries every sampler."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from torch.testing import assert_close

import torchsamp as ts
from torchsamp.processes import GaussianProcess, Matern, brownian_motion

TIMES = 1.7e9 + 10.0 * np.arange(60)
ON_TIMES = {
    "process": lambda times: GaussianProcess(Matern(0.5, 30.0)).sample(times),
    "brownian": brownian_motion,
    "empirical": lambda times: ts.distributions.Empirical(times).sample((5000,)),
}
FRAMES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table}
ON_TABLES = [
    ts.stats.pearson,
    ts.stats.spearman,
    ts.stats.kendall,
    ts.copulas.pseudo_observations,
]


@pytest.mark.parametrize("name", ON_TIMES)
@pytest.mark.parametrize("column", [pd.Series, pd.Index, pl.Series, pa.array])
def test_timestamps_stay_apart(name, column):
    draws = ON_TIMES[name](column(TIMES))
    assert (draws.dtype, len(draws.unique())) == (torch.float64, 60)


@pytest.mark.parametrize("name", ON_TIMES)
def test_a_list_that_float32_would_merge_is_reported(name):
    with pytest.warns(RuntimeWarning, match="60 distinct values, of which torch.float32 keeps 6"):
        assert ON_TIMES[name](TIMES.tolist()).dtype == torch.float32
    with warnings.catch_warnings(action="error"):
        ON_TIMES[name]((TIMES - 1.7e9 + 0.1).tolist())


@pytest.mark.parametrize("function", ON_TABLES)
def test_a_masked_row_is_refused(function):
    rows = np.ma.masked_equal([[1.0, 4], [2, 3], [3, 2], [4, 1], [-999, -999]], -999)
    with pytest.raises(ValueError, match=r"no masked entries, got 2, the first at position \(4, 0"):
        function(rows)
    assert_close(function(rows[:4]), function(rows[:4].data))


@pytest.mark.parametrize("function", ON_TABLES)
def test_nullable_and_boolean_columns_are_read(function):
    frame = pd.DataFrame(
        {
            "count": pd.array([3, 1, 4, 2], "Int64"),
            "level": pd.array([0.5, 0.25, 2.0, 1.0], "Float64"),
            "flag": [True, False, True, True],
            "known": pd.array([False, False, True, False], "boolean"),
        }
    )
    assert_close(function(frame), function(frame.to_numpy(dtype=float)))


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([datetime.date(2020, 1, day) for day in (1, 2, 3)], "date.*days since the first"),
        (["a", "b", "c"], "text 'a'.*leave it out"),
        ([1.0, None, 2.0], "missing entries.*position 1; drop or fill"),
    ],
)
def test_a_bad_column_is_named_with_its_remedy(frame, column, message):
    table = FRAMES[frame]({"good": [1.0, 2.0, 4.0], "bad": column})
    with pytest.raises((TypeError, ValueError), match=f"column 'bad' of .*{message}"):
        ts.stats.pearson(table)


@pytest.mark.parametrize("wrap", [np.array, list, lambda x: np.array(x, dtype=np.uint8)])
def test_a_graph_takes_edges_in_any_container(wrap):
    edges = [[0, 2], [2, 0]]
    assert ts.graphs.Graph(wrap(edges), 3).edge_index.equal(torch.tensor(edges))
    with pytest.raises(ValueError, match="transpose a list of pairs"):
        ts.graphs.Graph(wrap([[0, 1], [0, 2], [1, 2]]), 3)


@pytest.mark.parametrize("wrap", [pd.Series, pd.DataFrame, lambda x: pd.Series(x, dtype=float)])
def test_counts_indexed_by_class_are_not_read_in_another_order(wrap):
    counts = wrap([2, 2, 2, 0, 1, 1]).value_counts()
    with pytest.raises(ValueError, match="index"):
        ts.nn.UnigramSampler(counts)
    ts.nn.UnigramSampler(counts.sort_index())


@pytest.mark.parametrize(
    "call",
    [
        lambda: ts.processes.poisson_process(1.0, 1.7e9 + 100, start=1.7e9),
        lambda: GaussianProcess(Matern(1.5)).condition([1.7e9], [1.0]).mean([1.7e9 + 60]),
        lambda: ts.processes.DirichletProcess(1.0, torch.distributions.Normal(0, 1)).posterior(
            [1.7e9, 1.7e9 + 10]
        ),
    ],
)
def test_other_merged_times_are_reported_at_the_caller(call):
    with pytest.warns(RuntimeWarning, match="subtract an offset") as caught:
        call()
    assert caught[0].filename == __file__


def test_arrays_deep_in_lists_keep_their_dtype():
    assert ts.distributions.Gamma([[np.ones(2)]]).sample().dtype == torch.float64


@pytest.mark.parametrize(
    ("column", "message"),
    [([1, pd.NA], "missing entry at position 1"), (pd.period_range("2020", periods=2), "date")],
)
def test_pandas_scalars_are_named(column, message):
    with pytest.raises(TypeError, match=message):
        ts.distributions.Empirical(column)
