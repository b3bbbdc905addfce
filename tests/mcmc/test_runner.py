import warnings
from dataclasses import dataclass

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchsamp import mcmc


@dataclass(frozen=True)
class Counted(mcmc.State):
    total: torch.Tensor


class Count(mcmc.Kernel):
    """Adds one a step, and is interrupted on reaching ``stop``."""

    def __init__(self, stop=None):
        self.stop = stop

    def init(self, position):
        return Counted(position, position.sum(-1))

    def step(self, state, *, generator=None):
        if state.position[0, 0] == self.stop:
            raise KeyboardInterrupt
        return self.init(state.position + 1), mcmc.Transition(state.position[:, 0] % 2 == 0)


ZEROS = torch.zeros(3, 2, dtype=torch.long)


def normal(x):
    return -x.square().sum(-1) / 2


@given(st.integers(0, 5), st.integers(0, 5), st.integers(1, 4))
def test_warmup_thinning_and_keep_select_the_right_steps(draws, warmup, thin):
    result = mcmc.sample(Count(), ZEROS, draws, warmup=warmup, thin=thin, keep=lambda s: s.total)
    assert_close(result.draws, 2 * (warmup + thin * torch.arange(1, draws + 1)).expand(3, -1))
    even = [step % 2 == 0 for step in range(warmup, warmup + draws * thin)]
    assert result.acceptance_rate[0] == pytest.approx(sum(even) / max(len(even), 1))
    assert not result.interrupted


@pytest.mark.parametrize(("stop", "kept"), [(2, []), (8, [6, 7, 8])])
def test_ctrl_c_keeps_the_draws(stop, kept):
    result = mcmc.sample(Count(stop), ZEROS, 100, warmup=5)
    assert result.interrupted
    assert result.draws[0, :, 0].tolist() == kept
    assert result.final_state.position[0, 0] == stop
    assert "interrupted" in str(result.summary())


@pytest.mark.parametrize("kind", [mcmc.RandomWalk, mcmc.HMC])
@pytest.mark.parametrize("in_gibbs", [False, True])
def test_continuing_equals_one_longer_run(kind, in_gibbs):
    kernel, start = kind(lambda p: normal(30 * p["x"])), {"x": torch.randn(4, 2)}
    kernel = mcmc.Gibbs({"x": kernel}) if in_gibbs else kernel
    one, two = (torch.Generator().manual_seed(1) for _ in range(2))
    whole = mcmc.sample(kernel, start, 12, warmup=40, generator=one)
    head = mcmc.sample(kernel, start, 5, warmup=40, generator=two)
    tail = mcmc.sample(kernel, head.final_state, 7, warmup=0, generator=two)
    assert torch.equal(whole.draws["x"], torch.cat([head.draws["x"], tail.draws["x"]], 1))


@pytest.mark.parametrize("kind", [mcmc.RandomWalk, mcmc.HMC, mcmc.MetropolisHastings])
def test_continuing_notices_a_changed_target(kind):
    offset = torch.zeros(())
    proposal = [torch.distributions.Normal(0.0, 1.0)] if kind is mcmc.MetropolisHastings else []
    kernel = kind(lambda x: normal(x) + offset, *proposal)
    state = mcmc.sample(kernel, torch.randn(50, 2), 0, warmup=0).final_state
    offset -= 100
    assert mcmc.sample(kernel, state, 10, warmup=0).acceptance_rate.mean() > 0.2
    offset -= torch.inf
    with pytest.raises(ValueError, match="finite at initial"):
        mcmc.sample(kernel, state, 1)


@pytest.mark.parametrize("kernel", [mcmc.HMC(normal), mcmc.Gibbs({"x": normal})])
def test_another_kernels_state_is_refused(kernel):
    with pytest.raises(TypeError, match="start from its position"):
        mcmc.sample(kernel, Count().init(ZEROS), 1)


