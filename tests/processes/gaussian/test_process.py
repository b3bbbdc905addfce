import math
import warnings

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk
from torch.autograd import gradcheck
from torch.testing import assert_close

from tests.helpers.laws import assert_cdf, assert_mean
from torchsamp._core.random import noise
from torchsamp.processes import Exponential, GaussianProcess, Matern, SquaredExponential

EXACT = ["cholesky", "eigen", "circulant", "state_space"]
TIMES = np.array([0.5, 0.0, 1.0, 0.25, 0.75, 0.5, 1.25])
X, Y = np.array([0.0, 0.5, 1.5]), np.array([1.0, 3.0, 2.0])


def seeded():
    return torch.Generator().manual_seed(0)


def plane(rows, columns):
    return torch.cartesian_prod(*(torch.linspace(0, 1, n).double() for n in (rows, columns)))


def assert_moments(draws, mean, covariance):
    centred = draws.double().numpy() - mean
    assert_mean(centred, 0)
    assert_mean(centred[:, :, None] * centred[:, None, :], covariance)


def implied_covariance(process, x, method, kept=slice(None)):
    """A path is linear in its noise, so the Jacobian gives its covariance without sampling."""
    sources = []

    def record(shape, like, generator):
        sources.append(torch.zeros(shape, dtype=like.dtype, requires_grad=True))
        return sources[-1].clone()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(noise, "normal", record)
        path = process.rsample(x, method=method)
    rows = [torch.autograd.grad(value, sources, retain_graph=True) for value in path[kept]]
    root = torch.stack([torch.cat([part.flatten() for part in row]) for row in rows]).double()
    return (root @ root.T).numpy()


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 3.5, 5.5])
def test_exact_methods_have_the_kernels_covariance(method, nu, dtype):
    process = GaussianProcess(Matern(nu, 0.7, 2.0))
    found = implied_covariance(process, torch.tensor(TIMES, dtype=dtype), method)
    expected = 2 * sk.Matern(0.7, nu=nu)(TIMES[:, None])
    assert_close(found, expected, rtol=0, atol=2e-6 if dtype == torch.float32 else 1e-12)


@pytest.mark.parametrize("shape", [(5, 3), (1, 5), (2, 2), (1, 1)])
@pytest.mark.parametrize("nu", [0.5, 1.2, math.inf])
def test_fields_in_any_order(shape, nu):
    x = plane(*shape)[torch.randperm(math.prod(shape), generator=seeded())]
    process = GaussianProcess(Matern(nu, [0.5, 2.0]) * Matern(2.5, 3.0))
    expected = (sk.Matern([0.5, 2.0], nu=nu) * sk.Matern(3.0, nu=2.5))(x.numpy())
    assert_close(implied_covariance(process, x, "circulant"), expected, rtol=0, atol=1e-12)


