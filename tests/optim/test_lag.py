"""`max_lag` bounds how far an idle row is behind torch's AdamW."""

import copy
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.optim import AdamW
from torch.testing import assert_close

from tests.helpers.dispatch import Watch
from tests.optim.test_lazy_adamw import Model, sparse_gradient, through_a_file, train, twins
from torchsamp.optim import LazyAdamW, _clocks


def idle_table(dtype=torch.float32, device="cpu", size=(5, 2)):
    """Ones, of which only row 0 has a gradient."""
    table = nn.Parameter(torch.ones(size, dtype=dtype, device=device))
    table.grad = sparse_gradient(table, [0])
    return table


@given(
    st.lists(
        st.tuples(
            st.floats(0, 0.02) | st.floats(0, 0.9),
            st.lists(st.integers(0, 3), max_size=3),
            st.sampled_from([*["step"] * 6, "load", "copy", "catch up"]),
            st.sampled_from([*["keep"] * 6, None, math.inf, 0, 0.003, 0.01, 0.2]),
        ),
        max_size=30,
    )
)
def test_no_row_is_further_behind_than_the_bound_after_any_step(history):
    table = nn.Parameter(torch.ones(4, dtype=torch.float64))
    optimizer, expected, bound = LazyAdamW([table], weight_decay=1), 1.0, 0.01
    for lr, rows, before, new_bound in history:
        if before == "load":
            optimizer.load_state_dict(optimizer.state_dict())
        elif before == "copy":
            table, optimizer = copy.deepcopy((table, optimizer))
        elif before == "catch up":
            optimizer.catch_up()
        if new_bound != "keep":
            bound = optimizer.param_groups[0]["max_lag"] = new_bound
        optimizer.param_groups[0]["lr"], table.grad = lr, sparse_gradient(table, rows) * 0
        optimizer.step()
        expected *= 1 - lr
        lag = table.detach() / expected - 1
        assert lag.min() > -1e-9
        assert bound is None or lag.max() < bound + 1e-9


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("rowwise", [False, True])
def test_the_bound_holds_in_every_precision(dtype, rowwise, device):
    table = idle_table(dtype, device, (50, 40))
    optimizer = LazyAdamW([table], 0.01, weight_decay=1, rowwise=rowwise, max_lag=0.05)
    for _ in range(22):
        optimizer.step()
    # The last of the passes came at step 20.
    assert table[1:].float().mean().item() == pytest.approx(0.99**20, abs=0.002)


@pytest.mark.parametrize(("max_lag", "passes"), [(0.01, 10), (0.04, 2), (None, 0), (0, 100)])
def test_passes_are_as_rare_as_the_bound_allows(max_lag, passes):
    table = idle_table(size=(1000, 2))
    optimizer = LazyAdamW([table], weight_decay=1, max_lag=max_lag)
    found = 0
    for step in range(100):
        before = table[1, 0].item()
        with Watch() as watch:
            optimizer.step()
        found += (moved := table[1, 0].item() != before)
        assert moved or step == 0 or watch.largest < 1000
    assert found == passes


def test_catching_up_leaves_weights_that_were_just_loaded():
    table = idle_table()
    optimizer, best = LazyAdamW([table]), torch.randn(5, 2)
    for _ in range(3000):
        optimizer.step()
    table.detach().copy_(best)
    optimizer.catch_up()
    assert_close(table, best, rtol=0.01, atol=0)


@pytest.mark.parametrize("stop", range(1, 7))
def test_a_resumed_run_makes_its_passes_at_the_same_steps(stop):
    model = Model()
    optimizer = LazyAdamW(model.parameters(), weight_decay=1, max_lag=0.08)
    train(model, optimizer, range(stop))
    resumed = copy.deepcopy(model)
    other = LazyAdamW(resumed.parameters())
    other.load_state_dict(through_a_file(optimizer.state_dict()))
    for step in range(stop, 10):
        train(model, optimizer, [step])
        train(resumed, other, [step])
        assert_close(resumed.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_a_default_state_has_no_key_that_stored_distributed_checkpoints_lack():
    table = idle_table()
    optimizer = LazyAdamW([table])
    optimizer.step()
    options = {"params", "lr", "betas", "eps", "weight_decay", "max_grad_norm", "rowwise", "sparse"}
    assert set(optimizer.param_groups[0]) == options
    entries = {"step", "exp_avg_sq", "moment_clock", "weight_clock", "row_clocks"}
    assert set(optimizer.state[table]) == entries


@pytest.mark.parametrize("without_float64", [{0, 1}, {0}, {1}])
def test_float32_clocks_keep_their_digits_in_a_long_run(without_float64, monkeypatch, device):
    ours, theirs = twins(8, 3, dtype=torch.float32, device=device)
    dense, state = AdamW([theirs], 0.01, (0.0, 0.9), weight_decay=0.3), None
    for part in range(2):
        monkeypatch.setattr(_clocks, "has_float64", lambda _, p=part: p not in without_float64)
        lazy = LazyAdamW([ours], 0.01, (0.0, 0.9), weight_decay=0.3)
        if state is None:  # as after millions of steps, where float32 is 0.06 apart
            clocks = {"moment_clock": -987_654.321, "weight_clock": -654_321.123}
            records = torch.tensor([[*clocks.values()]] * 8, dtype=torch.float64)
            entries = clocks | {"step": 0, "exp_avg_sq": torch.zeros(8, 3), "row_clocks": records}
            state = lazy.state_dict() | {"state": {0: entries}}
        lazy.load_state_dict(state)
        assert (lazy.state[ours]["row_clocks"].dtype == torch.float32) == (part in without_float64)
        for _ in range(10):
            ours.grad = sparse_gradient(ours, torch.randint(8, (2,)))
            theirs.grad = ours.grad.to_dense()
            lazy.step()
            dense.step()
        state = lazy.state_dict()
    lazy.catch_up()
    assert_close(ours, theirs)
    assert_close(lazy.state[ours]["exp_avg_sq"], dense.state[theirs]["exp_avg_sq"])
