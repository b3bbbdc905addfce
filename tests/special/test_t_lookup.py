import math

import pytest
import torch
from scipy import special, stats
from torch.autograd import forward_ad
from torch.testing import assert_close

from tests.helpers.laws import assert_cdf
from torchsamp.copulas import StudentTCopula
from torchsamp.special import _t_lookup
from torchsamp.special._t_lookup import t_cdf_of_draws


@pytest.fixture
def at_any_size(monkeypatch):
    monkeypatch.setattr(_t_lookup, "_FROM_POINTS", 0)


@pytest.mark.parametrize("df", [2**-7, 0.25, 1.0, 4.5, 30.0, 1024.0, 2.0**59])
def test_every_float_s_probability_matches_scipy(df, at_any_size):
    anywhere = torch.randint(-(2**31), 2**31, (20_000,), dtype=torch.int32).view(torch.float32)
    edges = torch.tensor([0.0, 2**-25, 1, 2**25, torch.finfo().max])
    x = torch.cat([anywhere[anywhere.isfinite()], 3 * torch.randn(20_000), edges, -edges])
    found = t_cdf_of_draws(torch.tensor([df]), x).double()
    expected = torch.from_numpy(special.stdtr(df, x.double().numpy()))
    assert_close(found, expected, rtol=1e-6, atol=1e-15)
    assert_close(found, expected, rtol=1e-3, atol=1e-35)


def test_nan_stays_nan_and_strides_do_not_matter(at_any_size):
    x = torch.tensor([[math.nan, 1.0], [-math.nan, -1.0]]).T
    expected = torch.tensor([[math.nan, math.nan], [0.75, 0.25]])
    assert_close(t_cdf_of_draws(torch.ones(1), x), expected, equal_nan=True)


def test_derivatives_are_not_dropped(at_any_size):
    x, df = torch.tensor([-2.0, 0.5], requires_grad=True), torch.tensor([3.0])
    density = torch.tensor(stats.t(3).pdf([-2.0, 0.5])).float()
    assert_close(torch.autograd.grad(t_cdf_of_draws(df, x).sum(), x)[0], density)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward AD"):
        t_cdf_of_draws(df, forward_ad.make_dual(x.detach(), torch.ones(2)))


@pytest.mark.parametrize("df", [0.5, 4.5])
def test_a_large_copula_draw_has_the_law(df):
    draws = StudentTCopula(df, torch.eye(10)).sample((100_000,))
    assert_cdf(draws[:, 3], stats.uniform.cdf)
    scores = stats.t(df).ppf(draws[::10].double())
    assert_cdf(torch.tensor(scores).square().mean(1), stats.f(10, df).cdf)
