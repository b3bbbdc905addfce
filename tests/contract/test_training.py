"""An object that was built once on parameters follows them, however they are moved."""

import inspect

import pytest
import torch
from torch import nn
from torch.distributions import Distribution
from torch.testing import assert_close

from tests.contract.cases import all_cases

# A builder that computes with its arguments first gives the object no parameter to follow.
COMPUTED = {"Mixture": {"rate"}, "JointDistribution": {"scale"}, "DirichletProcess": {"data"}}
BUILT = [
    case
    for case in all_cases()
    if case.parameters
    and isinstance(case.sampler, type)
    and not issubclass(case.sampler, nn.Module)
]
pytestmark = pytest.mark.parametrize("case", BUILT, ids=str)


def seeded():
    return torch.Generator().manual_seed(7)


def moved(name, value):
    """Another valid value."""
    if name in ("total_count", "loc") and value.dim():
        return value.flip(-1)
    if name in ("correlation", "transition_matrix"):
        return (value + torch.eye(value.shape[-1])) / 2
    return 1.25 * value


def observe(case, built, names):
    """What it reports under its arguments' names, and then what it draws."""
    reported = [getattr(built, name, None) for name in names]
    reported = [each.detach() for each in reported if isinstance(each, torch.Tensor)]
    return reported, case.extract(built.sample((3,), generator=seeded()))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("first", ["report", "draw"])
def test_it_follows_an_update_that_torch_does_not_count(case, dtype, first):
    names = list(inspect.signature(case.sampler).parameters)
    parameters = {name: nn.Parameter(value) for name, value in case.tensors(dtype).items()}
    built = case.make(parameters)
    observe(case, built, names)
    for name in parameters.keys() - COMPUTED.get(case.sampler.__name__, set()):
        parameters[name].data.copy_(moved(name, parameters[name].data))
    if first == "draw":
        built.sample((), generator=seeded())
    expected = observe(case, case.make(parameters), names)
    assert_close(observe(case, built, names), expected, rtol=0, atol=0)


def gradients(case, built, leaves):
    with torch.no_grad():
        draws = built.sample((3,), generator=seeded())
    total = case.extract(draws).double().sum()
    if getattr(built, "has_rsample", False):
        total = case.extract(built.rsample((3,), generator=seeded())).sum()
    if isinstance(built, Distribution):
        total = total + built.log_prob(draws).sum()
    return total, total.requires_grad and torch.autograd.grad(total, leaves, materialize_grads=True)


def test_gradients_after_an_update_are_those_of_a_new_object(case):
    parameters = {name: nn.Parameter(value) for name, value in case.tensors().items()}
    fixed = COMPUTED.get(case.sampler.__name__, set())
    leaves = [each for name, each in parameters.items() if name not in fixed]
    parameters |= {name: parameters[name].detach() for name in fixed & parameters.keys()}

    def make():
        built = case.make(parameters)
        return built.expand((2, *built.batch_shape)) if hasattr(built, "expand") else built

    built = make()
    gradients(case, built, leaves)
    with torch.no_grad():
        for name in parameters.keys() - fixed:
            parameters[name].copy_(moved(name, parameters[name]))
    assert_close(gradients(case, built, leaves), gradients(case, make(), leaves))


@pytest.mark.parametrize("start", ["frozen", "no_grad"])
def test_a_parameter_trains_however_the_object_was_built(case, start):
    fixed = COMPUTED.get(case.sampler.__name__, set())
    parameters = {name: nn.Parameter(value, False) for name, value in case.tensors().items()}
    leaves = [each for name, each in parameters.items() if name not in fixed]
    for each in leaves:
        each.requires_grad_(start == "no_grad")
    with torch.set_grad_enabled(start == "frozen"):
        built = case.make(parameters)
    for each in leaves:
        each.requires_grad_()
    assert_close(gradients(case, built, leaves), gradients(case, case.make(parameters), leaves))


def test_it_follows_a_buffer_that_is_loaded(case):
    names, buffers = list(inspect.signature(case.sampler).parameters), case.tensors()
    built = case.make(buffers)
    for name in buffers.keys() - COMPUTED.get(case.sampler.__name__, set()):
        buffers[name].copy_(moved(name, buffers[name]))
    assert_close(observe(case, built, names), observe(case, case.make(buffers), names))
