import math
import random

import mpmath
import pytest
import torch
from scipy import stats
from torch import distributions as td
from torch.testing import assert_close

from tests.helpers.laws import assert_cdf, assert_mean
from torchsamp import copulas, mcmc
from torchsamp import distributions as d
from torchsamp.distributions import Truncated

INF = math.inf
STANDARD = td.Normal(0.0, 1.0)
FAMILIES = {
    "normal": td.Normal,
    "lognormal": td.LogNormal,
    "gamma": d.Gamma,
    "beta": td.Beta,
    "t": d.StudentT,
}
# Every number here is exact in float32.
INTERVALS = [
    ("normal", (1, 2), -1, 4),
    ("normal", (0, 1), 30, INF),
    ("normal", (0, 1), -31, -30),
    ("normal", (0, 1), -INF, -200),
    ("normal", (0, 1), 30, 30 + 2**-16),
    ("normal", (1, 1), -(2**-70), 2**-69),
    ("lognormal", (0, 0.5), -1, 2),
    ("lognormal", (0, 0.5), 2**22, INF),
    ("lognormal", (0, 0.5), 0, 2**-22),
    ("lognormal", (0, 0.5), 1, 1 + 2**-18),
    ("gamma", (0.5, 2), 0, 1),
    ("gamma", (2.5, 2), 1500, INF),
    ("gamma", (100, 1), 2**-20, 2**-19),
    ("gamma", (2.5, 2), 1, 1 + 2**-18),
    ("beta", (2, 0.5), 0.25, 0.875),
    ("beta", (1000, 1000), 2**-7, 2**-6),
    ("beta", (2, 50), 1 - 2**-8, 1),
    ("beta", (2, 3), 0.5, 0.5 + 2**-19),
    ("t", (4, 1, 2), 1, INF),
    ("t", (40, 0, 1), -INF, -(2**30)),
    ("t", (0.5, 0, 1), 2**40, 2**41),
    ("t", (4, 0, 1), -(2**-60), 2**-60),
]


def exact(family, parameters):
    """The density, and the lower and upper tails, in mpmath."""
    m, (a, b, *rest) = mpmath, map(mpmath.mpf, parameters)
    if family == "normal":
        return lambda x: m.npdf(x, a, b), lambda x: m.ncdf(x, a, b), lambda x: m.ncdf(-x, -a, b)
    if family == "lognormal":
        density, lower, upper = exact("normal", parameters)
        return (
            lambda x: density(m.log(x)) / x,
            lambda x: lower(m.log(x)) if x > 0 else 0,
            lambda x: upper(m.log(x)) if x > 0 else 1,
        )
    if family == "gamma":
        return (
            lambda x: b**a * x ** (a - 1) * m.exp(-b * x) / m.gamma(a),
            lambda x: m.gammainc(a, 0, b * x, regularized=True),
            lambda x: m.gammainc(a, b * x, regularized=True) if x < INF else 0,
        )
    if family == "beta":
        return (
            lambda x: x ** (a - 1) * (1 - x) ** (b - 1) / m.beta(a, b),
            lambda x: m.betainc(a, b, 0, x, regularized=True),
            lambda x: m.betainc(b, a, 0, 1 - x, regularized=True),
        )
    (scale,) = rest

    def share(x):
        return a / (a + ((x - b) / scale) ** 2)

    def lower(x):
        tail = m.betainc(a / 2, 0.5, 0, share(x), regularized=True) / 2
        return tail if x < b else 1 - tail

    return (
        lambda x: share(x) ** ((a + 1) / 2) / (m.sqrt(a) * m.beta(a / 2, 0.5) * scale),
        lower,
        lambda x: lower(2 * b - x),
    )


def oracle(family, parameters, low, high):
    """The truncated law's log density and CDF."""
    density, lower, upper = exact(family, parameters)
    low, high = mpmath.mpf(low), mpmath.mpf(high)
    tail = upper if upper(low) < 0.5 else lower
    start = tail(low)
    mass = tail(high) - start
    return (
        lambda x: float(mpmath.log(density(mpmath.mpf(x)) / abs(mass))),
        lambda x: float((tail(min(max(mpmath.mpf(x), low), high)) - start) / mass),
    )


def build(family, parameters, low, high, dtype=torch.float32, device="cpu"):
    *parameters, low, high = (
        torch.tensor(each, dtype=dtype, device=device) for each in (*parameters, low, high)
    )
    return Truncated(FAMILIES[family](*parameters), low, high)


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(70):
        yield


