"""Kernels draw through the runner: chains are the batch, and kept draws fill ``sample_shape``."""

from functools import partial
from types import SimpleNamespace

import torch

from tests.contract.cases import Case
from torchsamp import mcmc
from torchsamp._core.arguments.checks import check_shape
from torchsamp.distributions import MultivariateNormal

START = {"initial": [[0.5, -1.0], [2.0, 0.25], [-0.75, 1.5]]}


def log_prob(x):
    return -(x @ x.new_tensor([[1.0, 0.5], [0.0, 2.0]])).square().sum(-1) / 2


def near(x):
    return torch.distributions.Normal(x / 2, torch.ones_like(x))


def run(kernel, initial, sample_shape=(), *, generator=None):
    shape, by_name = check_shape(sample_shape), isinstance(kernel, mcmc.Gibbs)
    start = {"x": initial, "y": initial} if by_name else initial
    draws = mcmc.sample(kernel, start, shape.numel(), warmup=12, generator=generator).draws
    draws = draws["y"] if by_name else draws
    return draws.transpose(0, 1).reshape(*shape, 3, 2)


def row(kernel):
    def build(initial):
        return SimpleNamespace(sample=partial(run, kernel, initial))

    return Case(type(kernel), START, (3,), (2,), build=build)


def particles(loc, sample_shape=(), *, generator=None):
    shape, prior = check_shape(sample_shape), MultivariateNormal(loc, [[1.0, 0.0], [0.0, 1.0]])
    count = max(shape.numel(), 8)
    result = mcmc.smc(prior, lambda x: x[:, 0] / 4, count, kernel=mcmc.MALA, generator=generator)
    return result.draws[: shape.numel()].reshape(*shape, 2)


BLOCKS = {"x": lambda p: near(p["y"]), "y": mcmc.RandomWalk(lambda p: log_prob(p["y"] - p["x"]))}
CASES = [
    Case(mcmc.smc, {"loc": [0.5, -1.0]}, (), (2,), build=particles),
    Case(mcmc.sample, START, (3,), (2,), build=partial(run, mcmc.RandomWalk(log_prob))),
    row(mcmc.RandomWalk(log_prob)),
    row(mcmc.MALA(log_prob)),
    row(mcmc.HMC(log_prob, max_leapfrogs=2)),
    row(mcmc.MetropolisHastings(log_prob, near)),
    row(mcmc.Gibbs(BLOCKS, scan="random")),
]
