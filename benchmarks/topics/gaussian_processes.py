"""Matern-3/2 paths of lengthscale 0.1. Every call goes from the kernel and the points to paths."""

from collections.abc import Callable

import gpytorch
import numpy as np
import torch
from scipy import linalg
from sklearn.gaussian_process import kernels
from torch import Tensor

from benchmarks.harness.rows import Call, HostPeer, Memory, Row, Setup, Speed, scaling
from torchsamp.processes import GaussianProcess, Matern

LENGTHSCALE, POINTS, PATHS = 0.1, 4096, 64
JITTER = {torch.float32: 1e-4, torch.float64: 1e-10}  # which the dense peers cannot do without


def grid(size: int, dtype: torch.dtype) -> Tensor:
    return torch.linspace(0, 1, size, dtype=dtype)


def irregular(size: int, dtype: torch.dtype) -> Tensor:
    return torch.rand(size, dtype=dtype)


def field(size: int, dtype: torch.dtype) -> Tensor:
    side = grid(round(size**0.5), dtype)
    return torch.cartesian_prod(side, side)


def ours(
    points: Callable[[int, torch.dtype], Tensor], paths: int = 1, method: str = "auto"
) -> Callable[[int], Setup]:
    def at(size: int) -> Setup:
        def setup(dtype: torch.dtype, device: torch.device) -> Call:
            process, x = GaussianProcess(Matern(1.5, LENGTHSCALE)), points(size, dtype).to(device)
            return lambda: process.sample(x, (paths,), method=method)

        return setup

    return at


def dense_cholesky(dtype: torch.dtype, device: torch.device) -> Call:
    x = grid(POINTS, dtype).to(device) * 3**0.5 / LENGTHSCALE

    def draw() -> Tensor:
        negated = (x[:, None] - x).abs_().neg_()
        covariance = negated.exp().mul_(negated.neg_().add_(1))
        covariance.diagonal().add_(JITTER[dtype])
        return x.new_empty(PATHS, POINTS).normal_() @ torch.linalg.cholesky(covariance).T

    return draw


def gpytorch_default(dtype: torch.dtype, device: torch.device) -> Call:
    """At this size GPyTorch takes a Lanczos root of rank 100, which is an approximation."""
    x, kernel = grid(POINTS, dtype).to(device), gpytorch.kernels.MaternKernel(1.5).to(device, dtype)
    kernel.lengthscale = LENGTHSCALE

    @torch.no_grad()
    def draw() -> Tensor:
        law = gpytorch.distributions.MultivariateNormal(torch.zeros_like(x), kernel(x))
        return law.sample(torch.Size([PATHS]))

    return draw


def scikit_learn() -> Call:
    """Its kernel with a Cholesky factor, since its own ``sample_y`` takes a far slower SVD."""
    x, generator = np.linspace(0, 1, POINTS)[:, None], np.random.default_rng(0)
    kernel = kernels.Matern(LENGTHSCALE, nu=1.5)

    def draw() -> np.ndarray:
        covariance = kernel(x)
        covariance.flat[:: POINTS + 1] += JITTER[torch.float64]
        upper = linalg.cholesky(covariance.T, overwrite_a=True, check_finite=False)
        return generator.standard_normal((PATHS, POINTS)) @ upper

    return draw


def error_bars(dtype: torch.dtype, device: torch.device) -> Call:
    observed, x = irregular(500, dtype).to(device), irregular(10**6, dtype).to(device)
    process = GaussianProcess(Matern(1.5, LENGTHSCALE)).condition(observed, observed.sin(), 0.01)
    return lambda: process.variance(x)


LARGE = [
    ("A path on 1,000,000 grid points", ours(grid), 10**6),
    ("A path on 1,000,000 grid points, by FFT", ours(grid, method="circulant"), 10**6),
    ("A path on 1,000,000 irregular points", ours(irregular), 10**6),
    ("A 1,024 x 1,024 field", ours(field), 1024**2),
]

TITLE = "Gaussian processes"
PACKAGES = ["gpytorch", "scikit-learn", "scipy"]
ROWS: list[Row] = [
    Speed(
        "64 Matern-3/2 paths on 4,096 grid points",
        ours(grid, PATHS)(POINTS),
        {
            "dense Cholesky": dense_cholesky,
            "GPyTorch": gpytorch_default,
            "scikit-learn": HostPeer(scikit_learn),
        },
        at_least=20,
    ),
    *(scaling(name, at, small=size // 10, large=size, at_most=15) for name, at, size in LARGE),
    *(Memory(name, at(size), at_most_bytes=2e9) for name, at, size in LARGE),
    Memory("Variances at 1,000,000 points, given 500 observations", error_bars, at_most_bytes=2e9),
]
