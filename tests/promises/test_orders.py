"""A seed gives the order that it gave in the first release, and a stored position resumes it."""

import json

import pytest

from tests.promises import orders
from torchsamp.data import IndexSampler


@pytest.mark.parametrize("name", orders.SAMPLERS)
def test_orders_and_states_are_those_stored(name):
    stored = json.loads(orders.PATH.read_text(encoding="utf-8"))[name]
    found = orders.record(orders.SAMPLERS[name])
    assert found | {"state": None} == stored | {"state": None}
    resumed = IndexSampler(**orders.SAMPLERS[name])
    resumed.load_state_dict(stored["state"])
    assert (resumed.epoch, orders.digest(resumed)) == (5, stored["after the state"])
