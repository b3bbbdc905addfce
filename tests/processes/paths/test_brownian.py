import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.helpers.laws import DRAWS, assert_cdf, assert_mean
from torchsamp.processes import brownian_bridge, brownian_motion, geometric_brownian_motion

SAMPLERS = [brownian_motion, geometric_brownian_motion, brownian_bridge]
TIMES = np.array([0.1, 0.15, 0.6, 0.95])
MATRIX = np.array([[2.0, -0.9], [-0.9, 1.0]])


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def assert_normal(paths, mean, covariance):
    centred = paths.double().flatten(1).numpy() - np.ravel(mean)
    assert_mean(centred, 0)
    assert_mean(centred[:, :, None] * centred[:, None, :], covariance)
    assert_cdf(centred.sum(1), stats.norm(0, covariance.sum() ** 0.5).cdf)


def test_motion_with_a_batch(dtype):
    times, drift, scale = np.stack([TIMES, 3 * TIMES]), [1.0, -2.0], [0.5, 3.0]
    paths = brownian_motion(times, drift, scale, DRAWS, start=4, dtype=dtype)
    for i, t in enumerate(times):
        assert_normal(paths[:, i], 4 + drift[i] * t, scale[i] ** 2 * np.minimum.outer(t, t))


@pytest.mark.parametrize("geometric", [False, True])
def test_correlated_motion(geometric, dtype):
    drift, scale, start = np.array([[1.0, -2.0], [0.5, 1.5], [1.0, 3.0]])
    sampler = geometric_brownian_motion if geometric else brownian_motion
    paths = sampler(TIMES, drift, scale, DRAWS, start=start, covariance_matrix=MATRIX, dtype=dtype)
    covariance = MATRIX * np.outer(scale, scale)
    if geometric:
        paths, start, drift = paths.log(), np.log(start), drift - covariance.diagonal() / 2
    mean = start + np.outer(TIMES, drift)
    assert_normal(paths, mean, np.kron(np.minimum.outer(TIMES, TIMES), covariance))


@pytest.mark.parametrize("size", [1, 4, 6])
def test_a_batch_of_covariances(size):
    factors = np.random.default_rng(0).normal(size=(2, size, size))
    matrices = factors @ factors.transpose(0, 2, 1) + np.eye(size)
    paths = brownian_motion([2.0], sample_shape=20_000, covariance_matrix=matrices)
    for member, matrix in enumerate(matrices):
        assert_normal(paths[:, member], 0, 2 * matrix)


def test_geometric_mean_grows_at_the_drift():
    paths = geometric_brownian_motion(TIMES, 0.2, 0.4, DRAWS, start=3)
    assert_mean(paths, 3 * np.exp(0.2 * TIMES))


def test_bridge_is_conditioned_motion(dtype):
    start, end, since = np.array([1.0, 2.0]), np.array([-3.0, 5.0]), TIMES + 2
    options = {"start_time": -2, "end_time": 1, "covariance_matrix": MATRIX, "dtype": dtype}
    paths = brownian_bridge(TIMES, start, end, 2.0, DRAWS, **options)
    kernel = np.minimum.outer(since, since) - np.outer(since, since) / 3
    assert_normal(paths, start + np.outer(since / 3, end - start), np.kron(kernel, 4 * MATRIX))


def test_bridge_keeps_its_variance_next_to_the_end():
    paths = brownian_bridge([0.5, 1 - 2.0**-23], sample_shape=DRAWS)
    assert_cdf(paths[:, 1], stats.norm(0, 2.0**-11.5).cdf)


def test_singular_covariance_gives_equal_coordinates():
    paths = brownian_motion(TIMES, sample_shape=5, covariance_matrix=np.ones((2, 2)))
    torch.testing.assert_close(paths[..., 0], paths[..., 1])


numbers = st.floats(-1e6, 1e6, width=32)


@given(st.lists(st.integers(-999, 999), min_size=2, unique=True), numbers, numbers)
def test_bridge_hits_its_ends_and_repeats_at_repeated_times(ticks, start, end):
    times = (torch.tensor(sorted(ticks)) / 7).repeat_interleave(2)
    paths = brownian_bridge(times, start, end, 3.0, 4, start_time=times[0], end_time=times[-1])
    assert (paths[:, 0] == start).all()
    assert (paths[:, -1] == end).all()
    assert torch.equal(paths[:, ::2], paths[:, 1::2])


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("correlated", [False, True])
def test_gradients(sampler, correlated):
    def draw(times, first, second, third, matrix):
        torch.manual_seed(1)
        options = {"covariance_matrix": matrix + matrix.mT} if correlated else {}
        options["scale" if sampler is brownian_bridge else "start"] = third
        return sampler(times, first, second, sample_shape=2, **options)

    inputs = [torch.tensor(np.array(x), requires_grad=True) for x in (TIMES, 0.3, 0.7, 1.2, MATRIX)]
    assert torch.autograd.gradcheck(draw, inputs)
    inputs[0] = torch.tensor([0, 0, 0.5, 0.5, 1, 1], dtype=torch.float64, requires_grad=True)
    gradients = torch.autograd.grad(draw(*inputs).sum(), inputs[:4])
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_no_times(sampler):
    assert sampler([], sample_shape=3).shape == (3, 0)


@pytest.mark.parametrize(
    ("sampler", "arguments", "message"),
    [
        (brownian_motion, {"times": [0.5, 0.25]}, "times must be sorted"),
        (brownian_motion, {"times": [-1.0]}, "times must be finite and non-negative"),
        (brownian_motion, {"times": 1.0}, "times must have shape"),
        (brownian_motion, {"scale": -1}, "scale"),
        (brownian_motion, {"covariance_matrix": [[1, 2], [2, 1]]}, "semidefinite"),
        (brownian_motion, {"covariance_matrix": MATRIX, "drift": [1, 2, 3]}, "drift"),
        (geometric_brownian_motion, {"start": 0}, "start must be positive"),
        (brownian_bridge, {"end_time": 0.5}, "from start_time to end_time"),
        (brownian_bridge, {"start_time": 1}, "above start_time"),
    ],
)
def test_bad_arguments(sampler, arguments, message):
    with pytest.raises(ValueError, match=message):
        sampler(**{"times": TIMES} | arguments)


def test_a_lone_path_is_its_line_plus_scaled_noise_and_leaves_the_times_alone():
    times = torch.tensor(TIMES)
    path = brownian_motion(times, 0.3, 2.0, start=5.0, generator=torch.Generator().manual_seed(1))
    noise = torch.randn(4, dtype=times.dtype, generator=torch.Generator().manual_seed(1)).numpy()
    wiener = np.cumsum(noise * np.sqrt(np.diff(TIMES, prepend=0)))
    np.testing.assert_allclose(path.numpy(), 5 + 0.3 * TIMES + 2 * wiener)
    assert times.tolist() == TIMES.tolist()
