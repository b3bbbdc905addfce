import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import kl_divergence
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, as_numpy, assert_cdf, assert_mean
from torchsamp.matrices import InverseWishart, Wishart

SCALE = np.array([[2.0, 0.9, -0.4], [0.9, 1.0, 0.1], [-0.4, 0.1, 3.0]])
ORACLES = {Wishart: stats.wishart, InverseWishart: stats.invwishart}
both = pytest.mark.parametrize("family", ORACLES)


def seeded():
    return torch.Generator().manual_seed(0)


def scales(size, *batch):
    root = torch.randn(*batch, size, 2 * size, dtype=torch.float64, generator=seeded())
    return root @ root.mT / size + 0.1 * torch.eye(size)


def assert_law(family, draws, df, scale):
    """Quadratic forms of a Wishart matrix and of its inverse are scaled (inverse) chi-squared."""
    draws, size = draws.double(), len(scale)
    pairs = [(draws, scale), (draws.inverse(), scale.inverse())]
    (wishart, sigma), (inverse, psi) = pairs if family is Wishart else pairs[::-1]
    for a in (*torch.eye(size).double()[[0, -1]], torch.ones(size).double()):
        assert_cdf(wishart @ a @ a / (sigma @ a @ a), stats.chi2(df).cdf)
        assert_cdf(psi @ a @ a / (inverse @ a @ a), stats.chi2(df - size + 1).cdf)


@both
@pytest.mark.parametrize(("size", "count"), [(1, DRAWS), (3, DRAWS), (16, 6001), (34, 2001)])
def test_law(family, size, count, dtype):
    df, scale = size + 1.5, scales(size)
    draws = family(df, scale.to(dtype)).sample((count,), generator=seeded())
    assert torch.equal(draws, draws.mT)
    assert draws.is_contiguous()
    assert_law(family, draws, df, scale)


@both
@pytest.mark.parametrize("shape", [(), (3, 2)])
@pytest.mark.parametrize("size", [96, 131])
def test_large_draws_are_the_products_of_their_factors(family, size, shape, dtype):
    law = family(2.0 * size, scales(size).to(dtype))
    draws, tril = (draw(shape, generator=seeded()) for draw in (law.sample, law.sample_tril))
    assert torch.equal(draws, draws.mT)
    tolerance = {"rtol": 0, "atol": 20 * torch.finfo(dtype).eps * draws.max()}
    assert_close(draws, tril @ tril.mT, **tolerance)
    # A gradient takes the plain products.
    learned = family(2.0 * size, scales(size).to(dtype).requires_grad_())
    assert_close(draws, learned.rsample(shape, generator=seeded()), **tolerance)


