import math

import arviz
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from torchsamp.stats import ess_bulk, ess_tail, mcse_mean, rhat

ORACLES = {
    rhat: arviz.rhat,
    ess_bulk: lambda x: arviz.ess(x, method="bulk"),
    ess_tail: lambda x: arviz.ess(x, method="tail"),
    mcse_mean: arviz.mcse,
}
IF_STUCK = {rhat: math.inf, ess_bulk: 0, ess_tail: 0, mcse_mean: math.inf}
each_diagnostic = pytest.mark.parametrize("diagnostic", ORACLES)


def autoregression(chains, draws, correlation, seed=0):
    noise = np.random.default_rng(seed).normal(size=(chains, draws + 200))
    return signal.lfilter([1], [1, -correlation], noise)[:, 200:]


@each_diagnostic
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
@pytest.mark.parametrize("shape", [(4, 501), (600, 200)])
def test_agrees_with_arviz(diagnostic, dtype, tolerance, shape):
    base, index = autoregression(*shape, 0.6), np.arange(shape[0])[:, None]
    slow, antithetic = autoregression(*shape, 0.99), autoregression(*shape, -0.8)
    quantities = [
        slow,
        antithetic,
        base.round(),
        np.exp(3 * base),
        base + index,
        base * (1 + index),
    ]
    draws = torch.tensor(np.stack(quantities, -1), dtype=dtype)
    expected = [ORACLES[diagnostic](x.double().numpy()) for x in draws.unbind(-1)]
    result = diagnostic(draws.unflatten(-1, (2, 3)))
    assert (result.shape, result.dtype) == ((2, 3), dtype)
    np.testing.assert_allclose(result.flatten(), expected, rtol=tolerance)


@each_diagnostic
@settings(max_examples=40, deadline=None)
@given(st.integers(2, 5), st.integers(4, 40), st.floats(-0.95, 0.95), st.integers(0, 99))
def test_short_chains_agree_with_arviz(diagnostic, chains, draws, correlation, seed):
    if diagnostic is ess_tail and (chains * draws - 1) % 20 == 0:
        draws += 1  # the quantile would be a draw, which ArviZ's rounding puts on either side
    values = autoregression(chains, draws, correlation, seed)
    assert diagnostic(values).item() == pytest.approx(ORACLES[diagnostic](values), rel=1e-8)


def test_autoregression_has_its_known_sample_size():
    draws = autoregression(200, 2000, 0.5)
    assert ess_bulk(draws).item() == pytest.approx(draws.size / 3, rel=0.05)
    assert mcse_mean(draws).item() == pytest.approx(2 / draws.size**0.5, rel=0.03)


@each_diagnostic
def test_stuck_chains_are_never_well_mixed(diagnostic):
    draws = torch.tensor(autoregression(1000, 60, 0.0))[..., None].repeat(1, 1, 6)
    draws[..., 0] = 0.1
    draws[..., 1] = draws[:, :1, 1]
    draws[7, :, 2] = 0.0
    draws[7, 25:, 3] = 0.6
    draws[..., 4] = draws[..., 4] > 0
    draws[7, :, 4] = 1.0
    result = diagnostic(draws)
    assert result[:5].tolist() == [IF_STUCK[diagnostic]] * 5
    assert 0 < result[5] < math.inf


@each_diagnostic
def test_a_rare_event_is_not_a_stuck_chain(diagnostic):
    events = autoregression(200, 100, 0.0) > 2.5
    assert not events.any(1).all()
    assert diagnostic(events).item() == pytest.approx(ORACLES[diagnostic](events * 1.0), rel=1e-5)


def test_tail_of_a_nearly_certain_event_sees_slow_mixing():
    events = autoregression(8, 2000, 0.99) > -15
    assert 0.95 < events.mean() < 1
    assert ess_tail(events) < events.size / 10


def test_one_chain_is_compared_with_itself():
    draws = autoregression(1, 2000, 0.0)
    assert rhat(draws) < 1.01 < rhat(draws + np.linspace(0, 3, 2000))


@pytest.mark.parametrize(("shift", "scale"), [(0, 1e-30), (0, 1e30), (1e6, 1)])
def test_standard_error_at_extreme_scales(shift, scale):
    draws = torch.tensor(autoregression(4, 500, 0.5) * scale + shift).float()
    expected = arviz.mcse((draws.double().numpy() - shift) / scale)
    assert mcse_mean(draws).item() / scale == pytest.approx(expected, rel=1e-4)


@each_diagnostic
def test_dtypes_and_empty_batches(diagnostic):
    draws = torch.tensor(autoregression(4, 100, 0.5))
    assert diagnostic(draws.half()) == diagnostic(draws.half().float())
    counts = (4 * draws).long()
    assert diagnostic(counts + 2**40).item() == pytest.approx(diagnostic(counts).item())
    assert diagnostic(torch.zeros(4, 10, 0, 2)).shape == (0, 2)


@each_diagnostic
@pytest.mark.parametrize(
    "draws", [torch.zeros(9), torch.zeros(2, 3), torch.zeros(0, 9), torch.full((2, 9), math.nan)]
)
def test_bad_draws(diagnostic, draws):
    with pytest.raises(ValueError, match="draws must"):
        diagnostic(draws)
