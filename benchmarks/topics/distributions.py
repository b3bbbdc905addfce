"""Scalar and vector laws against torch.distributions, NumPy and SciPy.

Every contender builds its law outside the timed call, unless the row says otherwise.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import torch
from scipy import stats

import torchsamp as ts
from benchmarks.harness.rows import Call, HostPeer, Memory, Row, Setup, Speed

TITLE = "Distributions"
PACKAGES = ["scipy"]

ROWS_DRAWN, SCALARS_DRAWN, TRIALS = 100_000, 1_000_000, 10_000
_source = np.random.default_rng(0)
LOC = _source.normal(size=64)
COVARIANCE = np.cov(_source.normal(size=(64, 256)))
CONCENTRATION = np.linspace(0.5, 4, 16)
PROBS = _source.dirichlet(np.full(20, 5.0))
LOW = _source.normal(scale=3, size=SCALARS_DRAWN)
HIGH = LOW + _source.uniform(0.01, 3, SCALARS_DRAWN)


def maker(
    library: ModuleType, name: str, arguments: tuple[Any, ...], dtype: Any, device: Any
) -> Callable[[], Any]:
    tensors = [
        each if isinstance(each, int) else torch.tensor(each, dtype=dtype, device=device)
        for each in arguments
    ]
    return lambda: getattr(library, name)(*tensors)


def draws(library: ModuleType, name: str, arguments: tuple[Any, ...], count: int) -> Setup:
    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        law = maker(library, name, arguments, dtype, device)()
        return lambda: law.sample((count,))

    return setup


def build_and_draw(library: ModuleType, name: str, arguments: tuple[Any, ...]) -> Setup:
    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        make = maker(library, name, arguments, dtype, device)
        return lambda: make().sample()

    return setup


def host(draw: Callable[[np.random.Generator], Any]) -> HostPeer:
    return HostPeer(lambda: functools.partial(draw, np.random.default_rng(0)))


def numpy_normal(dtype: torch.dtype, device: torch.device) -> Call:
    """By hand, which is faster than ``multivariate_normal`` and can stay in float32."""
    kind: Any = np.float32 if dtype == torch.float32 else np.float64
    generator = np.random.default_rng(0)
    loc, root = LOC.astype(kind), np.linalg.cholesky(COVARIANCE).T.astype(kind)

    def call() -> np.ndarray:
        result = generator.standard_normal((ROWS_DRAWN, 64), dtype=kind) @ root
        result += loc
        return result

    return call


def batched_dirichlet(dtype: torch.dtype, device: torch.device) -> Call:
    concentration = torch.rand(500_000, 16, dtype=dtype, device=device).add_(0.5)
    return ts.distributions.Dirichlet(concentration).sample


def on_a_parameter(library: ModuleType, name: str) -> Setup:
    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        matrix = torch.nn.Parameter(torch.eye(256, dtype=dtype, device=device))
        loc = matrix.new_zeros(256)
        return library.MultivariateNormal(loc, validate_args=False, **{name: matrix}).rsample

    return setup


def truncated_normal(dtype: torch.dtype, device: torch.device) -> Call:
    low, high = (torch.tensor(each, dtype=dtype, device=device) for each in (LOW, HIGH))
    base = torch.distributions.Normal(low.new_zeros(()), 1.0)
    return lambda: ts.distributions.Truncated(base, low, high).sample()


def against_torch(
    label: str,
    name: str,
    arguments: tuple[Any, ...],
    count: int,
    target: Any = None,
    **peers: Setup,
) -> Speed:
    peers["torch.distributions"] = draws(torch.distributions, name, arguments, count)
    return Speed(label, draws(ts.distributions, name, arguments, count), peers, at_least=target)


MULTINOMIAL = "Multinomial, 1,000 draws of 10,000 trials in 20 cells"
LAWS: dict[str, tuple[Any, ...]] = {
    "Gamma": (2.5, 2.0),
    "Beta": (0.5, 3.0),
    "StudentT": (4.5,),
    "Dirichlet": (CONCENTRATION,),
    "MultivariateNormal": (LOC, COVARIANCE),
    "Multinomial": (TRIALS, PROBS),
}
LARGE_DRAWS = {
    "Gamma": 8_000_000,
    "Beta": 8_000_000,
    "StudentT": 8_000_000,
    "Dirichlet": 500_000,
    "MultivariateNormal": 100_000,
    "Multinomial": 200_000,
}

ROWS: list[Row] = [
    against_torch(
        "Multivariate normal, 100,000 x 64",
        "MultivariateNormal",
        LAWS["MultivariateNormal"],
        ROWS_DRAWN,
        3,
        NumPy=numpy_normal,
    ),
    against_torch(
        "Dirichlet, 100,000 x 16",
        "Dirichlet",
        LAWS["Dirichlet"],
        ROWS_DRAWN,
        1.5,
        NumPy=host(lambda rng: rng.dirichlet(CONCENTRATION, ROWS_DRAWN)),
    ),
    against_torch(f"{MULTINOMIAL}, against torch", "Multinomial", LAWS["Multinomial"], 1000, 100),
    Speed(
        f"{MULTINOMIAL}, against NumPy",
        draws(ts.distributions, "Multinomial", LAWS["Multinomial"], 1000),
        {"NumPy": host(lambda rng: rng.multinomial(TRIALS, PROBS, 1000))},
        at_most=1.5,
    ),
    Speed(
        "Multivariate t, 100,000 x 64",
        draws(ts.distributions, "MultivariateStudentT", (4.5, LOC, COVARIANCE), ROWS_DRAWN),
        {
            "SciPy": HostPeer(
                lambda: functools.partial(
                    stats.multivariate_t(LOC, COVARIANCE, 4.5, seed=np.random.default_rng(0)).rvs,
                    ROWS_DRAWN,
                )
            )
        },
    ),
    against_torch(
        "Gamma, 1,000,000 draws",
        "Gamma",
        LAWS["Gamma"],
        SCALARS_DRAWN,
        NumPy=host(lambda rng: rng.gamma(2.5, 0.5, SCALARS_DRAWN)),
    ),
    against_torch(
        "Beta, 1,000,000 draws",
        "Beta",
        LAWS["Beta"],
        SCALARS_DRAWN,
        NumPy=host(lambda rng: rng.beta(0.5, 3, SCALARS_DRAWN)),
    ),
    against_torch(
        "Student t, 1,000,000 draws",
        "StudentT",
        LAWS["StudentT"],
        SCALARS_DRAWN,
        NumPy=host(lambda rng: rng.standard_t(4.5, SCALARS_DRAWN)),
    ),
    Speed(
        "Truncated normal, build and draw once from each of 1,000,000 intervals",
        truncated_normal,
        {"SciPy": host(lambda rng: stats.truncnorm.rvs(LOW, HIGH, random_state=rng))},
        at_least=3,
    ),
    *(
        Speed(
            f"{name}, build and draw once",
            build_and_draw(ts.distributions, name, LAWS[name]),
            {"torch.distributions": build_and_draw(torch.distributions, name, LAWS[name])},
        )
        for name in ("Gamma", "Dirichlet", "MultivariateNormal")
    ),
    *(
        Speed(
            f"{name}, one draw",
            draws(ts.distributions, name, LAWS[name], 1),
            {"torch.distributions": draws(torch.distributions, name, LAWS[name], 1)},
        )
        for name in ("Gamma", "Beta", "MultivariateNormal")
    ),
    *(
        Speed(
            f"Multivariate normal, rsample on an unchanged 256 x 256 {name}",
            on_a_parameter(ts.distributions, name),
            {"torch.distributions": on_a_parameter(torch.distributions, name)},
            at_most=3,
        )
        for name in ("scale_tril", "covariance_matrix")
    ),
    *(
        Memory(
            f"{name}, {count:,} draws",
            draws(ts.distributions, name, LAWS[name], count),
            at_most_outputs=4,
        )
        for name, count in LARGE_DRAWS.items()
    ),
    Memory("Dirichlet, one draw from a batch of 500,000", batched_dirichlet, at_most_outputs=4),
]
