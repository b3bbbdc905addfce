from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch
from scipy import stats

from tests.helpers.laws import assert_pmf
from torchsamp.distributions import Multinomial, _binomial


@pytest.mark.parametrize("count", [12, 13])
def test_halving_is_exact(count, monkeypatch):
    """Beside a count of 2^32 an error of one is invisible, so small counts are halved here."""
    monkeypatch.setattr(_binomial, "_LARGEST_DIRECT_COUNT", 2.0)
    draws = Multinomial(count, torch.tensor([0.3, 0.7])).sample((20_000,))
    assert_pmf(draws[:, 0], stats.binom.pmf(range(count + 1), count, 0.3))


def test_a_cuda_stream_is_moved_past_what_the_kernel_may_have_used(monkeypatch):
    """With stand-ins, so this checks the calls and not the kernel."""
    draws = SimpleNamespace(is_cuda=True, device=torch.device("cuda", 1))
    own, default = (Mock(spec=torch.Generator, get_offset=lambda: 44) for _ in range(2))
    monkeypatch.setattr(torch, "binomial", lambda *_: draws)
    monkeypatch.setattr(torch.cuda, "default_generators", (None, default))
    for generator, moved in (own, own), (None, default):
        _binomial._direct(None, None, generator)
        moved.set_offset.assert_called_once_with(44 + 1024)