def assert_exact(row, dtype):
    law, (log_density, cdf) = build(*row, dtype), oracle(*row)
    tolerance = 1e-6 if dtype == torch.float32 else 1e-8
    levels = torch.tensor([0.01, 0.3, 0.9, 0.999], dtype=dtype)
    points = law.icdf(levels)
    for level, x, ours, log_prob in zip(
        levels.tolist(), points, law.cdf(points).tolist(), law.log_prob(points), strict=True
    ):
        step = 4 * torch.finfo(dtype).eps * abs(x.item())
        assert cdf(x.item() - step) - tolerance <= level <= cdf(x.item() + step) + tolerance, row
        assert ours == pytest.approx(cdf(x.item()), abs=tolerance), row
        expected = log_density(x.item())
        assert log_prob.item() == pytest.approx(expected, rel=tolerance, abs=tolerance), row


@pytest.mark.parametrize("row", INTERVALS, ids=str)
def test_against_mpmath(row, dtype):
    assert_exact(row, dtype)


def test_random_intervals_against_mpmath():
    rng = random.Random(0)
    for _ in range(40):
        family = rng.choice(sorted(FAMILIES))
        a, b = (2 ** rng.randint(-1, 5) for _ in range(2))
        parameters = {"t": (a, 1, b), "lognormal": (1, 0.5)}.get(family, (a, b))
        low = rng.random() if family == "beta" else 2 ** rng.uniform(-8, 6)
        low = -low if family in ("normal", "t") and rng.random() < 0.5 else low
        room = (1 - low) * 0.9 if family == "beta" else abs(low)
        assert_exact(
            (family, parameters, low, low + room * 2 ** rng.uniform(-24, 0)), torch.float64
        )


@pytest.mark.parametrize("row", INTERVALS, ids=str)
def test_draws_have_the_law_and_stay_inside(row, device):
    law = build(*row, torch.float64, device)
    assert_cdf(law.cdf(law.sample((5000,))), stats.uniform.cdf)
    narrow = build(*row, device=device)
    draws = narrow.sample((2000,))
    assert ((draws >= narrow.low) & (draws <= narrow.high)).all()
    assert narrow.log_prob(draws).isfinite().all()


def test_a_large_batch_of_differing_bounds_against_scipy():
    low = 8 * torch.randn(300_000, dtype=torch.float64)
    high = (low + torch.rand_like(low).square() * 3 + 1e-3).masked_fill(low > 5, INF)
    draws = Truncated(STANDARD, low, high).sample()
    assert_cdf(stats.truncnorm.cdf(*(x[::50] for x in (draws, low, high))), stats.uniform.cdf)


@pytest.mark.parametrize("row", [row for row in INTERVALS if row[0] == "normal"], ids=str)
def test_normal_moments(row, dtype):
    law, (_, (loc, scale), low, high) = build(*row, dtype), row
    a, b = ((mpmath.mpf(max(min(x, 1e6), -1e6)) - loc) / scale for x in (low, high))
    with mpmath.workdps(120):
        mass = mpmath.ncdf(-a) - mpmath.ncdf(-b) if a > 0 else mpmath.ncdf(b) - mpmath.ncdf(a)
        shift = (mpmath.npdf(a) - mpmath.npdf(b)) / mass
        bend = (a * mpmath.npdf(a) - b * mpmath.npdf(b)) / mass
        entropy = mpmath.log(mpmath.sqrt(2 * mpmath.pi * mpmath.e) * scale * mass) + bend / 2
        expected = loc + scale * shift, scale**2 * (1 + bend - shift**2), entropy
    rel, tiny = 1e-6 if dtype == torch.float32 else 1e-10, torch.finfo(dtype).tiny
    ours = [law.mean.item(), law.variance.item(), law.entropy().item()]
    assert ours == pytest.approx([float(each) for each in expected], rel=rel, abs=tiny)


def test_no_bounds_leave_the_base():
    law, base = Truncated(td.Normal(1.0, 2.0), None, None), td.Normal(1.0, 2.0)
    assert_close(
        (law.mean, law.variance, law.entropy()), (base.mean, base.variance, base.entropy())
    )
    assert_close(law.log_prob(0.5), base.log_prob(torch.tensor(0.5)))
    assert law.icdf([0.0, 1.0]).tolist() == [-INF, INF]


