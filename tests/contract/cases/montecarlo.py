import math
from types import SimpleNamespace

import torch
from torch.distributions import Laplace

from tests.contract.cases import Case
from torchsamp import montecarlo as mc
from torchsamp._core.arguments.checks import check_finite, check_shape
from torchsamp._core.arguments.parameters import as_parameters


def proposal(dtype, device):
    loc = torch.tensor([0.0, 0.1], dtype=dtype, device=device)
    return Laplace(loc, torch.ones_like(loc))


def log_prob(x):
    return -x.square().sum(-1) / 2


def repeated(estimator):
    """Independent runs of an estimator, as a batch of draws."""

    def build(sample_shape, **options):
        shape = check_shape(sample_shape)
        runs = torch.stack([estimator(**options) for _ in range(max(1, shape.numel()))])
        return runs[: shape.numel()].reshape(shape + runs.shape[1:])

    return build


def inversion(function, kind):
    return lambda **options: mc.inverse_transform(function, kind=kind, low=0, high=1, **options)


def sequential(**options):
    conditionals = [lambda x: x + 0.5, lambda u, x: u * x]
    return mc.sequential_inversion(conditionals, kind=["density", "icdf"], low=0, high=1, **options)


def rejection(dtype=None, device=None, **options):
    return mc.rejection_sample(log_prob, proposal(dtype, device), 3.0, **options).draws


def expectation(method):
    def run(dtype=None, device=None, **options):
        return mc.expectation(torch.cos, proposal(dtype, device), 32, method=method, **options)[0]

    return repeated(run)


def importance(dtype=None, device=None, **options):
    return mc.importance_sample(log_prob, proposal(dtype, device), 3, **options).draws


def weighted_sample(log_weights):
    (log_weights,), placement = as_parameters(log_weights=log_weights)
    check_finite("log_weights", log_weights)  # the table has no way to say that -inf is allowed
    draws = torch.arange(90, dtype=placement.dtype, device=placement.device)
    weighted = mc.WeightedSample(draws, log_weights.repeat(30))

    def sample(sample_shape, generator):
        shape = check_shape(sample_shape)
        return weighted.resample(shape.numel(), generator=generator).view(shape)

    return SimpleNamespace(sample=sample)


def resample(method):
    def build(dtype=None, device=None, **options):
        logs = [[0.0, -1.0, 0.5], [2.0, 1.0, -math.inf]]
        log_weights = torch.tensor(logs, dtype=dtype, device=device)
        return mc.resample(log_weights, 4, method=method, **options)

    return build


CASES = [
    *(
        Case(mc.inverse_transform, build=inversion(torch.square, kind), label=kind)
        for kind in ["icdf", "cdf", "density"]
    ),
    Case(mc.sequential_inversion, event_shape=(2,), build=sequential),
    Case(mc.rejection_sample, event_shape=(2,), build=rejection),
    *(
        Case(mc.expectation, event_shape=(2,), build=expectation(method), label=method)
        for method in ["independent", "antithetic", "sobol"]
    ),
    Case(
        mc.integrate,
        {"low": [0.0, -1.0], "high": 2.0},
        event_shape=(2,),
        build=repeated(lambda **options: mc.integrate(torch.cos, num_draws=8, **options).value),
    ),
    Case(mc.importance_sample, event_shape=(3, 2), build=repeated(importance)),
    Case(mc.WeightedSample, {"log_weights": [0.0, -1.0, 0.5]}, build=weighted_sample),
    *(
        Case(mc.resample, {}, (2,), (4,), resample(method), dtype=torch.int64, label=method)
        for method in ["multinomial", "stratified", "systematic"]
    ),
]
