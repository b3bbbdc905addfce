"""`kl_divergence` on our laws: alone, inside torch's wrappers and mixed with torch's classes."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as td
from torch.distributions import kl_divergence
from torch.testing import assert_close

from tests.contract.test_distributions import LAWS
from torchsamp import distributions as d
from torchsamp.matrices import InverseWishart, Wishart

SAME_AS_TORCH = (d.Gamma, d.Beta, d.Dirichlet, d.MultivariateNormal)
WITH_FORMULA = (*SAME_AS_TORCH, d.VonMisesFisher, Wishart, InverseWishart)
MATRIX = torch.tensor([[2.0, 0.5], [0.5, 1.0]])


def each(families):
    return pytest.mark.parametrize("case", [c for c in LAWS if c.sampler in families], ids=str)


def two_sets_of_parameters(case, dtype=torch.float64):
    first = case.tensors(dtype)
    # Reversing a location keeps a unit vector a unit vector.
    return first, {name: -x if name == "loc" else 1.5 * x for name, x in first.items()}


def two_laws(case, dtype=torch.float64):
    return [case.make(parameters) for parameters in two_sets_of_parameters(case, dtype)]


def assert_is_mean_log_ratio(p, q, count=20_000):
    draws = p.sample((count,))
    ratios = p.log_prob(draws) - q.log_prob(draws)
    divergence = kl_divergence(p, q)
    tolerance = 5.5 * ratios.std(0) / math.sqrt(count)
    assert divergence.shape == ratios.shape[1:]
    assert ((divergence - ratios.mean(0)).abs() < tolerance).all()
    assert (divergence > tolerance).all()  # or the comparison would accept 0


@each(WITH_FORMULA)
def test_divergence_is_the_mean_log_ratio(case, dtype):
    p, q = two_laws(case, dtype)
    assert_is_mean_log_ratio(p, q)
    assert_close(kl_divergence(p, p), torch.zeros(p.batch_shape, dtype=dtype))


@each(WITH_FORMULA)
def test_through_torchs_wrappers(case):
    p, q = two_laws(case)
    expected = kl_divergence(p, q)
    wide = [law.expand((3, *case.batch_shape)) for law in (p, q)]
    assert_close(kl_divergence(wide[0], q), expected.expand(wide[0].batch_shape))
    assert_close(kl_divergence(p, wide[1]), expected.expand(wide[0].batch_shape))

    joined = [td.Independent(law, len(case.batch_shape)) for law in wide]
    assert_close(kl_divergence(*joined), expected.sum().expand(3))

    affine = td.AffineTransform(1.0, -2.0)
    moved = [td.TransformedDistribution(law, affine) for law in (p, q)]
    assert_close(kl_divergence(*moved), expected)
    assert_close(kl_divergence(*(td.Independent(law, 1) for law in moved)), expected.sum(-1))


@each(WITH_FORMULA)
def test_gradients_match_finite_differences(case):
    first, second = two_sets_of_parameters(case)

    # Scaling keeps a matrix symmetric or triangular, which a nudge to one entry would not.
    def divergence(scales):
        p, q = (
            case.make(
                {name: x * scale for (name, x), scale in zip(given.items(), row, strict=True)},
                validate_args=False,
            )
            for given, row in zip((first, second), scales, strict=True)
        )
        return kl_divergence(p, q)

    scales = torch.ones(2, len(first), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(divergence, scales)


@each(SAME_AS_TORCH)
def test_mixed_with_torchs_class_of_the_same_law(case):
    p, q = two_laws(case)
    theirs = getattr(td, case.sampler.__name__)
    torch_p, torch_q = (theirs(**parameters) for parameters in two_sets_of_parameters(case))
    expected = kl_divergence(torch_p, torch_q)
    for pair in [(p, q), (p, torch_q), (torch_p, q)]:
        assert_close(kl_divergence(*pair), expected)
        assert_close(kl_divergence(*(td.Independent(law, 1) for law in pair)), expected.sum(-1))


def test_mixed_with_torchs_other_families():
    gamma, beta = d.Gamma([2.0, 5.0], 1.5), d.Beta([2.0, 5.0], 3.0)
    normal = d.MultivariateNormal([1.0, -1.0], MATRIX)
    low_rank = td.LowRankMultivariateNormal(torch.zeros(2), MATRIX[:, :1], torch.ones(2))
    for p, q in [
        (gamma, td.Exponential(2.0)),
        (td.Exponential(torch.tensor([2.0, 0.5])), gamma),
        (gamma, td.Normal(0.0, 2.0)),
        (beta, td.Uniform(0.0, 1.0)),
        (beta, gamma),
        (normal, low_rank),
        (low_rank, normal),
    ]:
        assert_is_mean_log_ratio(p, q)


@each({case.sampler for case in LAWS} - set(WITH_FORMULA))
def test_other_laws_inherit_no_formula_by_accident(case):
    law = case.make(case.tensors())
    with pytest.raises(NotImplementedError):
        kl_divergence(law, law)


@given(*[st.floats(0.1, 100)] * 4)
def test_a_one_by_one_wishart_diverges_as_its_gamma(df_p, scale_p, df_q, scale_q):
    pairs = torch.tensor([[df_p, scale_p], [df_q, scale_q]], dtype=torch.float64)
    expected = kl_divergence(*(td.Gamma(df / 2, 0.5 / scale) for df, scale in pairs))
    assert_close(kl_divergence(*(Wishart(df, scale.view(1, 1)) for df, scale in pairs)), expected)