@pytest.mark.parametrize(
    "row",
    [
        ("normal", (1, 2), 0.5, 4),
        ("normal", (0, 1), 30, INF),
        ("normal", (0, 1), 1, 1.0002),
        ("lognormal", (0, 0.5), -1, 2),
        ("gamma", (2.5, 2), 600, INF),
        ("beta", (2, 3), 0.25, 2),
        ("t", (4, 1, 2), 1, 3),
    ],
    ids=str,
)
def test_gradients(row):
    family, parameters, *ends = row
    point = build(*row, torch.float64).icdf(0.4)

    def evaluate(*leaves):
        *parameters, low, high = leaves
        law = Truncated(FAMILIES[family](*parameters), low, high)
        draw = law.rsample(generator=torch.Generator().manual_seed(0))
        moments = [law.mean, law.variance, law.entropy()] if family == "normal" else []
        return torch.stack([draw, law.log_prob(point), law.cdf(point), *moments])

    leaves = [
        torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (*parameters, *ends)
    ]
    assert torch.autograd.gradcheck(evaluate, leaves, eps=1e-7, atol=1e-4)


def test_draws_far_in_a_tail_have_the_gradient_of_the_mean():
    loc = torch.zeros(20_000, requires_grad=True)
    law = Truncated(td.Normal(loc, 1.0), 30.0)
    assert_mean(torch.autograd.grad(law.rsample().sum(), loc)[0], law.variance[0].item())


