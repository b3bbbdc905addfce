"""The quantile solver stops after a large step, which is safe only if that step has high order."""

import pytest
import torch
from scipy import special

from torchsamp.special import _quantiles, _tails

COUNT = 20_000


def log_uniform(low, high):
    return 10 ** torch.empty(COUNT, dtype=torch.float64).uniform_(low, high)


@pytest.mark.parametrize(("precise", "bound"), [(True, 2e-11), (False, 2e-8)])
@pytest.mark.parametrize("spread", [2, 100])
@pytest.mark.parametrize("exponents", [(-1, 2), (-10, 8), (-60, 60)])
def test_quantiles_return_to_their_log_odds(exponents, spread, precise, bound):
    a, b = log_uniform(*exponents), log_uniform(*exponents)
    odds = spread * torch.randn_like(a)
    found = _tails.log_odds(a, b, _quantiles.quantile(a, b, odds, precise), True)
    assert ((found - odds).abs() / (1 + odds.abs())).max() < bound


def test_usual_quantiles_are_right_to_rounding():
    a, b, p = log_uniform(-0.3, 1.5), log_uniform(-0.3, 1.5), log_uniform(-3, -0.3)
    x = (_quantiles.quantile(a, b, p.logit(), True) + (a / b).log()).sigmoid()
    found = torch.from_numpy(special.betainc(a.numpy(), b.numpy(), x.numpy()))
    torch.testing.assert_close(found, p, rtol=2e-13, atol=0)
