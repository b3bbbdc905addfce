"""Special functions against SciPy's, on 1,000,000 points."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
import torch

from benchmarks.harness.rows import Call, HostPeer, Memory, Row, Setup, Speed
from torchsamp import special
from torchsamp.special import _tables

TITLE = "Special functions"
PACKAGES = ["scipy"]

POINTS = 1_000_000
FEW_POINTS = 100_000

Function = Callable[..., Any]


def uniform(low: float, high: float, count: int = POINTS, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).uniform(low, high, count)


def ours(function: Function, *arguments: float | np.ndarray) -> Setup:
    def setup(dtype: torch.dtype, device: torch.device) -> Call:
        tensors = [torch.tensor(value, dtype=dtype, device=device) for value in arguments]
        return lambda: function(*tensors)

    return setup


def first_call(function: Function) -> Function:
    """``function`` paying for its table every time, as it does when a shape is being learned."""

    def call(*arguments: torch.Tensor) -> torch.Tensor:
        _tables.fit.cache_clear()
        return function(*arguments)

    return call


def versus(
    name: str,
    function: Function,
    peer: Function,
    *arguments: float | np.ndarray,
    at_least: float | None = None,
) -> Speed:
    peers = {"SciPy": HostPeer(lambda: lambda: peer(*arguments))}
    return Speed(name, ours(function, *arguments), peers, at_least=at_least)


def gamma_gradient(dtype: torch.dtype, device: torch.device) -> Call:
    a = torch.tensor(4.0, dtype=dtype, device=device, requires_grad=True)
    p = torch.tensor(uniform(0, 1, 10 * POINTS), dtype=dtype, device=device)

    def call() -> torch.Tensor:
        x = special.gammaincinv(a, p)
        x.sum().backward()
        return x.detach()

    return call


P = uniform(0, 1)
SHAPES = uniform(0.5, 20, FEW_POINTS, seed=1)

ROWS: list[Row] = [
    versus(
        "Gamma inverse CDF, shape 4, 1,000,000 points, table not cached",
        *(first_call(special.gammaincinv), scipy.special.gammaincinv, 4.0, P),
        at_least=2,
    ),
    versus(
        "t inverse CDF, df 4.5, 1,000,000 points, table not cached",
        *(first_call(special.student_t_icdf), scipy.special.stdtrit, 4.5, P),
        at_least=2,
    ),
    versus(
        "t CDF, df 4.5, 1,000,000 points, table cached",
        *(special.student_t_cdf, scipy.special.stdtr, 4.5),
        np.random.default_rng(0).standard_t(4.5, POINTS),
    ),
    versus(
        "Beta inverse CDF, shapes 2 and 5, 100,000 points, table cached",
        *(special.betaincinv, scipy.special.betaincinv, 2.0, 5.0, P[:FEW_POINTS]),
    ),
    versus(
        "Gamma inverse CDF, 100,000 points, a shape each",
        *(special.gammaincinv, scipy.special.gammaincinv, SHAPES, P[:FEW_POINTS]),
    ),
    versus(
        "t inverse CDF, 100,000 points, a df each",
        *(special.student_t_icdf, scipy.special.stdtrit, SHAPES, P[:FEW_POINTS]),
    ),
    versus(
        "Log Bessel I, order 31, 100,000 points",
        special.log_bessel_i,
        lambda order, x: np.log(scipy.special.ive(order, x)) + x,
        *(31.0, uniform(1, 100, FEW_POINTS)),
    ),
    Memory(
        "Gamma inverse CDF, shape 4, 10,000,000 points",
        lambda dtype, device: ours(special.gammaincinv, 4.0, np.tile(P, 10))(dtype, device),
        at_most_outputs=4,
    ),
    Memory("The same, with the gradient in the shape", gamma_gradient, at_most_outputs=4),
]