@given(st.lists(st.floats(-5, 5), min_size=1, max_size=12), st.sampled_from([0.5, 1.5, 3.5]))
def test_state_space_at_any_times(times, nu):
    x, process = np.array(times), GaussianProcess(Matern(nu) + Exponential(3.0, 0.5))
    expected = (sk.Matern(nu=nu) + 0.5 * sk.Matern(3.0, nu=0.5))(x[:, None])
    assert_close(implied_covariance(process, x, "state_space"), expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("method", [*EXACT, "fourier"])
def test_posterior_agrees_with_scikit_learn(method, dtype):
    errors = np.array([0.0, 0.3, 0.1])
    oracle = GaussianProcessRegressor(
        2 * sk.Matern(0.7, nu=1.5), alpha=errors + 0.05, optimizer=None
    )
    mean, covariance = oracle.fit(X[:, None], Y - 1).predict(TIMES[:, None], return_cov=True)
    mean, covariance = mean + 1, covariance + 0.05 * np.eye(len(TIMES))
    process = GaussianProcess(Matern(1.5, 0.7, 2.0), 1.0, nugget=0.05)
    for part in (slice(2), slice(2, 3)):
        process = process.condition(X[part].tolist(), Y[part].tolist(), errors[part].tolist())
    assert_close(process.mean(TIMES).numpy(), mean)
    assert_close(process.covariance(TIMES).numpy(), covariance)
    x = torch.tensor(TIMES, dtype=dtype)
    draws = process.sample(x, 20_000, method=method, num_features=16, generator=seeded())
    assert_moments(draws, mean, covariance)
    expected = stats.multivariate_normal(mean, covariance).logpdf(draws[:3].numpy())
    assert_close(process.log_prob(TIMES, draws[:3]).numpy(), expected)


def test_fourier_features_of_a_compound_kernel():
    kernel = Matern(0.8, [0.5, 2.0], 2.0) * SquaredExponential() + Exponential(0.7, 0.5)
    oracle = 2 * sk.Matern([0.5, 2.0], nu=0.8) * sk.RBF() + 0.5 * sk.Matern(0.7, nu=0.5)
    functions = GaussianProcess(kernel).sample_functions(30_000, num_features=8, generator=seeded())
    assert_moments(functions(plane(3, 2)), 0, oracle(plane(3, 2).numpy()))


@pytest.mark.parametrize("method", ["auto", "eigen", "circulant"])
def test_a_covariance_that_is_singular_to_rounding(method, dtype):
    process, x = GaussianProcess(SquaredExponential()), torch.linspace(0, 1, 50, dtype=dtype)
    expected = sk.RBF()(x.numpy()[:, None].astype(float))
    tolerance = 2e-6 if dtype == torch.float32 else 1e-11
    assert_close(implied_covariance(process, x, method), expected, rtol=0, atol=tolerance)
    with pytest.raises(ValueError, match="use method='eigen' or set a nugget"):
        process.sample(x, method="cholesky")
    with pytest.raises(ValueError, match="set a nugget"):
        process.log_prob(x, x)
    steadied = GaussianProcess(SquaredExponential(), nugget=1e-3)
    found = implied_covariance(steadied, x, "cholesky")
    assert_close(found, expected + 1e-3 * np.eye(50), rtol=0, atol=tolerance)


def test_a_million_irregular_float32_times_have_exact_innovations():
    x = torch.rand(10**6, generator=seeded())  # unsorted, with thousands of repeats
    path = GaussianProcess(Exponential(0.1)).sample(x, generator=seeded())
    times, order = x.double().sort()
    path, rate = path.double()[order], times.diff() / 0.1
    moved = rate > 0
    assert (path.diff()[~moved] == 0).all()
    innovations = (path[1:] - (-rate).exp() * path[:-1]) / (-(-2 * rate).expm1()).sqrt()
    assert_cdf(innovations[moved], stats.norm.cdf)


@pytest.mark.parametrize("nu", [1.5, 3.5])
def test_many_tiny_gaps_lose_nothing_in_float32(nu, monkeypatch):
    def same_noise(shape, like, generator):
        return torch.randn(shape, generator=seeded()).to(like.dtype)

    monkeypatch.setattr(noise, "normal", same_noise)
    x = torch.cat([torch.logspace(-38, -6, 100), torch.linspace(0, 1, 100_000)])
    process = GaussianProcess(Matern(nu))
    assert_close(process.sample(x).double(), process.sample(x.double()), rtol=0, atol=1e-5)


def test_a_float32_linspace_of_a_million_points_is_a_grid():
    x = torch.linspace(0, 1, 10**6)
    path = GaussianProcess(SquaredExponential(2e-6)).sample(x, generator=seeded())
    pairs = path.view(-1, 20)[:, [0, 1, 3]]
    assert_moments(pairs, 0, sk.RBF(2.0)([[0], [1], [3]]))
    x[500_000] += 4e-7
    with pytest.raises(ValueError, match="regular grid"):
        GaussianProcess(SquaredExponential()).sample(x, method="circulant")


def test_integer_times_are_not_rounded():
    process = GaussianProcess(Exponential())
    assert_close(process.covariance(10**9 + torch.arange(3)), process.covariance([0.0, 1.0, 2.0]))


@pytest.mark.parametrize("method", ["auto", "circulant", "fourier"])
@pytest.mark.parametrize("nu", [0.5, 1.2, 2.5, math.inf])
def test_noise_free_paths_pass_through_the_data(method, nu, dtype):
    posterior = GaussianProcess(Matern(nu, 0.3)).condition([0.0, 0.4, 1.0], [1.0, 3.0, 2.0])
    x = (torch.arange(201, dtype=torch.float64) / 200).to(dtype)
    paths = posterior.sample(x, 3, method=method, generator=seeded())
    assert_close(paths[:, [0, 80, 200]], x.new_tensor([1, 3, 2]).expand(3, 3))


def test_posterior_paths_need_no_dense_covariance():
    x = plane(33, 33)
    field = GaussianProcess(Matern(1.0, 0.1), max_elements=10**5).condition(x[[5, 70, 900]], Y)
    assert_close(field.sample(x)[[5, 70, 900]].numpy(), Y)
    line = GaussianProcess(Matern(2.5), max_elements=100).condition(X, Y)
    assert_close(line.sample(np.concatenate([X, np.geomspace(1e-3, 2, 1000)]))[:3].numpy(), Y)


def test_redundant_observations():
    prior, x = GaussianProcess(SquaredExponential()), np.linspace(0, 1, 50)
    assert_close(prior.condition(x, np.sin(x)).sample(x).numpy(), np.sin(x), rtol=0, atol=1e-5)
    assert_close(
        prior.condition([0, 0], [2, 2]).mean([0, 1]), prior.condition([0], [2]).mean([0, 1])
    )
    assert_close(prior.condition([], []).covariance(X), prior.covariance(X))
    assert prior.condition([], []).sample(X).isfinite().all()
    with pytest.raises(ValueError, match="give noise above 1e-13"):
        prior.condition([0, 0], [1, 2])


@pytest.mark.parametrize("method", [*EXACT, "fourier"])
def test_gradients(method):
    def draw(lengthscale, variance, mean, errors, y):
        process = GaussianProcess(Matern(2.5, lengthscale, variance), mean).condition(X, y, errors)
        return process.rsample(TIMES, 2, method=method, num_features=8, generator=seeded())

    values = (0.3, 2.0, 1.0, 0.1, Y)
    assert gradcheck(draw, [torch.tensor(v, dtype=torch.float64).requires_grad_() for v in values])


def test_gradients_reach_points_on_a_grid():
    x = torch.linspace(0, 20, 200, dtype=torch.float64, requires_grad=True)
    process = GaussianProcess(Matern(1.5, 0.2))
    assert gradcheck(lambda x: process.rsample(x, generator=seeded()), [x], fast_mode=True)


def test_sampled_functions_are_fixed_and_differentiable():
    lengthscale = torch.tensor([0.5, 1.0], requires_grad=True)
    process = GaussianProcess(Matern(2.5, lengthscale), lambda x: x.sum(-1))
    functions = process.condition(plane(3, 1), Y).sample_functions((2, 3), num_features=16)
    x = torch.rand(2, 3, 4, 2, dtype=torch.float64, generator=seeded(), requires_grad=True)
    values = functions(x)
    assert gradcheck(functions, [x], fast_mode=True)
    lengthscale.detach().mul_(2)
    assert_close(functions(x[1, 2])[1, 2], values[1, 2])
    assert process.sample_functions(0)(plane(2, 2)).shape == (0, 4)
    assert functions(x[0, 0, :0]).shape == (2, 3, 0)
    with pytest.raises(ValueError, match="x must have shape"):
        functions(x[0])


@pytest.mark.parametrize("kernel_dtype", [torch.float32, torch.float64])
def test_gpytorch_kernels(kernel_dtype, dtype):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import gpytorch

    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel()).to(kernel_dtype)
    oracle = math.log(2) * sk.RBF(math.log(2))
    x, process = torch.linspace(0, 1, 30, dtype=dtype), GaussianProcess(kernel)
    found = implied_covariance(process, x, "auto")
    assert_close(found, oracle(x.numpy()[:, None].astype(float)), rtol=0, atol=2e-6)
    paths = process.condition([0.0, 1.0], [1.0, 2.0]).rsample(x, 2)
    assert_close(paths[:, -1], torch.full((2,), 2, dtype=dtype))
    paths.sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in kernel.parameters())


