"""Stored states load whole, and train on as they did in the release that wrote them.

tests/nn/test_state.py and tests/examples/test_checkpoint.py hold the other formats.
"""

import pytest
import torch
from torch.testing import assert_close

from tests.helpers.ranks import run_ranks
from tests.promises import stored, stored_on_ranks


@pytest.mark.parametrize("name", stored.RUNS)
def test_a_stored_run_goes_on_as_it_did(name):
    state = torch.load(stored.DATA / f"{name}.state")
    model, optimizer = stored.build(name, max_lag=None)  # these runs had no bound
    model.load_state_dict(state["model"])
    optimizer.load_state_dict(state["optimizer"])
    assert_close(model.state_dict(), state["model"], rtol=0, atol=0)
    assert_close(optimizer.state_dict()["state"], state["optimizer"]["state"], rtol=0, atol=0)
    assert_close(stored.train(model, optimizer, range(4)), state["later"])


def test_a_stored_class_parallel_run_goes_on_as_it_did():
    later = torch.load(stored_on_ranks.FOLDER / "later.state")
    assert_close(run_ranks(stored_on_ranks.resume), later, rtol=1e-4, atol=0)


@pytest.mark.parametrize("name", ["lazy_adamw", "lazy_adamw_float32_clocks"])
def test_stored_rows_that_are_far_behind_are_within_the_bound_after_one_step(name):
    state = torch.load(stored.DATA / f"{name}.state")
    model, optimizer = stored.build("lazy_adamw")
    model.load_state_dict(state["model"])
    optimizer.load_state_dict(state["optimizer"])
    optimizer.param_groups[0]["lr"] = 0
    model.head.weight.grad = torch.zeros(stored.V, stored.D).to_sparse(1)
    optimizer.step()
    shrunk = model.head.weight.norm(dim=1) / state["model"]["head.weight"].norm(dim=1)
    assert shrunk.median().item() == pytest.approx(0.995**3)  # idle in all three stored steps
