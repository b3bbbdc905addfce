"""After any history, each public member, called first, agrees with a fresh object."""

import copy
import os

import pytest
import torch
from torch.testing import assert_close

from tests.contract.histories import Holder, fresh, history, outcome, rows

# For a longer search: HISTORIES=100 pytest tests/contract/test_histories.py
SEEDS = range(int(os.environ.get("HISTORIES", "2")))


def assert_agree(ours, expected, where):
    if isinstance(expected, (list, dict)):
        assert (type(ours), len(ours)) == (type(expected), len(expected)), where
        for key in expected if isinstance(expected, dict) else range(len(expected)):
            assert_agree(ours[key], expected[key], f"{where}[{key}]")
    elif isinstance(expected, (torch.Tensor, float)):
        # Events move values by a tenth or more, and rounding by a millionth.
        tolerances = {"rtol": 2e-3, "atol": 2e-3, "equal_nan": True}
        assert_close(ours, expected, **tolerances, msg=lambda text: f"{where}: {text}")
    else:
        assert ours == expected, where


@pytest.mark.filterwarnings("ignore::torchsamp.montecarlo.ParetoWarning")
@pytest.mark.parametrize("case", rows(), ids=str)
def test_it_agrees_with_a_fresh_object(case):
    for seed in SEEDS:
        holder, other = Holder(case, seed), Holder(case, -1).subject
        for index, (events, member) in enumerate(history(case, seed)):
            for event in events:
                holder = holder.after(*event)
            if "total_count" in case.parameters:  # only its own draws lie in its support
                other = fresh(copy.copy(holder.subject))
            ours = outcome(holder.subject, member, other)
            expected = outcome(fresh(holder.subject, holder.expected), member, other)
            if isinstance(ours, str):  # an error, which the history must not have caused
                assert isinstance(outcome(other, member, other), str), member
            assert_agree(ours, expected, f"seed {seed}, step {index}, {events}, {member}")
