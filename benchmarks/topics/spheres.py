"""Draws on the unit sphere. Building the distribution is timed too, for ours and for SciPy's."""

import numpy as np
import torch
from scipy import stats

from benchmarks.harness.rows import Call, HostPeer, Memory, Row, Speed
from torchsamp.distributions import Bingham, VonMisesFisher, uniform_sphere

DRAWS, DIM, CONCENTRATION = 100_000, 64, 50.0
SIZE = f"{DRAWS:,} x {DIM}"
LOC = np.full(DIM, DIM**-0.5)


def von_mises_fisher(dtype: torch.dtype, device: torch.device) -> Call:
    loc = torch.tensor(LOC, dtype=dtype, device=device)
    return lambda: VonMisesFisher(loc, CONCENTRATION).sample((DRAWS,))


def scipy_von_mises_fisher() -> Call:
    generator = np.random.default_rng(0)
    return lambda: stats.vonmises_fisher(LOC, CONCENTRATION).rvs(DRAWS, generator)


def sphere(dtype: torch.dtype, device: torch.device) -> Call:
    return lambda: uniform_sphere(DIM, (DRAWS,), dtype=dtype, device=device)


def torch_sphere(dtype: torch.dtype, device: torch.device) -> Call:
    def draw() -> torch.Tensor:
        noise = torch.randn(DRAWS, DIM, dtype=dtype, device=device)
        return noise.div_(noise.norm(dim=-1, keepdim=True))

    return draw


def noise(dtype: torch.dtype, device: torch.device) -> Call:
    return lambda: torch.randn(DRAWS, DIM, dtype=dtype, device=device)


def scipy_sphere() -> Call:
    generator = np.random.default_rng(0)
    return lambda: stats.uniform_direction(DIM).rvs(DRAWS, generator)


def bingham(dtype: torch.dtype, device: torch.device) -> Call:
    matrix = torch.linspace(0, CONCENTRATION, DIM, dtype=dtype, device=device).diag()
    return lambda: Bingham(matrix).sample((DRAWS,))


TITLE = "Spheres"
PACKAGES = ["scipy"]
ROWS: list[Row] = [
    Speed(
        f"von Mises-Fisher, {SIZE}",
        von_mises_fisher,
        {"SciPy": HostPeer(scipy_von_mises_fisher)},
        at_least=3,
    ),
    Speed(
        f"Uniform sphere, {SIZE}",
        sphere,
        {"torch.randn, normalised": torch_sphere, "SciPy": HostPeer(scipy_sphere)},
    ),
    Speed(
        f"Uniform sphere, {SIZE}, against its noise", sphere, {"torch.randn": noise}, at_least=1.2
    ),
    Memory(f"von Mises-Fisher, {SIZE}", von_mises_fisher, at_most_outputs=4),
    Memory(f"Uniform sphere, {SIZE}", sphere, at_most_outputs=4),
    Memory(f"Bingham, {SIZE}", bingham, at_most_outputs=4),
]
