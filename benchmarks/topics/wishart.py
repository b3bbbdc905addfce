"""The Wishart family and the matrix normal. Every law is built beforehand, with a dense scale."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import stats

from benchmarks.harness.rows import Call, HostPeer, Memory, Row, Setup, Speed, scaling
from torchsamp.matrices import InverseWishart, MatrixNormal, Wishart

SIZES = [(100_000, 3), (10_000, 16), (500, 128), (1, 3)]
Build = Callable[[Any], Any]  # from a scale matrix to a law


def scale(size: int) -> np.ndarray:
    return np.eye(size) + 0.5


def torch_draws(build: Build, count: int, size: int) -> Setup:
    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        law = build(torch.tensor(scale(size), dtype=dtype, device=device))
        shape = (count,) if count > 1 else ()
        return lambda: law.sample(shape)

    return setup


def scipy_draws(build: Build, count: int, size: int) -> Setup:
    def setup() -> Call:
        law, generator = build(scale(size)), np.random.default_rng(0)
        return lambda: law.rvs(count, generator)

    return HostPeer(setup)


def with_df(law: Callable[..., Any]) -> Build:
    return lambda matrix: law(2.0 * len(matrix) + 4, matrix)


def with_loc(law: Callable[..., Any]) -> Build:
    return lambda matrix: law(0 * matrix, matrix, matrix)


def numpy_bartlett(count: int, size: int) -> Setup:
    def setup() -> Call:
        generator, tril = np.random.default_rng(0), np.linalg.cholesky(scale(size))
        (rows, columns), diagonal = np.tril_indices(size, -1), np.arange(size)

        def draw() -> np.ndarray:
            factors = np.zeros((count, size, size))
            factors[:, rows, columns] = generator.standard_normal((count, len(rows)))
            squares = generator.chisquare(2.0 * size + 4 - diagonal, (count, size))
            factors[:, diagonal, diagonal] = np.sqrt(squares)
            factors = tril @ factors
            return factors @ factors.mT

        return draw

    return HostPeer(setup)


def speed(name: str, count: int, size: int) -> Speed:
    ours, scipy, target = LAWS[name]
    peers = {"SciPy": scipy_draws(scipy, count, size)}
    if name == "Wishart":
        target = 3.5 if size >= 16 else target
        peers["torch.distributions"] = torch_draws(
            with_df(torch.distributions.Wishart), count, size
        )
        peers["NumPy, batched Bartlett"] = numpy_bartlett(count, size)
    return Speed(
        f"{name}, {count:,} x {size}",
        torch_draws(ours, count, size),
        peers,
        at_least=target if count > 1 else None,
    )


LAWS: dict[str, tuple[Build, Build, float]] = {
    "Wishart": (with_df(Wishart), with_df(stats.wishart), 3),
    "Inverse Wishart": (with_df(InverseWishart), with_df(stats.invwishart), 2),
    "Matrix normal": (with_loc(MatrixNormal), with_loc(stats.matrix_normal), 2),
}
TITLE = "Wishart family and matrix normal"
PACKAGES = ["scipy"]
ROWS: list[Row] = [
    *(speed(name, count, size) for name in LAWS for count, size in SIZES),
    scaling(
        "Wishart of size 16, ten times the batch",
        lambda count: torch_draws(with_df(Wishart), count, 16),
        small=5_000,
        large=50_000,
        at_most=13,
    ),
    *(
        Memory(f"{name}, {count:,} x {size}", torch_draws(ours, count, size), at_most_outputs=4)
        for name, (ours, _, _) in LAWS.items()
        for count, size in SIZES[:-1]
    ),
]
