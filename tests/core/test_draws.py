import math

import numpy as np
import pytest
import torch
from scipy import special, stats

from tests.helpers.laws import DRAWS, assert_cdf, assert_mean, assert_pmf, assert_rates
from torchsamp._core.random import noise
from torchsamp._core.random.chunks import draw_in_chunks
from torchsamp._core.random.discrete import categorical
from torchsamp._core.random.gamma import gamma, log_gamma
from torchsamp._core.random.redraw import redraw

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("draw", "law"),
    [(noise.uniform, stats.uniform), (noise.exponential, stats.expon), (noise.normal, stats.norm)],
)
def test_noise(draw, law, dtype, device):
    draws = draw((2 * DRAWS + 1,), torch.empty(0, dtype=dtype, device=device), None)
    assert_cdf(draws, law.cdf)
    centred = draws[:-1] - law.mean()
    for pairs in (centred.view(2, -1).T, centred.view(-1, 2)):  # halves of one word or one angle
        assert_mean(pairs.prod(1), 0)
        assert_mean(pairs.square().prod(1), law.var() ** 2)


@pytest.mark.parametrize("requires_grad", [False, True])
@pytest.mark.parametrize(("rows", "size"), [(7, 3), (4097, 3), (100_000, 3), (5000, 64)])
def test_correlated_normal_multiplies_every_row(rows, size, requires_grad, monkeypatch):
    white = torch.randn(rows * size, dtype=torch.float64)
    source = iter(white.numpy())

    def replay(shape, like, generator):
        return torch.from_numpy(np.fromiter(source, float, math.prod(shape))).view(shape)

    monkeypatch.setattr(noise, "normal", replay)
    factor = torch.randn(size, size, dtype=torch.float64, requires_grad=requires_grad)
    draws = noise.correlated_normal(factor, (1, rows), None)
    torch.testing.assert_close(draws, white.view(1, rows, size) @ factor.T)
    assert draws.requires_grad == requires_grad


def test_random_bytes(device):
    draws = noise.random_bytes((DRAWS + 1, 3), device, None).long()
    assert_pmf(draws.flatten(), np.full(256, 1 / 256))
    assert_pmf((draws[:, 0] >> 4) * 16 + (draws[:, 1] & 15), np.full(256, 1 / 256))


@pytest.mark.parametrize("is_traced", [False, True])
@pytest.mark.parametrize("bits", [1, 16, 17, 33, 62])
def test_every_bit_of_an_integer_is_fair_and_its_own(bits, is_traced, device, monkeypatch):
    monkeypatch.setattr(noise, "is_traced", lambda: is_traced)
    assert noise.integers(bits, (), device, None).shape == ()
    assert noise.integers(bits, (3, 0), device, None).shape == (3, 0)
    draws = noise.integers(bits, (5000, 2), device, None).cpu().view(-1, 1)
    assert not (draws >> bits).any()
    digits = (draws >> torch.arange(bits)) & 1 == 1
    for events in digits, digits[:, 16:] ^ digits[:, :-16]:
        if events.numel():
            assert_rates(events, torch.full(events.shape[1:], 0.5))


def test_few_gamma_draws_without_a_boost(dtype):
    concentration = torch.tensor([0.5, 0.9], dtype=dtype)
    draws = torch.cat([gamma(concentration, (2000, 2), None) for _ in range(10)])
    assert_cdf(draws[:, 0], stats.gamma(0.5).cdf)
    assert_cdf(draws[:, 1], stats.gamma(0.9).cdf)


@pytest.mark.parametrize("size", [1000, 4 * DRAWS])
def test_gamma(size, dtype, device):
    concentration = torch.tensor([0.3, 1.0, 1.7, 40.0, 1e7], dtype=dtype, device=device)
    draws = gamma(concentration, (size, 5), None)
    for column, value in zip(draws.T, concentration.tolist(), strict=True):
        assert_cdf(column, stats.gamma(value).cdf)


def test_log_gamma_far_below_underflow(dtype):
    # For tiny a, P(G < x) = x^a / Gamma(a + 1), so a log G is the log of a uniform.
    draws = log_gamma(torch.tensor(1e-6, dtype=dtype), (DRAWS,), None)
    assert_cdf(-1e-6 * draws, stats.expon.cdf)


@pytest.mark.parametrize("size", [1000, DRAWS])
@pytest.mark.parametrize("value", [0.05, 2.5])
def test_log_gamma_gradient(size, value):
    concentration = torch.full((size,), value, dtype=torch.float64, requires_grad=True)
    log_gamma(concentration, (size,), None).sum().backward()
    assert_mean(concentration.grad, special.polygamma(1, value))


def test_categorical_in_batches():
    weights = torch.tensor([[0.0, 1, 3, 0], [2, 0, 1, 1]])
    draws = categorical(weights, (DRAWS,), None)
    for column, row in zip(draws.T, weights, strict=True):
        assert_pmf(column, row / 4)


@pytest.mark.parametrize("requires_grad", [False, True])
def test_chunks_fill_every_slot_once(requires_grad):
    source = iter(torch.arange(70.0, requires_grad=requires_grad).view(35, 2).split(4))
    result = draw_in_chunks(lambda *_: next(source), (5, 7), 2, CPU, None, 8, is_thread_safe=False)
    assert torch.equal(result, torch.arange(70.0).view(5, 7, 2))
    assert result.requires_grad == requires_grad


def test_redraw_keeps_slots_apart_and_reports_giving_up():
    def propose(slots):
        draws = torch.rand(len(slots))
        return draws + slots, draws < 0.3

    result = redraw(propose, DRAWS // 10, CPU, what="test")
    assert_cdf(result - torch.arange(len(result)), stats.uniform(0, 0.3).cdf)
    with pytest.raises(ValueError, match=r"test gave up after 2 rounds.*rate was 0\.[23]"):
        redraw(propose, 1000, CPU, what="test", max_rounds=2)