@pytest.mark.parametrize(
    ("base", "reference", "low", "high"),
    [
        (td.Exponential(2.0), stats.expon(scale=0.5), -1.0, 0.75),
        (td.Cauchy(0.0, 1.0), stats.cauchy(), 100.0, INF),
        (td.Gumbel(0.0, 1.0), stats.gumbel_r(), -INF, 1.0),
        (td.Weibull(1.0, 2.0), stats.weibull_min(2), 0.5, 3.0),
        (td.Uniform(0.0, 4.0), stats.uniform(0, 4), 3.0, 9.0),
        (td.Laplace(0.0, 1.0), stats.laplace(), 1.0, 1.0 + 2**-21),
        (td.Chi2(3.0), stats.chi2(3), 1.0, 2.0),
        (d.Mixture([1.0], [td.Normal(0.0, 2.0)]), stats.norm(0, 2), 1.0, 5.0),
        (Truncated(STANDARD, 0.0), stats.halfnorm(), -1.0, 1.0),
    ],
    ids=lambda each: type(each).__name__,
)
def test_other_bases_against_scipy(base, reference, low, high):
    law = Truncated(base, torch.tensor(low, dtype=torch.float64), high)
    start, mass = reference.cdf(low), reference.cdf(high) - reference.cdf(low)
    draws = law.sample((2000,))
    assert_cdf(draws, lambda x: (reference.cdf(x) - start) / mass)
    expected = torch.tensor(reference.logpdf(draws) - math.log(mass))
    assert_close(law.log_prob(draws), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("is_mixed", [False, True])
def test_a_gumbel_keeps_the_tail_that_torch_s_float32_cdf_cuts_off(validate, is_mixed):
    base, reference = td.Gumbel(0.0, 1.0, validate_args=validate), stats.gumbel_r()
    law = Truncated(d.Mixture([1.0], [base]) if is_mixed else base, 15.0)
    assert law.icdf(0.9).item() == pytest.approx(reference.isf(0.1 * reference.sf(15)), abs=1e-4)
    assert law.log_prob(17.0).item() == pytest.approx(-2, abs=1e-4)


@pytest.mark.parametrize("validate", [True, False])
def test_a_base_that_would_lose_its_digits_says_so(validate):
    for base, low in (td.Exponential(1.0), 50.0), (td.Laplace(0.0, 1.0), [0.0, 30.0]):
        with pytest.raises(ValueError, match="too small for its cdf to resolve"):
            Truncated(base, low, validate_args=validate)
    with pytest.raises(ValueError, match="too small for float64"):
        Truncated(STANDARD, 1e5, validate_args=validate).sample()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((STANDARD, 1.0, 1.0), ValueError, "high must be above low"),
        ((d.Gamma(1.0), -2.0, -1.0), ValueError, "above the start of the base's support"),
        ((d.Beta(1.0, 1.0), 1.0), ValueError, "below the end of the base's support"),
        ((STANDARD, [0.0, 1.0], [2.0, 3.0, 4.0]), ValueError, "must broadcast"),
        ((d.Dirichlet([1.0, 1.0]),), ValueError, "must be scalar"),
        ((td.Poisson(1.0), 1.0), TypeError, "must be continuous"),
        ((d.Mixture([1, 1], [STANDARD, d.Empirical([0.0])]),), TypeError, "must be continuous"),
        ((td.VonMises(0.0, 1.0), 0.0, 1.0), TypeError, "must have cdf, icdf"),
        ((td.Normal,), TypeError, "must be a torch Distribution"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        Truncated(*arguments)


def test_outside_the_bounds():
    with pytest.raises(ValueError, match="within the support"):
        Truncated(STANDARD, high=1.0).log_prob(1.5)
    law = Truncated(d.Gamma(1.0), -1.0, 2.0, validate_args=False)
    assert law.log_prob([-0.5, 3.0, INF]).tolist() == [-INF] * 3
    assert law.log_prob([0.0, 2.0]).isfinite().all()
    assert law.cdf([-INF, 0.0, 2.0, INF]).tolist() == [0, 0, 1, 1]
    with pytest.raises(NotImplementedError, match="only for a Normal base"):
        law.entropy()


def test_half_precision_draws_respect_bounds_that_it_cannot_hold():
    draws = Truncated(td.Normal(torch.zeros((), dtype=torch.bfloat16), 1.0), 0.1003, 0.11).sample(
        999
    )
    assert draws.dtype == torch.bfloat16
    assert 0.1003 <= draws.min().item() < draws.max().item() <= 0.11


def test_a_support_with_every_kind_of_end_has_a_bijection():
    law = Truncated(STANDARD, [-INF, -INF, 1.0, 1.0], [INF, 2.0, INF, 3.0])
    onto, x = td.biject_to(law.support), torch.randn(50, 4, requires_grad=True)
    y = onto(x)
    assert law.log_prob(y).isfinite().all()
    assert_close(onto.inv(y), x, atol=1e-4, rtol=1e-4)
    assert_close(onto.log_abs_det_jacobian(x, y), torch.autograd.grad(y.sum(), x)[0].log())


def test_as_the_margins_of_a_copula():
    margins = [Truncated(STANDARD, 30.0), Truncated(STANDARD, -1.0, 2.0)]
    references = [stats.truncnorm(30, INF), stats.truncnorm(-1, 2)]
    copula = copulas.ClaytonCopula(torch.tensor(2.0, dtype=torch.float64))
    joint = copulas.JointDistribution(copula, margins)
    draws = joint.rsample((5000,))
    pairs = list(zip(references, draws.T, strict=True))
    for reference, column in pairs:
        assert_cdf(column, reference.cdf)
    levels = torch.stack([torch.tensor(reference.cdf(x)) for reference, x in pairs], -1)
    expected = copula.log_prob(levels) + sum(torch.tensor(each.logpdf(x)) for each, x in pairs)
    assert_close(joint.log_prob(draws), expected, atol=1e-5, rtol=1e-5)


def test_a_margin_keeps_its_upper_tail_in_float32():
    margins = [Truncated(STANDARD, 0.0), Truncated(STANDARD, 1.0, 1.0 + 2**-14)]
    joint = copulas.JointDistribution(copulas.GaussianCopula(0.6), margins)
    x = torch.tensor([1.0, 6.0, 10.0])
    z = stats.norm.isf(stats.halfnorm.sf(x.double()))  # the other margin is at its median
    expected = stats.halfnorm.logpdf(x.double()) + math.log(2**14 / 0.8) - (0.75 * z) ** 2 / 2
    found = joint.log_prob(torch.stack([x, torch.full((3,), 1.0 + 2**-15)], -1))
    assert found.tolist() == pytest.approx(expected.tolist(), abs=0.01)
    assert joint.log_prob([[1.0, 1.0], [1.0, 1.0 + 2**-14]]).min() > -10


def test_as_a_prior():
    low, high = [-INF, 1.0, 1.0], [-1.0, INF, 1.5]
    prior = Truncated(STANDARD, low, high)
    # The likelihood exp(x) moves the base's centre to 1.
    posterior = stats.truncnorm([x - 1 for x in low], [x - 1 for x in high], loc=1)
    particles = mcmc.smc(prior, lambda x: x.sum(-1), 2000).draws
    assert particles.mean(0).tolist() == pytest.approx(posterior.mean(), abs=0.15)
    kernel = mcmc.MALA(lambda x: (prior.log_prob(x) + x).sum(-1), constraints=prior.support)
    chains = mcmc.sample(kernel, prior.sample((500,)), 40, warmup=60).draws
    assert chains.mean((0, 1)).tolist() == pytest.approx(posterior.mean(), abs=0.15)
