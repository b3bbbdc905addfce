import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from tests.helpers.laws import assert_cdf, assert_mean, assert_rates
from torchsamp._core.random import gamma as _gamma
from torchsamp._core.random.gamma import _SQUEEZE, _rejection_chance, gamma, log_gamma
from torchsamp._core.random.streams import Stream


@pytest.mark.parametrize("concentration", [1.0, 40.0])
def test_moments_of_the_vectorised_draw(concentration, dtype):
    """A slip in the acceptance test moves the variance by percents, and the CDF hardly at all."""
    law = stats.gamma(concentration)
    draws = gamma(torch.tensor(concentration, dtype=dtype), (1_000_000,), None)
    scores = (draws - law.mean()) / law.std()
    assert_mean(scores, 0)
    assert_mean(scores.square(), 1)


@pytest.mark.parametrize("size", [10_000, 150_000], ids=["one call", "vectorised"])
@pytest.mark.parametrize("values", [[0.3], [1e7], [1e-3, 0.7, 1.0, 40.0]], ids=str)
def test_draws_from_a_chunk_s_stream(values, size, dtype):
    concentration, stream = torch.tensor(values, dtype=dtype), Stream.seeded([1, 2, 3, 4])
    if min(values) < 0.1:
        draws, law = log_gamma(concentration, (size, len(values)), stream), stats.loggamma
    else:
        draws, law = gamma(concentration, (size, len(values)), stream), stats.gamma
    assert draws.dtype == dtype
    for column, value in zip(draws.T, values, strict=True):
        assert_cdf(column[:20_000], law(value).cdf)


def test_rejection_chance_is_one_less_the_ratio_of_densities():
    d = torch.tensor([[2 / 3], [5.0], [300.0]], dtype=torch.float64)
    y = torch.linspace(-0.9, 2, 30, dtype=torch.float64) / d.sqrt().clamp(min=1)

    def log_ratio(y):
        target = stats.gamma(d + 1 / 3).logpdf(d * (1 + y) ** 3) + 2 * y.log1p().numpy()
        return torch.from_numpy(target - stats.norm.logpdf(3 * d.sqrt() * y))

    expected = -(log_ratio(y) - log_ratio(0 * y)).expm1()
    assert_close(_rejection_chance(y, d), expected, atol=1e-10, rtol=0)
    assert _rejection_chance(y.new_tensor([-1, -7]).expand(3, 2), d).eq(1).all()


def test_the_squeeze_bounds_the_rejection_chance_with_room_for_float32():
    d = torch.logspace(0, 4, 60, dtype=torch.float64)[:, None] * (2 / 3)
    x = torch.linspace(-10, 10, 20_000, dtype=torch.float64)
    chance = _rejection_chance(x / (3 * d.sqrt()), d)
    assert (chance <= (1 - 1e-5) * _SQUEEZE * x**4 / d + 1e-14).all()


def test_proposals_are_rejected_at_their_chance(dtype, monkeypatch):
    """The chances run from below one step of the first byte up to certainty."""
    x = torch.tensor([0.4, -0.6, 0.8, -1.0, 2.0, -2.15, 3.0, -2.5], dtype=dtype)
    monkeypatch.setattr(_gamma, "normal", lambda shape, *_: x.expand(shape).clone())
    monkeypatch.setattr(_gamma, "plain_gamma", lambda a, generator: -a)
    draws = gamma(x.new_ones(()), (500_000, len(x)), None)
    d = torch.tensor(2 / 3, dtype=torch.float64)
    assert_rates(draws == -1, _rejection_chance(x.double() / (3 * d.sqrt()), d))


@pytest.mark.parametrize("shape", [(5,), (5, 1), (1, 5, 2), (20_000, 5, 2)])
def test_a_few_small_concentrations_among_large_ones(shape, dtype):
    values = torch.tensor([2.0, 0.3, 5.0, 0.6, 1.0], dtype=dtype)
    concentration = values if len(shape) == 1 else values[:, None].expand(shape).clone()
    draws = gamma(concentration, (20_000, 2, 5) if len(shape) == 1 else (20_000, 5, 2), None)
    columns = draws.movedim(-1 if len(shape) == 1 else 1, 0).flatten(1)
    for column, value in zip(columns, values.tolist(), strict=True):
        assert_cdf(column, stats.gamma(value).cdf)
