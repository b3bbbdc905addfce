"""The contract for everything that draws."""

import inspect
import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchsamp as ts
from tests.contract.cases import all_cases
from tests.helpers.laws import assert_same_law

CASES = all_cases()
every_case = pytest.mark.parametrize("case", CASES, ids=str)
with_parameters = pytest.mark.parametrize("case", [c for c in CASES if c.parameters], ids=str)


def seeded(device="cpu"):
    return torch.Generator(device).manual_seed(7)


def draws_something(value):
    members = [m for _, m in inspect.getmembers(value, inspect.isfunction)] + [value]
    return any(
        "generator" in inspect.signature(member).parameters
        for member in members
        if inspect.isfunction(member) and not member.__name__.startswith("_")
    )


def is_loss(value):
    """Losses return no draws, so tests/nn and tests/distributed check their contract."""
    is_module = isinstance(value, type) and issubclass(value, torch.nn.Module)
    return is_module and not issubclass(value, ts.nn.CandidateSampler)


def test_every_public_sampler_has_a_row():
    packages = [getattr(ts, name) for name in ts.__all__]
    public = [getattr(package, name) for package in packages for name in package.__all__]
    samplers = {
        value
        for value in public
        if callable(value) and draws_something(value) and not inspect.isabstract(value)
        if not is_loss(value)
    }
    assert samplers - {case.sampler for case in CASES} == {ts.copulas.Copula}  # only a base


@every_case
@pytest.mark.parametrize("shape", [(), (1,), (0,), (3, 1), (2, 0)], ids=str)
def test_shapes(case, shape, device):
    draws = case.draw(case.tensors(device=device), shape, device=device)
    assert draws.shape == shape + case.batch_shape + case.event_shape
    assert draws.isfinite().all()


@every_case
def test_randomness(case, device):
    parameters, state = case.tensors(device=device), torch.get_rng_state()

    def draw(generator=None):
        return case.draw(parameters, (50,), generator, device=device)

    generator = seeded(device)
    first = draw(generator)
    assert torch.equal(state, torch.get_rng_state())
    assert not torch.equal(first, draw(generator))
    assert torch.equal(first, draw(seeded(device)))
    repeats = [(torch.manual_seed(3), draw())[1] for _ in range(2)]
    assert torch.equal(*repeats)


@every_case
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_dtype_and_device_follow_the_inputs(case, dtype, device):
    draws = case.draw(case.tensors(dtype, device), (5,), dtype=dtype, device=device)
    assert (draws.dtype, draws.device.type) == (case.dtype or dtype, device.type)
    assert not draws.isnan().any()


def is_batched(case):
    """The rest take a step or a call for each draw, which is too slow on the simulated device."""
    one_by_one = ("mcmc", "processes._mixture", "montecarlo._int", "montecarlo._imp")
    return not case.sampler.__module__.removeprefix("torchsamp.").startswith(one_by_one)


@pytest.mark.parametrize("case", [*filter(is_batched, CASES)], ids=str)
def test_an_accelerator_draws_the_cpus_law(case, simulated):
    ours, expected = (
        case.draw(case.tensors(device=device), (3000,), device=device).cpu().reshape(3000, -1)
        for device in (simulated, "cpu")
    )
    for summary in lambda x: x[:, 0], lambda x: x[:, -1], lambda x: x[:, 0] * x[:, -1]:
        # Rounded, so that atoms coincide.
        assert_same_law(
            *(summary(each).real.double().round(decimals=4) for each in (ours, expected))
        )


@with_parameters
def test_lists_and_arrays_are_parameters(case):
    arrays = {name: np.array(value, dtype=np.float64) for name, value in case.parameters.items()}
    for given, dtype in [(case.parameters, torch.float32), (arrays, torch.float64)]:
        assert_close(*(case.draw(each, (3,), seeded()) for each in (given, case.tensors(dtype))))


@every_case
def test_autocast_changes_nothing(case):
    expected = case.draw(case.tensors(), (5,), seeded())
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(case.draw(case.tensors(), (5,), seeded()), expected, rtol=0, atol=0)


@every_case
def test_nothing_is_made_on_the_default_device(case):
    parameters, generator = case.tensors(), seeded()
    with torch.device("meta"):
        draws = case.draw(parameters, (5,), generator, device="cpu")
    assert_close(draws, case.draw(parameters, (5,), seeded()), rtol=0, atol=0)


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.usefixtures("deterministic")
def test_deterministic_mode_on_the_vectorised_gamma_route():
    assert (ts.distributions.Gamma([0.2, 1.5]).sample((10_000,)) > 0).all()


@every_case
@pytest.mark.usefixtures("deterministic")
def test_deterministic_mode(case):
    """It forbids some operations, and fills ``empty`` tensors so that an unwritten entry shows."""
    draws = case.draw(case.tensors(), (5,), seeded())
    torch.use_deterministic_algorithms(False)
    assert_close(draws, case.draw(case.tensors(), (5,), seeded()), rtol=0, atol=0)


@with_parameters
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_nan_and_infinite_parameters_are_named(case, bad):
    for name in case.parameters:
        if bad == math.inf and name in case.may_be_infinite:
            continue
        parameters = case.tensors()
        parameters[name].view(-1)[-1] = bad
        with pytest.raises(ValueError, match=name):
            case.draw(parameters, (2,))


@every_case
@pytest.mark.parametrize("shape", [(-1,), (2.5,)], ids=str)
def test_bad_sample_shape(case, shape):
    with pytest.raises((ValueError, TypeError), match="sample_shape"):
        case.draw(case.tensors(), shape)