def test_a_callable_that_only_takes_float32():
    weight = torch.tensor([[1.0, 2.0]])
    process = GaussianProcess(lambda a, b: (a @ weight) @ (b @ weight).T)
    assert_close(implied_covariance(process, X, "auto"), 5 * np.outer(X, X), rtol=1e-5, atol=0)
    assert_close(process.condition([1.0, 2.0], [3.0, 6.0]).sample([4.0]), torch.tensor([12.0]))


SMOOTH = GaussianProcess(SquaredExponential())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SMOOTH.sample(torch.rand(10**6)), "dense covariance.*max_elements"),
        (lambda: SMOOTH.covariance(torch.rand(10**6)), "dense covariance.*max_elements"),
        (lambda: SMOOTH.sample_functions(10**9), "max_elements"),
        (lambda: SMOOTH.sample(X, method="lanczos"), "method must"),
        (lambda: SMOOTH.sample(X, method="state_space"), "Matern kernel"),
        (lambda: SMOOTH.sample(torch.zeros(2, 2, 2)), "x must have shape"),
        (lambda: SMOOTH.condition(X, Y[:2]), "y must have shape"),
        (lambda: SMOOTH.condition(X, Y, -1.0), "noise must"),
        (lambda: SMOOTH.condition(X, Y).sample(plane(2, 2)), "x must have shape"),
        (lambda: SMOOTH.log_prob(X, Y[:2]), "y must have shape"),
        (lambda: GaussianProcess(torch.cdist).sample(X), "positive semidefinite"),
        (lambda: GaussianProcess(torch.cdist).condition(X, Y), "positive semidefinite"),
        (lambda: GaussianProcess(torch.cdist).sample_functions(), "built-in kernels"),
        (lambda: GaussianProcess(Matern(1.0), max_elements=500).sample(plane(9, 9)), "embedding"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("method", ["eigen", "circulant"])
def test_gradient_of_a_moment_where_the_covariance_is_singular(method):
    lengthscale = torch.tensor(0.5, requires_grad=True)
    process = GaussianProcess(SquaredExponential(lengthscale))
    slopes, generator = [], seeded()
    for _ in range(30):
        paths = process.rsample(torch.linspace(0, 1, 50), 300, method=method, generator=generator)
        slopes += torch.autograd.grad((paths[:, 0] * paths[:, -1]).mean(), lengthscale)
    assert_mean(torch.stack(slopes), math.exp(-2) / 0.5**3)


def test_small_noise_steadies_an_ill_conditioned_extrapolation():
    data, x = np.linspace(0, 1, 10), np.array([1.5, 2.0, 3.0])
    oracle = GaussianProcessRegressor(sk.RBF(), alpha=1e-8, optimizer=None)
    _, expected = oracle.fit(data[:, None], np.sin(data)).predict(x[:, None], return_cov=True)
    found = implied_covariance(SMOOTH.condition(data, np.sin(data), 1e-8), x, "auto")
    assert_close(found, expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["auto", "eigen"])
@pytest.mark.parametrize("stride", [3, 6])
@pytest.mark.parametrize("kernel", [SquaredExponential(0.3), Matern(5.5), Matern(4.2)], ids=repr)
def test_draws_have_the_reported_covariance_given_close_observations(kernel, stride, method, dtype):
    x, observed = torch.linspace(0, 1, 151, dtype=dtype), slice(50, 50 + 10 * stride, stride)
    posterior = GaussianProcess(kernel).condition(x[observed], x[observed].sin())
    expected = posterior.covariance(x).double().numpy()[::50, ::50]
    found = implied_covariance(posterior, x, method, slice(None, None, 50))
    # An observation that leaves 1e-13 of its variance unexplained makes each rounding 0.2% of this.
    assert_close(found, expected, rtol=0, atol=1e-2 * expected.max())
    path = posterior.sample(x, method=method, generator=seeded())
    assert_close(path[observed], x[observed].sin(), rtol=0, atol=1e-5)


def test_close_observations_give_the_variance_of_exact_arithmetic():
    data, x = np.linspace(0, 1, 8), np.array([2.0, 3.0])
    with mpmath.workdps(60):
        points = [mpmath.mpf(each) for each in (*data, *x)]
        joint = mpmath.matrix([[mpmath.exp(-((a - b) ** 2) / 2) for a in points] for b in points])
        exact = joint[8:, 8:] - joint[8:, :8] * joint[:8, :8] ** -1 * joint[:8, 8:]
    found = implied_covariance(SMOOTH.condition(data, np.sin(data)), x, "auto")
    assert_close(found, np.array(exact.tolist(), dtype=float), rtol=1e-3, atol=0)


def test_the_fft_refuses_observations_that_magnify_its_rounding():
    x = np.linspace(0, 1, 301)
    data = x[100:220:12]
    prior = GaussianProcess(SquaredExponential(0.3), max_elements=10**4)
    for method in ["auto", "circulant"]:
        with pytest.raises(ValueError, match="give more noise"):
            prior.condition(data, data).sample(x, method=method)
        assert prior.condition(data, data, 1e-6).sample(x, method=method).shape == (301,)


@pytest.mark.parametrize("method", [*EXACT, "fourier"])
def test_a_term_of_variance_zero_leaves_gradients_finite(method):
    values = torch.tensor([0.3, 0.0], requires_grad=True)
    process = GaussianProcess(Matern(1.5, *values) + Exponential())
    process.rsample(TIMES, method=method, generator=seeded()).square().sum().backward()
    assert values.grad[0] == 0
    assert values.grad[1].isfinite()


def test_a_posterior_ignores_later_changes_to_lists_and_arrays():
    x, y = np.array([0.0, 1.0]), [1.0, 2.0]
    posterior = SMOOTH.condition(x, y)
    x[1] = 5
    y.append(3.0)
    assert posterior.mean([0, 1]).tolist() == pytest.approx([1, 2])
