"""Copula draws, against statsmodels and against the same recipes written by hand."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special
from statsmodels.distributions.copula import api as statsmodels

from benchmarks.harness.rows import Call, HostPeer, Memory, Row, Setup, Speed
from torchsamp import copulas

DRAWS, DIM, DF, THETA = 200_000, 10, 4.5, 2.0
CORRELATION = 0.6 ** np.abs(np.arange(DIM) - np.arange(DIM)[:, None])
ROOT = np.linalg.cholesky(CORRELATION)


def ours(build: Callable[[torch.Tensor], Any], parameter: Any, draws: int = DRAWS) -> Setup:
    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        law = build(torch.tensor(parameter, dtype=dtype, device=device))
        return lambda: law.sample((draws,))

    return setup


def by_hand(recipe: Callable[[np.random.Generator], np.ndarray]) -> HostPeer:
    generator = np.random.default_rng(0)
    return HostPeer(lambda: lambda: recipe(generator))


def from_statsmodels(copula: Any) -> HostPeer:
    return by_hand(lambda generator: copula.rvs(DRAWS, rng=generator))


def numpy_gaussian(generator: np.random.Generator) -> np.ndarray:
    scores = generator.standard_normal((DRAWS, DIM)) @ ROOT.T
    return special.ndtr(scores, out=scores)


def numpy_student(generator: np.random.Generator) -> np.ndarray:
    scores = generator.standard_normal((DRAWS, DIM)) @ ROOT.T
    scores *= np.sqrt(DF / generator.chisquare(DF, (DRAWS, 1)))
    return special.stdtr(DF, scores, out=scores)


def numpy_clayton(generator: np.random.Generator) -> np.ndarray:
    draws = generator.standard_exponential((DRAWS, DIM))
    draws /= generator.standard_gamma(1 / THETA, (DRAWS, 1))
    draws += 1
    return np.power(draws, -1 / THETA, out=draws)


def torch_gaussian(dtype: torch.dtype, device: torch.device) -> Call:
    root = torch.tensor(ROOT, dtype=dtype, device=device)
    normal = torch.distributions.MultivariateNormal(root.new_zeros(DIM), scale_tril=root)
    return lambda: torch.special.ndtr(normal.sample((DRAWS,)))


def student(correlation: torch.Tensor) -> Any:
    return copulas.StudentTCopula(DF, correlation)


def joint(correlation: torch.Tensor) -> Any:
    margin = torch.distributions.Gamma(correlation.new_tensor(4.0), 4.0)
    return copulas.JointDistribution(copulas.GaussianCopula(correlation), [margin] * DIM)


LAWS: dict[str, tuple[Callable[[torch.Tensor], Any], Any]] = {
    "Gaussian": (copulas.GaussianCopula, CORRELATION),
    "t": (student, CORRELATION),
    "Clayton": (lambda theta: copulas.ClaytonCopula(theta, DIM), THETA),
    "Gumbel": (lambda theta: copulas.GumbelCopula(theta, DIM), THETA),
    "Frank": (lambda theta: copulas.FrankCopula(theta, DIM), THETA),
    "Gaussian with gamma margins": (joint, CORRELATION),
}
SIZE = f"{DRAWS:,} x {DIM}"

TITLE = "Copulas"
PACKAGES = ["scipy", "statsmodels"]
ROWS: list[Row] = [
    Speed(
        f"Gaussian, {SIZE}",
        ours(*LAWS["Gaussian"]),
        {
            "statsmodels": from_statsmodels(statsmodels.GaussianCopula(CORRELATION, DIM)),
            "NumPy and SciPy": by_hand(numpy_gaussian),
        },
        at_least=5,
    ),
    Speed(
        f"Gaussian, {SIZE}, against torch by hand",
        ours(*LAWS["Gaussian"]),
        {"MultivariateNormal and ndtr": torch_gaussian},
    ),
    Speed(
        f"t, df {DF}, {SIZE}",
        ours(*LAWS["t"]),
        {
            "statsmodels": from_statsmodels(statsmodels.StudentTCopula(CORRELATION, DF, DIM)),
            "NumPy and SciPy": by_hand(numpy_student),
        },
        at_least=4,
    ),
    Speed(
        f"Clayton, theta {THETA:g}, {SIZE}",
        ours(*LAWS["Clayton"]),
        {
            "statsmodels": from_statsmodels(statsmodels.ClaytonCopula(THETA, DIM)),
            "NumPy": by_hand(numpy_clayton),
        },
        at_least=3,
    ),
    *(
        Speed(
            f"{name}, theta {THETA:g}, {SIZE}",
            ours(*LAWS[name]),
            {"statsmodels": from_statsmodels(peer(THETA, DIM))},
        )
        for name, peer in [("Gumbel", statsmodels.GumbelCopula), ("Frank", statsmodels.FrankCopula)]
    ),
    *(
        Memory(f"{name}, 1,000,000 x {DIM}", ours(*law, draws=1_000_000), at_most_outputs=4)
        for name, law in LAWS.items()
    ),
]
