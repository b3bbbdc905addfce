"""A draw in several chunks is the same at any thread count, and with or without gradients."""

from unittest import mock

import pytest
import torch
from torch.distributions import Distribution
from torch.testing import assert_close

from tests.contract.cases import all_cases
from tests.helpers.threads import threads
from torchsamp._core.laws import law
from torchsamp._core.random import chunks, noise
from torchsamp.matrices import _haar

LAWS = [
    c for c in all_cases() if isinstance(c.sampler, type) and issubclass(c.sampler, Distribution)
]
PATHWISE = [case for case in LAWS if case.make(case.tensors()).has_rsample]


@pytest.mark.parametrize("case", all_cases(), ids=str)
def test_a_seed_gives_the_same_draws_at_any_thread_count(case, monkeypatch):
    for module in law, _haar:  # or these few draws would never be cut into chunks
        monkeypatch.setattr(module, "SMALL_ELEMENTS", 0)

    def draw(count):
        with threads(count):
            return case.draw(case.tensors(), (40,), torch.Generator().manual_seed(7))

    state, each = torch.get_rng_state(), torch.Size(case.batch_shape + case.event_shape).numel()
    small_chunks = mock.patch.multiple(chunks, chunk_limit=lambda *_: 12 * each, THREADS_FROM=0)
    with small_chunks, mock.patch.object(noise, "_SPLIT_FROM", 24 * each):
        assert_close(draw(3), draw(1), rtol=0, atol=0)
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize("case", PATHWISE, ids=str)
def test_a_large_draw_is_the_same_with_gradients(case):
    """Reentrant checkpointing draws first without them, and then with them."""

    def draw(requires_grad):
        leaves = {name: each.requires_grad_(requires_grad) for name, each in case.tensors().items()}
        return case.make(leaves).rsample((9000,), generator=torch.Generator().manual_seed(7))

    assert_close(draw(True), draw(False), rtol=1e-3, atol=1e-3)
