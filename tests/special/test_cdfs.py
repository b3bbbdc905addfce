import functools
import math

import pytest
import scipy.special
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.special import oracles
from torchsamp import special

double = functools.partial(torch.tensor, dtype=torch.float64)

RTOL = {torch.float32: 1e-6, torch.float64: 1e-9}
PROBABILITIES = [1e-12, 3e-6, 0.02, 0.3, 0.55, 0.9, 1 - 1e-5]
SHAPES = [1e-10, 9e-4, 1e-3, 0.1, 1.0, 4.5, 49.0, 51.0, 2e3, 1e6]
FAMILIES = {
    "gamma": (special.gammainc, special.gammaincinv, oracles.gamma_cdf),
    "beta": (special.betainc, special.betaincinv, oracles.beta_cdf),
    "t": (special.student_t_cdf, special.student_t_icdf, oracles.student_t_cdf),
}
LAWS = [
    *[("gamma", (a,)) for a in SHAPES],
    *[("t", (df,)) for df in [*SHAPES, 1e12, math.inf]],
    *[("beta", (a, b)) for a in (1e-3, 0.5, 60.0, 1e6) for b in (1e-10, 1e-3, 2.0, 70.0, 1e6)],
]
each_family = pytest.mark.parametrize("family", FAMILIES)


def shapes_of(family, a, b):
    return (a, b) if family == "beta" else (a,)


@pytest.mark.parametrize(("family", "shapes"), LAWS, ids=str)
@pytest.mark.real_device
def test_cdf_and_inverse_match_mpmath(family, shapes, dtype, device):
    cdf, icdf, oracle = FAMILIES[family]
    info, rtol = torch.finfo(dtype), RTOL[dtype]
    p = torch.tensor(PROBABILITIES, dtype=dtype, device=device)
    x = icdf(*shapes, p)
    top = 1 if family == "beta" else math.inf
    for level, point, value in zip(p.tolist(), x.tolist(), cdf(*shapes, x).tolist(), strict=True):
        if math.isinf(point):
            edge = oracle(*shapes, math.copysign(info.max, point))
            assert edge > level if point < 0 else edge < level
            continue
        # The true quantile lies within the tolerance of the one returned.
        margin = max(abs(point) * rtol, info.tiny)
        if family == "t" or point > margin:
            assert oracle(*shapes, point - margin) <= level
        assert oracle(*shapes, min(point + margin, top)) >= level
        assert value == pytest.approx(float(oracle(*shapes, point)), rel=rtol, abs=0)


@pytest.mark.parametrize(
    ("family", "arguments"),
    [
        ("gamma", (1e-3, 1e-5)),
        ("gamma", (1.0, 2.0)),
        ("gamma", (3.0, 40.0)),
        ("gamma", (1e4, 9.5e3)),
        ("beta", (2.0, 3.0, 0.4)),
        ("beta", (1e-3, 1e3, 1e-4)),
        ("beta", (50.0, 500.0, 0.1)),
        ("t", (3.0, -1e4)),
        ("t", (0.1, 2.0)),
        ("t", (300.0, 7.0)),
    ],
    ids=str,
)
def test_gradients_match_mpmath(family, arguments):
    cdf, icdf, oracle = FAMILIES[family]
    expected = [float(oracles.partial(oracle, arguments, i)) for i in range(len(arguments))]
    tensors = [double(value, requires_grad=True) for value in arguments]
    p = cdf(*tensors)
    assert_close(torch.stack(torch.autograd.grad(p, tensors)), double(expected), rtol=1e-8, atol=0)
    if p < 1 - 1e-6:  # or rounding p moves the quantile
        tensors[-1] = p.detach().requires_grad_()
        implicit = double([*(-each for each in expected[:-1]), 1]) / expected[-1]
        found = torch.autograd.grad(icdf(*tensors), tensors)
        assert_close(torch.stack(found), implicit, rtol=1e-8, atol=0)


@each_family
def test_second_derivatives(family):
    shapes = shapes_of(family, 0.7, 6.0)
    arguments = [double(value, requires_grad=True) for value in (*shapes, [0.5, 0.2])]
    for function in FAMILIES[family][:2]:
        assert torch.autograd.gradgradcheck(function, arguments, eps=1e-4, fast_mode=True)


@pytest.mark.parametrize("shape", [1e-3, 0.3, 4.5, 1e6])
@each_family
def test_tables_agree_with_direct_evaluation(family, shape, dtype):
    cdf, icdf, _ = FAMILIES[family]
    shapes = shapes_of(family, shape, 2 * shape)
    p = torch.linspace(-45, 45, 1 << 14, dtype=dtype).sigmoid()
    p[0] = 0
    some = slice(None, None, 7)
    close = functools.partial(assert_close, rtol=RTOL[dtype], atol=torch.finfo(dtype).tiny)
    x = icdf(*shapes, p)
    close(x[some], icdf(*shapes, p[some]))
    close(cdf(*shapes, x)[some], cdf(*shapes, x[some]))