def test_the_summary_resolves_a_narrow_posterior_far_from_zero():
    kernel = mcmc.RandomWalk(lambda x: normal(x - 123_456))
    result = mcmc.sample(kernel, torch.full((200, 1), 123_456.0), 50, warmup=0)
    assert "123454." in str(result.summary())  # the 5% quantile


@given(st.integers(1, 3), st.integers(1, 3), st.integers(1, 25), st.booleans())
def test_any_small_warmup_ends_with_usable_tuning(chains, size, warmup, dense):
    for kind in (mcmc.RandomWalk, mcmc.HMC):
        start = torch.zeros(chains, size)
        state = mcmc.sample(kind(normal, dense=dense), start, 1, warmup=warmup).final_state
        assert state.position.isfinite().all()
        assert 1e-4 < state.step_size * state.scale.norm() < 1e3


def test_inference_mode_and_model_gradients_are_left_alone():
    weight = torch.ones(2, requires_grad=True)
    with torch.inference_mode():
        result = mcmc.sample(mcmc.HMC(lambda x: normal(x * weight)), torch.ones(3, 2), 3, warmup=3)
    assert weight.grad is None
    assert not result.draws.requires_grad


def test_progress(capsys):
    mcmc.sample(Count(), ZEROS, 3, warmup=4, thin=2, progress=True)
    assert "10/10" in capsys.readouterr().err


class Fresh(mcmc.Kernel):
    """Independent normal draws, except where ``frozen``; it claims to accept regardless."""

    def __init__(self, frozen):
        self.frozen = frozen

    def init(self, position):
        return mcmc.State(position)

    def step(self, state, *, generator=None):
        position = torch.where(self.frozen, state.position, torch.randn_like(state.position))
        return mcmc.State(position), mcmc.Transition(torch.ones(len(position)))


def test_a_stuck_chain_is_never_well_mixed():
    frozen, start = torch.zeros(300, 2, dtype=torch.bool), torch.zeros(300, 2)
    assert mcmc.sample(Fresh(frozen), start, 60, warmup=0).summary().well_mixed
    frozen[17, 1] = True
    summary = mcmc.sample(Fresh(frozen), start, 60, warmup=0).summary()
    assert not summary.well_mixed
    assert "a chain is stuck in x[1]" in summary.problems
    summary = mcmc.sample(Fresh(frozen | True), start, 60, warmup=0).summary()
    assert "Not well mixed: a chain is stuck in x[0], x[1]" in str(summary)


def test_arviz_reads_the_result_and_agrees_with_the_summary():
    kernel = mcmc.RandomWalk(lambda p: normal(p["beta"]))
    result = mcmc.sample(kernel, {"beta": torch.randn(4, 2).double()}, 200, warmup=50)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        table = arviz.summary(arviz.from_dict(posterior=result.to_numpy()), round_to="none")
    row, theirs = result.summary().rows["beta[1]"], table.rename(columns={"r_hat": "rhat"})
    for column in ("mean", "sd", "mcse_mean", "ess_bulk", "ess_tail", "rhat"):
        assert row[column] == pytest.approx(theirs.loc["beta[1]", column], rel=1e-3)


@pytest.mark.parametrize(
    ("change", "match"),
    [
        ({"kernel": normal}, "kernel"),
        ({"num_draws": -1}, "num_draws"),
        ({"num_draws": 10**12}, "max_bytes"),
        ({"warmup": 1.5}, "warmup"),
        ({"thin": 0}, "thin"),
        ({"generator": 3}, "generator must be"),
        ({"initial": 1.0}, "initial"),
        ({"initial": {}}, "initial"),
        ({"initial": {"a": torch.ones(2), "b": torch.ones(3)}}, "equally many"),
        ({"keep": lambda state: state.total.sum()}, "keep"),
    ],
)
def test_bad_input(change, match):
    with pytest.raises((ValueError, TypeError), match=match):
        mcmc.sample(**{"kernel": Count(), "initial": ZEROS, "num_draws": 2} | change)
