"""Brownian paths against their noise alone, and the restaurant against a loop over customers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from benchmarks.harness.rows import Call, HostPeer, Memory, Row, Setup, Speed
from torchsamp import processes

CUSTOMERS = 1_000_000


def paths(sampler: Callable[..., Any], count: int, length: int, dimensions: int = 1) -> Setup:
    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        times = torch.linspace(0, 1, length, dtype=dtype, device=device).square()
        matrix = torch.eye(dimensions, dtype=dtype, device=device) + 0.5 if dimensions > 1 else None
        return lambda: sampler(times, 0.1, sample_shape=(count,), covariance_matrix=matrix)

    return setup


def against_noise(name: str, sampler: Callable[..., Any], *shape: int) -> Speed:
    def noise(dtype: torch.dtype, device: torch.device) -> Call:
        return lambda: torch.randn(shape, dtype=dtype, device=device)

    sizes = " x ".join(f"{size:,}" for size in shape)
    row = Speed(f"{name}, {sizes}", paths(sampler, *shape), {"torch.randn": noise})
    return replace(row, at_least=1.2) if shape[0] > 1 else replace(row, at_most=1.5)


def restaurant(concentration: float) -> Setup:
    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        a = torch.tensor(concentration, dtype=dtype, device=device)
        return lambda: processes.chinese_restaurant(CUSTOMERS, a)

    return setup


def numpy_loop(concentration: float) -> Setup:
    """Constant time a customer, who copies a random earlier one; the noise is drawn in one call."""

    def setup() -> Call:
        generator = np.random.default_rng(0)

        def draw() -> np.ndarray:
            points = generator.random(CUSTOMERS) * (np.arange(CUSTOMERS) + concentration)
            labels: list[int] = []
            tables = 0
            for customer, earlier in enumerate(points.astype(np.int64).tolist()):
                if earlier < customer:
                    labels.append(labels[earlier])
                else:
                    labels.append(tables)
                    tables += 1
            return np.array(labels)

        return draw

    return HostPeer(setup)


TITLE = "Brownian paths and the Chinese restaurant"
ROWS: list[Row] = [
    against_noise("Brownian motion", processes.brownian_motion, 10_000, 1_000),
    against_noise("Brownian motion", processes.brownian_motion, 1_000_000, 12),
    against_noise("Brownian motion", processes.brownian_motion, 1, 1_000_000),
    against_noise("Correlated Brownian motion", processes.brownian_motion, 3_000, 1_000, 3),
    against_noise("Brownian bridge", processes.brownian_bridge, 10_000, 1_000),
    against_noise("Geometric Brownian motion", processes.geometric_brownian_motion, 10_000, 1_000),
    *(
        Speed(
            f"Restaurant, {CUSTOMERS:,} customers, concentration {concentration:g}",
            restaurant(concentration),
            {"NumPy loop": numpy_loop(concentration)},
            at_least=10,
        )
        for concentration in (1.0, 100.0)
    ),
    Memory("Brownian motion, 10,000 x 1,000", paths(processes.brownian_motion, 10_000, 1_000)),
]
