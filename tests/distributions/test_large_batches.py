"""A batch too large for one chunk is drawn in pieces, each with its own members' parameters."""

import pytest
import torch
from torch.testing import assert_close

from torchsamp.distributions import Beta, Dirichlet, Gamma, Multinomial, StudentT

# Each is so concentrated that a draw shows the p it came from.
SHARP_LAWS = {
    "Gamma": lambda p: Gamma(1e10, 1e10 / p),
    "Beta": lambda p: Beta(1e10 * p, 1e10 * (1 - p)),
    "StudentT": lambda p: StudentT(50, p, 1e-5),
    "Dirichlet": lambda p: Dirichlet(1e10 * torch.stack([p, 1 - p], -1)),
    "Multinomial": lambda p: Multinomial(10**9, torch.stack([p, 1 - p], -1)),
}


@pytest.mark.parametrize("name", SHARP_LAWS)
def test_every_member_keeps_its_place(name):
    p = (0.1 + 0.8 * torch.rand(2, 140_001, dtype=torch.float64)).requires_grad_()
    law = SHARP_LAWS[name](p)
    draws = law.rsample((2,)) if law.has_rsample else law.sample((2,))
    assert_close(draws.double(), law.mean.expand(draws.shape), rtol=5e-3, atol=0)
    if law.has_rsample:
        (draws[..., 0] if law.event_shape else draws).sum().backward()
        assert_close(p.grad, torch.full_like(p, 2), rtol=5e-3, atol=0)
