import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchsamp._core.numerics.inversion import Integral, smallest_reaching


def integrate(function, low, high, **options):
    ends = torch.tensor([[low], [high]], dtype=torch.float64)
    return Integral(lambda x, _: function(x), *ends, **options)


def test_steps_flat_stretches_and_bounds(dtype):
    levels = torch.tensor([-2.5, 1.0, 1.5, 1e30], dtype=dtype)
    assert smallest_reaching(torch.floor, levels).tolist() == levels.ceil().tolist()

    def inside(x):
        assert ((x >= -1.5) & (x <= 7)).all()
        return x.floor()

    assert smallest_reaching(inside, levels, -1.5, 7).tolist() == [-1.5, 1, 2, 7]


@given(st.floats(allow_nan=False))
def test_the_identity_is_inverted_to_the_last_bit(x):
    assert smallest_reaching(lambda t: t, torch.tensor(x, dtype=torch.float64)).item() == x


@pytest.mark.parametrize(
    "law",
    [stats.norm(1000), stats.cauchy(), stats.gamma(0.3), stats.pareto(0.5), stats.beta(2, 5)],
    ids=lambda law: law.dist.name,
)
def test_the_reported_error_covers_total_and_inverse(law):
    integral = integrate(lambda x: torch.from_numpy(law.pdf(x.numpy())), *law.support())
    levels = torch.linspace(0, 1, 1001, dtype=torch.float64)
    found = integral.inverse(levels, torch.zeros(1001, dtype=torch.int64))
    error = integral.error.item()
    assert abs(integral.total.item() - 1) <= error + 1e-13 <= 1.01e-9
    assert np.abs(law.cdf(found.numpy()) - levels.numpy()).max() <= error + 1e-13


@given(st.lists(st.floats(0.01, 0.99), min_size=1, max_size=4))
def test_each_member_finds_its_own_jump(jumps):
    jumps = torch.tensor(jumps, dtype=torch.float64)
    integral = Integral(lambda x, i: (x > jumps[i]).double(), jumps * 0, jumps * 0 + 1)
    assert (integral.total - (1 - jumps)).abs().max() < 1e-9
    for share in (0, 0.3, 1):
        found = integral.inverse(share * integral.total, torch.arange(len(jumps)))
        assert (found - (jumps + share * (1 - jumps))).abs().max() < 1e-8


def test_a_breakpoint_reveals_a_spike():
    mark = torch.tensor([0.3217], dtype=torch.float64)
    integral = integrate(lambda x: (-(((x - mark) / 1e-6) ** 2)).exp(), 0, 1, breakpoints=mark)
    assert integral.total.item() == pytest.approx(1e-6 * math.pi**0.5, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("function", "high", "message"),
    [
        (lambda x: 1 / (1 + x), math.inf, "finite total mass"),
        (lambda x: 1 / (1 - x), 1, "cannot be integrated"),
        (torch.cos, 3, "non-negative"),
        (torch.rand_like, 1, "max_panels"),
    ],
)
def test_hopeless_functions_are_refused(function, high, message):
    with pytest.raises(ValueError, match=message):
        integrate(function, 0, high, max_panels=200_000)


def test_the_pole_that_cannot_be_resolved_is_the_one_named():
    low, high = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
    with pytest.raises(ValueError, match="near 1:"):
        Integral(lambda x, member: (x * (1 - x)).rsqrt(), low, high)
