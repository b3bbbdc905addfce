import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as laws

from tests.helpers.laws import DRAWS, assert_cdf, assert_mean, assert_pmf, assert_rates
from torchsamp.processes import polya_urn, random_walk, random_walk_until_exit

NORMAL = laws.Normal(0.0, 1.0)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def coin(chance):
    return laws.TransformedDistribution(laws.Bernoulli(chance), laws.AffineTransform(-1, 2))


def test_sums_of_exponential_steps_are_gamma(dtype):
    paths = random_walk(laws.Exponential(torch.tensor([1, 4], dtype=dtype)), 5, DRAWS, start=2)
    assert paths.dtype == dtype
    assert (paths[..., 0] == 2).all()
    assert_cdf(paths[:, 0, 2], stats.gamma(2, loc=2).cdf)
    assert_cdf(paths[:, 1, 5], stats.gamma(5, loc=2, scale=0.25).cdf)


@pytest.mark.parametrize("loc", [torch.zeros(2), torch.zeros(1, 2)])
def test_walks_from_several_starts_are_independent(loc):
    step = laws.MultivariateNormal(loc, torch.tensor([[2.0, 1.0], [1.0, 1.0]]))
    ends = random_walk(step, 3, DRAWS, start=[[0, 0], [1, 2]])[:, :, -1]
    assert_cdf((ends[:, 1] - ends[:, 0]).sum(-1), stats.norm(3, 30**0.5).cdf)


def test_a_torch_law_follows_the_generator_and_passes_gradients():
    loc, state = torch.tensor(0.5, requires_grad=True), torch.get_rng_state()
    first, second = (
        random_walk(laws.Normal(loc, 1), 7, generator=torch.Generator().manual_seed(1))
        for _ in range(2)
    )
    assert torch.equal(first, second)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.autograd.grad(first[-1], loc)[0] == 7


def test_no_steps_of_an_integer_law():
    assert random_walk(laws.Categorical(torch.ones(3)), 0, 2, start=4).tolist() == [[4], [4]]


def test_gamblers_ruin(dtype):
    step = coin(torch.tensor([0.5, 0.6], dtype=dtype))
    result = random_walk_until_exit(step, lambda x: (x > 0) & (x < 10), 20_000, start=3)
    win = (1 - (2 / 3) ** 3) / (1 - (2 / 3) ** 10)
    assert result.exited.all()
    assert result.position.unique().tolist() == [0, 10]
    assert_rates(result.position == 10, [0.3, win])
    assert_mean(result.num_steps, [21, (10 * win - 3) / 0.2])


def test_walks_that_never_left_are_reported(capsys):
    result = random_walk_until_exit(NORMAL, lambda x: x >= 0, DRAWS, max_steps=20, progress=True)
    assert_rates(~result.exited, stats.binom.pmf(20, 40, 0.5))  # Sparre Andersen's theorem
    assert (result.num_steps[~result.exited] == 20).all()
    assert torch.equal(result.exited, result.position < 0)
    assert "20/20" in capsys.readouterr().err


@given(st.floats(0.5, 9), st.integers(0, 70), st.sampled_from([(), (0,), (3, 2)]))
def test_kept_paths_stop_at_their_first_exit(radius, max_steps, shape):
    def inside(points):
        return points.norm(dim=-1) < radius

    step = laws.Independent(laws.Normal(torch.zeros(2), 1), 1)
    position, num_steps, exited, paths = random_walk_until_exit(
        step, inside, shape, start=[[0, 0], [3, 0], [0, 1]], max_steps=max_steps, keep_paths=True
    )
    stopped = torch.arange(paths.shape[-2]) >= num_steps[..., None]
    assert inside(paths)[~stopped].all()
    assert torch.equal((paths == position[..., None, :]).all(-1), stopped)
    assert torch.equal(exited, ~inside(position))
    assert (num_steps[~exited] == max_steps).all()


