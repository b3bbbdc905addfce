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
    state, (model, optimizer) = torch.load(stored.DATA / f"{name}.state"), stored.build(name)
    model.load_state_dict(state["model"])
    optimizer.load_state_dict(state["optimizer"])
    assert_close(model.state_dict(), state["model"], rtol=0, atol=0)
    assert_close(optimizer.state_dict()["state"], state["optimizer"]["state"], rtol=0, atol=0)
    assert_close(stored.train(model, optimizer, range(4)), state["later"])


def test_a_stored_class_parallel_run_goes_on_as_it_did():
    later = torch.load(stored_on_ranks.FOLDER / "later.state")
    assert_close(run_ranks(stored_on_ranks.resume), later, rtol=1e-4, atol=0)
