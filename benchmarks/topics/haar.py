"""Uniform orthogonal and unitary matrices, against sign-corrected QR in torch, NumPy and SciPy."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import stats

from benchmarks.harness.rows import Call, HostPeer, Memory, Row, Setup, Speed, scaling
from torchsamp.matrices import orthogonal, special_orthogonal, stiefel, unitary


def ours(sampler: Callable[..., torch.Tensor], count: int, *sizes: int) -> Setup:
    return lambda dtype, device: partial(sampler, *sizes, (count,), dtype=dtype, device=device)


def torch_qr(count: int, n: int, k: int, *, is_complex: bool = False) -> Setup:
    def draw(dtype: torch.dtype, device: torch.device) -> torch.Tensor:
        q, r = torch.linalg.qr(torch.randn(count, n, k, dtype=dtype, device=device))
        return q.mul_(r.diagonal(0, 1, 2).sgn().unsqueeze(1))

    return lambda dtype, device: partial(draw, dtype.to_complex() if is_complex else dtype, device)


def numpy_qr(count: int, n: int, k: int) -> HostPeer:
    def draw(generator: np.random.Generator) -> np.ndarray:
        q, r = np.linalg.qr(generator.standard_normal((count, n, k)))
        q *= np.sign(r.diagonal(0, 1, 2))[:, None]
        return q

    return HostPeer(lambda: partial(draw, np.random.default_rng(0)))


def scipy_group(name: str, count: int, n: int) -> HostPeer:
    def setup() -> Call:
        return partial(getattr(stats, name).rvs, n, count, np.random.default_rng(0))

    return HostPeer(setup)


def orthogonal_row(count: int, n: int, target: float | None) -> Speed:
    peers: dict[str, Setup] = {
        "torch QR": torch_qr(count, n, n),
        "NumPy QR": numpy_qr(count, n, n),
        "SciPy": scipy_group("ortho_group", count, n),
    }
    return Speed(f"orthogonal, {count:,} x {n:,}", ours(orthogonal, count, n), peers, target)


def unitary_rows(count: int, n: int) -> list[Speed]:
    """The target is against SciPy, so the faster torch QR has a row of its own."""
    name, draw = f"unitary, {count:,} x {n}", ours(unitary, count, n)
    return [
        Speed(name, draw, {"torch QR": torch_qr(count, n, n, is_complex=True)}),
        Speed(
            f"{name}, against SciPy",
            draw,
            {"SciPy": scipy_group("unitary_group", count, n)},
            at_least=2,
        ),
    ]


TARGETS = {(100_000, 3): 4, (10_000, 8): 2.5, (2000, 32): 2.5, (200, 128): 1.7, (4, 1024): 1.7}

TITLE = "Haar matrices"
PACKAGES = ["scipy"]
ROWS: list[Row] = [
    *(orthogonal_row(count, n, target) for (count, n), target in TARGETS.items()),
    orthogonal_row(1, 3, None),
    Speed(
        "special_orthogonal, 100,000 x 3",
        ours(special_orthogonal, 100_000, 3),
        {"SciPy": scipy_group("special_ortho_group", 100_000, 3)},
    ),
    *unitary_rows(10_000, 8),
    *unitary_rows(50, 128),
    Speed(
        "stiefel, 100 x 1,000 x 8",
        ours(stiefel, 100, 1000, 8),
        {"torch QR": torch_qr(100, 1000, 8), "NumPy QR": numpy_qr(100, 1000, 8)},
    ),
    scaling(
        "orthogonal, 100,000 x 8",
        lambda count: ours(orthogonal, count, 8),
        small=10_000,
        large=100_000,
        at_most=13,
    ),
    *(
        Memory(f"orthogonal, {count:,} x {n:,}", ours(orthogonal, count, n), at_most_outputs=4)
        for count, n in TARGETS
    ),
    Memory("stiefel, 1 x 1,000,000 x 8", ours(stiefel, 1, 1_000_000, 8), at_most_outputs=4),
]