def test_bad_walks():
    with pytest.raises(TypeError, match="step must be a torch distribution"):
        random_walk(laws.Normal, 3)
    with pytest.raises(ValueError, match="start must end with"):
        random_walk(laws.Dirichlet(torch.ones(3)), 3, start=[0, 0])
    with pytest.raises(ValueError, match="draws of step must be finite"):
        random_walk(laws.Normal(torch.inf, 1.0), 3)
    with pytest.raises(TypeError, match="inside must return a boolean"):
        random_walk_until_exit(NORMAL, torch.abs)
    with pytest.raises(ValueError, match="one boolean for each position"):
        random_walk_until_exit(NORMAL, lambda x: (x < 1).all(), 3)
    with pytest.raises(ValueError, match="max_elements"):
        random_walk_until_exit(NORMAL, torch.isfinite, 3, keep_paths=True, max_elements=100)


def test_urn_is_beta_binomial(dtype):
    counts = polya_urn([1, 2, 4], 12, DRAWS, reinforcement=2, dtype=dtype)
    assert_pmf((counts[:, -1, 1] - 2) / 2, stats.betabinom(12, 1, 2.5).pmf(range(13)))


def test_urn_sequences_have_the_chances_of_their_draws():
    powers = [0.0, 0.5, 3.0]
    drawn = polya_urn([1, 2, 1.5], 3, DRAWS, power=powers).diff(dim=-2).argmax(-1)
    for member, power in enumerate(powers):
        chances = np.ones((3, 3, 3))
        for sequence in np.ndindex(3, 3, 3):
            counts = np.array([1, 2, 1.5])
            for colour in sequence:
                chances[sequence] *= counts[colour] ** power / (counts**power).sum()
                counts[colour] += 1
        assert_pmf(drawn[:, member] @ torch.tensor([9, 3, 1]), chances.ravel())


@pytest.mark.parametrize("power", [4, 1e4])
def test_winner_takes_all(power):
    counts = polya_urn([1, 1], 200, 2000, power=power)
    late = counts[:, -1] - counts[:, 100]
    assert (late.amax(-1) == 100).float().mean() > 0.99
    assert_rates(late[:, 0] > 50, 0.5)


@given(st.lists(st.sampled_from([0, 1, 50]), max_size=4), st.floats(0, 1e3), st.integers(0, 30))
def test_urn_gains_one_ball_a_draw_and_none_of_an_absent_colour(others, power, num_draws):
    initial = torch.tensor([*others, 2.0])
    counts = polya_urn(initial, num_draws, 3, power=power)
    assert (counts[:, 0] == initial).all()
    assert (counts.diff(dim=1).abs().sum(-1) == 1).all()
    assert (counts[..., initial == 0] == 0).all()


@pytest.mark.parametrize("arguments", [{"counts": [0, 0]}, {"counts": 1}, {"power": -1}])
def test_bad_urns(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        polya_urn(**{"counts": [1, 1], "num_draws": 3} | arguments)


def test_a_walk_takes_the_dtype_of_its_steps_transforms():
    shift = laws.AffineTransform(torch.tensor([2.0**40 + 1], dtype=torch.float64), 1.0)
    step = laws.TransformedDistribution(laws.Bernoulli(0.0), shift)
    assert random_walk(step, 1).tolist() == [[0, 2**40 + 1]]


def test_only_an_overflow_before_the_exit_is_an_error():
    step = laws.Uniform(1e38, 2e38)
    assert (random_walk_until_exit(step, lambda x: x < 1, 5).num_steps == 1).all()
    with pytest.raises(ValueError, match="draws of step must be finite"):
        random_walk_until_exit(step, torch.isfinite)


def test_a_generator_that_cannot_govern_the_step_is_refused():
    step = laws.Normal(torch.zeros((), device="meta"), 1.0, validate_args=False)
    with pytest.raises(ValueError, match="generator must be on the device"):
        random_walk(step, 3, device="cpu", generator=torch.Generator())
