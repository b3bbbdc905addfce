"""Large draws against the same draws on one thread, and what their threads cost the system.

A size counts the numbers in the result. To see a loss since a release, add ``--against COMMIT``.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks.harness.rows import Call, Counted, Row, Setup, Speed, on_one_thread
from torchsamp import copulas, distributions, matrices, processes

SIZES = [100_000, 1_000_000, 2_000_000, 4_000_000, 20_000_000]
GAIN_FROM, GAIN, LOSS = 4_000_000, 1.4, 1.05
SWITCH_TARGETS = {("t copula", 20_000_000): 300}

Sampler = Callable[[int, Tensor], Call]  # from a size and a tensor 1 of the dtype and device


def correlation(dim: int, one: Tensor) -> Tensor:
    index = torch.arange(dim, device=one.device)
    return (0.6 * one) ** (index - index[:, None]).abs()


def law(build: Callable[[Tensor], Any]) -> Sampler:
    def sampler(size: int, one: Tensor) -> Call:
        built = build(one)
        return partial(built.sample, (size // built.event_shape.numel(),))

    return sampler


def function(draw: Callable[..., Tensor], dim: int, each: int) -> Sampler:
    return lambda size, one: partial(draw, dim, (size // each,), dtype=one.dtype, device=one.device)


def batched_gamma(size: int, one: Tensor) -> Call:
    return distributions.Gamma(one.new_empty(size).uniform_(0.5, 4)).sample


def brownian(size: int, one: Tensor) -> Call:
    times = torch.linspace(0, 1, 1000).to(one)
    return partial(processes.brownian_motion, times, sample_shape=(size // 1000,))


def normal(dim: int) -> Sampler:
    return law(lambda one: distributions.MultivariateNormal(one.expand(dim), correlation(dim, one)))


SAMPLERS: dict[str, Sampler] = {
    "Gaussian copula": law(lambda one: copulas.GaussianCopula(correlation(10, one))),
    "t copula": law(lambda one: copulas.StudentTCopula(4.5, correlation(10, one))),
    "Clayton copula": law(lambda one: copulas.ClaytonCopula(2 * one, 10)),
    "Gumbel copula": law(lambda one: copulas.GumbelCopula(2 * one, 10)),
    "Frank copula": law(lambda one: copulas.FrankCopula(2 * one, 10)),
    "Gamma": law(lambda one: distributions.Gamma(2.5 * one, 2.0)),
    "Gamma, a concentration each": batched_gamma,
    "Beta": law(lambda one: distributions.Beta(0.5 * one, 3.0)),
    "Student t": law(lambda one: distributions.StudentT(4.5 * one)),
    "Dirichlet": law(lambda one: distributions.Dirichlet(torch.linspace(0.5, 4, 16).to(one))),
    "Multivariate normal": normal(64),
    "Multivariate t": law(
        lambda one: distributions.MultivariateStudentT(4.5, one.expand(64), correlation(64, one))
    ),
    "Uniform sphere": function(distributions.uniform_sphere, 64, 64),
    "von Mises-Fisher": law(lambda one: distributions.VonMisesFisher(one.expand(64) / 8, 50.0)),
    "Orthogonal 3 x 3": function(matrices.orthogonal, 3, 9),
    "Orthogonal 32 x 32": function(matrices.orthogonal, 32, 1024),
    "Wishart 3 x 3": law(lambda one: matrices.Wishart(10.0, correlation(3, one))),
    "Wishart 16 x 16": law(lambda one: matrices.Wishart(36.0, correlation(16, one))),
    "Brownian motion": brownian,
}


def ours(name: str, size: int) -> Setup:
    return lambda dtype, device: SAMPLERS[name](size, torch.ones((), dtype=dtype, device=device))


def against_one_thread(name: str, size: int) -> Speed:
    row = partial(Speed, f"{name}: {size:,} numbers", ours(name, size))
    peers = {"one thread": on_one_thread(ours(name, size))}
    return row(peers, at_least=GAIN) if size >= GAIN_FROM else row(peers, at_most=LOSS)


TITLE = "Threads"
ROWS: list[Row] = [
    *(against_one_thread(name, size) for name in SAMPLERS for size in SIZES),
    *(
        Counted(
            f"{name}: {size:,} numbers, counted", ours(name, size), SWITCH_TARGETS.get((name, size))
        )
        for name in SAMPLERS
        for size in SIZES
        if size >= GAIN_FROM
    ),
]
