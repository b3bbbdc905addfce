import inspect
import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchsamp import special


@pytest.fixture(params=special.__all__)
def function(request):
    return getattr(special, request.param)


def names(function):
    return list(inspect.signature(function).parameters)


def call(function, point, shape=2.5):
    return function(*[shape] * (len(names(function)) - 1), point)


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_precision_is_cast_last(function, half):
    point = torch.tensor([0.01, 0.3, 0.9], dtype=half)
    assert_close(call(function, point), call(function, point.float()).to(half), rtol=0, atol=0)


@pytest.mark.parametrize("count", [3, 1 << 17])
def test_default_device_and_autocast_change_nothing(function, count):
    point = torch.linspace(0.1, 0.9, count)
    for shape, context in ((2.25, torch.device("meta")), (2.75, torch.autocast("cpu"))):
        with context:
            found = call(function, point, shape)
        assert_close(found, call(function, point, shape), rtol=0, atol=0)


def test_empty_inputs(function):
    point = torch.empty(0, 3, requires_grad=True)
    for shape in (2.5, torch.ones(0, 1, requires_grad=True)):
        result = call(function, point, shape)
        assert result.shape == (0, 3)
        result.sum().backward()


def test_containers_and_dtypes(function):
    expected = call(function, torch.tensor([0.25, 1.0]), 2.0)
    assert_close(call(function, [0.25, 1], torch.tensor(2)), expected)
    assert_close(call(function, np.array([0.25, 1]), 2), expected.double(), rtol=1e-6, atol=0)
    assert_close(call(function, torch.tensor(1), 2), expected[1])


def test_inputs_are_left_alone(function):
    point = torch.linspace(0.1, 0.9, 1 << 14, dtype=torch.float64)
    before = point.clone()
    call(function, point)
    assert torch.equal(point, before)


def test_torch_func_grad(function):
    point = torch.tensor(0.3, requires_grad=True)
    call(function, point).backward()
    assert_close(torch.func.grad(lambda x: call(function, x))(point.detach()), point.grad)


def test_nan_and_text_are_named(function):
    for name in names(function):
        arguments = dict.fromkeys(names(function), 0.5)
        with pytest.raises(ValueError, match=f"^{name} must be .*got nan"):
            function(**arguments | {name: [0.5, math.nan]})
        with pytest.raises(TypeError, match=f"^{name} must be real"):
            function(**arguments | {name: "1"})


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("betainc", (1, 0, 0.5), "b must be positive.*got 0.0"),
        ("betainc", (1, 1, 1.5), "x must be from 0 to 1, got 1.5"),
        ("betaincinv", (math.inf, 1, 0.5), "a must be positive.*got inf"),
        ("gammainc", (1, -2), "x must be from 0 to inf, got -2.0"),
        ("gammaincinv", (1, -0.5), "p must be from 0 to 1, got -0.5"),
        ("student_t_cdf", (-1, 0), "df must be positive.*got -1.0"),
        ("student_t_icdf", ([1, 2], [0.1, 0.2, 0.3]), r"broadcast, got df \(2,\), p \(3,\)"),
        ("log_bessel_i", (-1, 1), "order must be above -1.*got -1.0"),
        ("log_bessel_i", (1, -1), "x must be from 0 to inf, got -1.0"),
    ],
)
def test_arguments_outside_the_domain(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(special, name)(*arguments)