@both
@pytest.mark.parametrize("count", [5, 100])
def test_law_of_few_draws_at_a_time(family, count):
    law, generator = family(4.5, SCALE), seeded()
    draws = torch.cat([law.sample((count,), generator=generator) for _ in range(5000 // count)])
    assert_law(family, draws, 4.5, torch.tensor(SCALE))


@both
def test_batch_members_keep_their_own_law(family):
    df, scale = [3.2, 9.0], scales(3, 2)
    draws = family(df, scale).sample((20_000,), generator=seeded())
    for member in range(2):
        assert_law(family, draws[:, member], df[member], scale[member])


def test_draws_that_share_a_square_of_noise_are_independent():
    tril = Wishart(40.0, torch.eye(26)).sample_tril((200,), generator=seeded())
    below = tril.tril(-1)[tril.tril(-1) != 0]
    assert len(below.unique()) > 0.99 * len(below)


def test_bartlett_order():
    assert_mean(Wishart(5, torch.eye(3)).sample((DRAWS,), generator=seeded()), 5 * np.eye(3))


@both
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("df", [2.2, 2.0001])
@pytest.mark.parametrize("count", [200, 20_000])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_factor_is_usable_with_df_barely_enough(family, df, count, dtype):
    law = family(df, torch.eye(3, dtype=dtype))
    tril = law.sample_tril((count,), generator=seeded())
    assert (tril.diagonal(0, -2, -1) > 0).all()
    assert law.log_prob_tril(tril.float()).isfinite().all()
    assert law.sample((count,), generator=seeded()).isfinite().all()


@both
def test_nearly_singular_draws_are_not_redrawn(family):
    tril = family(2.2, torch.eye(3)).sample_tril((DRAWS,), generator=seeded()).double()
    squares = tril[:, 2, 2] ** 2 if family is Wishart else tril[:, 0, 0] ** -2
    assert_cdf(squares, stats.chi2(0.2).cdf)


def test_singular_df():
    law = Wishart([1, 2, 2.5], SCALE)
    draws = law.sample((20_000,), generator=seeded())
    assert torch.linalg.matrix_rank(draws[:20], rtol=1e-13).tolist() == [[1, 2, 3]] * 20
    assert_mean(draws, law.mean)
    assert_cdf(draws[:, 1].sum((1, 2)) / SCALE.sum(), stats.chi2(2).cdf)
    tril = law.sample_tril()
    assert not tril[0, :, 1:].any()
    for call in (lambda: law.log_prob(draws[0]), lambda: law.log_prob_tril(tril), law.entropy):
        with pytest.raises(ValueError, match="df must be above 2"):
            call()


@both
@pytest.mark.parametrize("df", [2.7, 7.0, 1e6])
def test_density_matches_scipy(family, df, dtype):
    scale = torch.tensor(SCALE, dtype=dtype)
    law = family(df, scale)
    tril = law.sample_tril((5,), generator=seeded())
    exact = tril.double() @ tril.double().mT
    expected = ORACLES[family](law.df.item(), as_numpy(scale)).logpdf(as_numpy(exact.movedim(0, 2)))
    for found in (law.log_prob(exact), law.log_prob_tril(tril)):
        np.testing.assert_allclose(found, expected, atol=1e-3 if dtype == torch.float32 else 1e-7)


@both
def test_summaries(family):
    law, oracle = family(9.5, SCALE), ORACLES[family](9.5, SCALE)
    np.testing.assert_allclose(law.mean, oracle.mean())
    np.testing.assert_allclose(law.variance, oracle.var())
    np.testing.assert_allclose(law.mode, oracle.mode())
    draws, other = law.sample((20_000,), generator=seeded()), family(6.0, scales(3))
    assert_mean(-law.log_prob(draws), law.entropy())
    assert_mean(law.log_prob(draws) - other.log_prob(draws), kl_divergence(law, other))


def test_moments_that_do_not_exist():
    law = InverseWishart([2.5, 4.0, 4.5, 6.0, 6.5], SCALE)
    assert law.mean[:, 0, 1].isnan().tolist() == [True, True, False, False, False]
    assert law.variance[:2].isnan().all()
    assert law.variance[2:4].isposinf().all()
    assert law.variance[4].isfinite().all()
    assert Wishart([3.5, 4.5], SCALE).mode[:, 0, 0].isnan().tolist() == [True, False]


def test_the_three_ways_to_give_the_scale_agree():
    precision, tril = np.linalg.inv(SCALE), np.linalg.cholesky(SCALE)
    for law in (Wishart(4, SCALE), Wishart(4, None, precision), Wishart(4, scale_tril=tril)):
        np.testing.assert_allclose(law.covariance_matrix, SCALE)
        np.testing.assert_allclose(law.precision_matrix, precision)
        np.testing.assert_allclose(law.scale_tril, tril)


@both
@pytest.mark.parametrize(("size", "count"), [(3, 500), (26, 10)])
def test_gradients_match_those_of_the_mean(family, size, count):
    """Each copy of df has its own gradient, so their spread gives the standard error."""
    df = torch.full((count * 20,), size + 9.0, dtype=torch.float64, requires_grad=True)
    law = family(df, scales(size))
    (found,) = torch.autograd.grad(law.rsample(generator=seeded()).sum(), df)
    assert_mean(found, torch.autograd.grad(law.mean.sum(), df)[0][0])


@both
@pytest.mark.parametrize("count", [2, 300])
def test_gradients_in_the_scale(family, count):
    def draw_and_density(root):
        law = family(4.5, root @ root.mT)
        return law.rsample((count,), generator=seeded())[:2], law.log_prob(SCALE)

    assert torch.autograd.gradcheck(draw_and_density, scales(3).requires_grad_())


def test_gradients_in_a_factor_stay_on_its_triangle():
    tril = torch.tensor(np.linalg.cholesky(SCALE), requires_grad=True)
    law, fixed = Wishart(5.0, scale_tril=tril), Wishart(5.0, scales(3))
    losses = (
        law.rsample((3,), generator=seeded()).sum(),
        law.variance.sum(),
        kl_divergence(law, fixed),
        fixed.log_prob_tril(tril),
    )
    for loss in losses:
        assert not torch.autograd.grad(loss, tril, retain_graph=True)[0].triu(1).any()
    assert_close(
        torch.autograd.grad(law.mean.sum(), tril)[0], (10 * tril.sum(0)).expand(3, 3).tril()
    )


@both
@given(
    size=st.sampled_from([1, 2, 5, 34]),
    count=st.sampled_from([0, 1, 7, 257]),
    batch=st.sampled_from([(), (1,), (2, 1)]),
    excess=st.floats(0.01, 50),
)
def test_every_route_gives_the_same_draws(family, size, count, batch, excess):
    scale = scales(size, *batch)
    law, learned = (family(size - 1 + excess, s) for s in (scale, scale.clone().requires_grad_()))
    tril = law.sample_tril((count,), generator=seeded())
    draws = learned.rsample((count,), generator=seeded())
    assert not tril.triu(1).any()
    assert torch.equal(draws, draws.mT)
    assert_close(draws, law.sample((count,), generator=seeded()))
    assert_close(draws, (tril @ tril.mT).nan_to_num(nan=math.nan))


@both
def test_bad_input(family):
    for df in (1.5, 0, -1):
        with pytest.raises(ValueError, match="df must be"):
            family(df, SCALE)
    indefinite = [[1.0, 2.0], [2.0, 1.0]]
    with pytest.raises(ValueError, match="matrix must be positive definite"):
        family(4, indefinite)
    with pytest.raises(ValueError, match="value must be positive definite"):
        family(4, torch.eye(2)).log_prob(indefinite)
    with pytest.raises(ValueError, match="value must be 0 above"):
        family(4, torch.eye(2)).log_prob_tril(indefinite)
    assert family(4, torch.eye(2), validate_args=False).log_prob(indefinite) == -math.inf