@pytest.mark.parametrize("transposed", [False, True])
def test_large_batches_keep_each_shape_with_its_points(transposed):
    a = double([0.5, 3.0, 80.0])
    p = torch.rand(70_001, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    if transposed:
        a, p = a[:, None], p.T
    expected = double(scipy.special.gammaincinv(a.numpy(), p.numpy()))
    assert_close(special.gammaincinv(a, p), expected, rtol=1e-9, atol=0)


def test_gradients_of_large_inputs_match_those_of_their_pieces():
    a = double([2.0, 7.0], requires_grad=True)
    x = torch.linspace(0.1, 9, 140_000, dtype=torch.float64).view(-1, 2).requires_grad_()

    def derivatives(pieces):
        total = sum(special.gammainc(a, piece).square().sum() for piece in x.chunk(pieces))
        first = torch.autograd.grad(total, (a, x), retain_graph=True)
        (slope,) = torch.autograd.grad(total, x, create_graph=True)
        return *first, *torch.autograd.grad(slope.sum(), x)

    assert_close(derivatives(1), derivatives(2), rtol=1e-9, atol=1e-12)


def test_gradient_of_a_shared_df_matches_that_of_its_copies(dtype):
    x = torch.linspace(-30, 2, 1 << 14, dtype=dtype)
    shared = torch.tensor(4.5, dtype=dtype, requires_grad=True)
    copies = torch.full_like(x, 4.5, requires_grad=True)
    for df in (shared, copies):
        special.student_t_cdf(df, x).log().sum().backward()
    assert_close(shared.grad, copies.grad.sum(), rtol=10 * RTOL[dtype], atol=0)


def test_far_tails():
    close = functools.partial(assert_close, rtol=1e-9, atol=0)
    close(special.student_t_cdf(1, double(-1e300)), double(1e-300 / math.pi))
    close(special.student_t_icdf(1, double(1e-300)), double(-1e300 / math.pi))
    close(special.student_t_cdf(math.inf, double(-37.0)), double(float(oracles.mp.ncdf(-37))))
    close(special.gammaincinv(1, double([1e-300, 1 - 2**-53])), double([1e-300, 53 * math.log(2)]))
    close(special.betaincinv(3, 1, double(1e-300)), double(1e-100))
    assert special.student_t_cdf(3, -1e4).item() == pytest.approx(1.10266e-12, rel=1e-5, abs=0)


def test_normal_cdf_keeps_its_tail(dtype):
    x = torch.linspace(-37 if dtype == torch.float64 else -9, 6, 60, dtype=dtype)
    expected = torch.tensor([float(oracles.mp.ncdf(value)) for value in x.tolist()], dtype=dtype)
    rtol = 1e-12 if dtype == torch.float64 else 1e-5
    assert_close(special.normal_cdf(x), expected, rtol=rtol, atol=0)
    assert torch.autograd.gradcheck(special.normal_cdf, double([-3.0, 0.0], requires_grad=True))


@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize(
    ("family", "ends"), [("gamma", [0, math.inf]), ("beta", [0, 1]), ("t", [-math.inf, math.inf])]
)
def test_ends(family, ends, tracked, dtype):
    cdf, icdf, _ = FAMILIES[family]
    tensor = functools.partial(torch.tensor, dtype=dtype, requires_grad=tracked)
    for function, points, expected in ((cdf, ends, [0, 1]), (icdf, [0, 1], ends)):
        shapes = shapes_of(family, [[1e-3], [1.0], [1e6]], 2.0)
        arguments = [tensor(value) for value in (*shapes, points)]
        result = function(*arguments)
        assert result.tolist() == [expected] * 3
        if tracked:
            assert not any(grad.any() for grad in torch.autograd.grad(result.sum(), arguments))


@pytest.mark.parametrize(("df", "density"), [(1, 1 / math.pi), (math.inf, (2 * math.pi) ** -0.5)])
def test_student_t_is_smooth_at_its_centre(df, density):
    for function, point, value, slope in (
        (special.student_t_cdf, 0.0, 0.5, density),
        (special.student_t_icdf, 0.5, 0.0, 1 / density),
    ):
        arguments = [double(df, requires_grad=True), double(point, requires_grad=True)]
        result = function(*arguments)
        assert result == function(df, point) == value
        assert torch.autograd.grad(result, arguments) == pytest.approx((0, slope))


@each_family
def test_extreme_arguments_give_ordered_values_and_no_nan(family, dtype):
    cdf, icdf, _ = FAMILIES[family]
    info = torch.finfo(dtype)
    grid = torch.tensor([1e-30, 1e-8, 1e-3, 1, 1e3, 1e12, 1e30], dtype=dtype)
    p = [info.tiny * info.eps, info.tiny, 1e-12, 0.2, 0.5, 0.9, 1 - info.eps]
    x = {"beta": p, "gamma": [*p, 1e3, 1e30, info.max], "t": [-info.max, -1e9, -1, *p, info.max]}
    for function, points in ((cdf, x[family]), (icdf, p)):
        arguments = [
            *shapes_of(family, grid[:, None, None], grid[:, None]),
            grid.new_tensor(points),
        ]
        arguments = [tensor.clone().requires_grad_() for tensor in arguments]
        result = function(*arguments)
        assert (result[..., 1:] >= result[..., :-1] - 1e-12).all()
        assert not any(grad.isnan().any() for grad in torch.autograd.grad(result.sum(), arguments))


log_uniform = st.floats(-1, 6).map(lambda exponent: 10**exponent)


@given(log_uniform, log_uniform, st.floats(1e-12, 0.5))
def test_inverses_undo_cdfs(a, b, p):
    for family, (cdf, icdf, _) in FAMILIES.items():
        shapes = shapes_of(family, min(a, b), max(a, b))
        assert_close(cdf(*shapes, icdf(*shapes, double(p))), double(p), rtol=1e-9, atol=0)


@given(log_uniform, log_uniform, st.integers(0, 1024))
def test_betainc_reflects(a, b, numerator):
    x = double(numerator / 1024)
    assert_close(
        special.betainc(a, b, x) + special.betainc(b, a, 1 - x), double(1), rtol=0, atol=1e-12
    )
