"""Variances without a covariance matrix, scaled kernels, and curvature at coincident points."""

import math

import numpy as np
import pytest
import torch
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from torch.testing import assert_close

from tests.helpers.dispatch import Watch
from torchsamp.processes import GaussianProcess, Matern


def linear(first, second):
    return first @ second.mT


def test_variance_matches_scikit_learn():
    observed, y, x = np.random.default_rng(0).random((3, 9))
    theirs = GaussianProcessRegressor(2.5 * kernels.Matern(0.3, nu=1.5), alpha=0.01, optimizer=None)
    expected = theirs.fit(observed[:, None], y).predict(x[:, None], return_std=True)[1] ** 2
    process = GaussianProcess(2.5 * Matern(1.5, 0.3)).condition(observed, y, 0.01)
    assert_close(process.variance(x), torch.tensor(expected))


@pytest.mark.parametrize("is_foreign", [False, True])
@pytest.mark.parametrize("size", [0, 1, 300])
def test_variance_is_the_diagonal_with_its_gradients(is_foreign, size, device):
    scale = torch.tensor(0.4, dtype=torch.float64, device=device, requires_grad=True)
    kernel = scale * (Matern(2.5, scale) + (linear if is_foreign else Matern(0.5)))
    x = torch.rand(size, 2, dtype=torch.float64).to(device)
    prior = GaussianProcess(kernel, nugget=0.1)
    for process in prior, prior.condition(torch.eye(2, device=device), [1.0, 2.0], 0.2):
        found, expected = process.variance(x), process.covariance(x).diagonal()
        assert_close(found.cpu(), expected.cpu())
        if size:
            slopes = [torch.autograd.grad(each.sum(), scale)[0].cpu() for each in (found, expected)]
            assert_close(*slopes)


def test_variance_holds_no_matrix_of_all_points():
    process = GaussianProcess(Matern(1.5)).condition(torch.arange(50.0), torch.zeros(50), 0.1)
    x = torch.rand(100_000)
    with Watch() as watch:
        process.variance(x)
    assert watch.largest < 10 * len(x)


@pytest.mark.parametrize("method", ["cholesky", "circulant", "state_space", "fourier"])
@pytest.mark.parametrize("number", [3, np.float64(3), torch.tensor(3.0)])
def test_a_number_times_a_kernel_scales_its_variance(method, number):
    def draw(kernel):
        x, generator = torch.linspace(0, 1, 33), torch.Generator().manual_seed(0)
        return GaussianProcess(kernel).sample(x, method=method, generator=generator)

    expected = draw(Matern(1.5, 0.2, 3.0))
    for kernel in number * Matern(1.5, 0.2), Matern(1.5, 0.2) * number:
        assert_close(draw(kernel), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("number", [-1.0, math.nan, [1.0, 2.0]])
def test_a_bad_multiplier(number):
    with pytest.raises(ValueError, match="the number that multiplies a kernel must be"):
        Matern(1.5) * number


@pytest.mark.parametrize("nu", [1.5, 2.5, 3.2, math.inf])
def test_curvature_of_the_mean_at_an_observation(nu):
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    mean = GaussianProcess(Matern(nu)).condition([0.0], [1.0]).mean(x)
    (slope,) = torch.autograd.grad(mean, x, create_graph=True)
    assert slope == 0
    assert torch.autograd.grad(slope, x)[0].item() == pytest.approx(-1 / (1 - 1 / nu))
