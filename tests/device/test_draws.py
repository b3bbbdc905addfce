"""The routes that only an accelerator takes, against independent oracles."""

import copy
import pickle

import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from tests.helpers.laws import assert_cdf, assert_mean
from torchsamp import copulas, matrices, processes
from torchsamp.special._t_tail import TailTable


@pytest.fixture(params=["ieee", "tf32"])
def products(request):
    before = torch.backends.cuda.matmul.fp32_precision
    torch.backends.cuda.matmul.fp32_precision = request.param
    yield request.param
    torch.backends.cuda.matmul.fp32_precision = before


def test_the_device_rounds_products_to_tf32(simulated, products):
    square = torch.full((2, 2), 1 + 2**-13, device=simulated)
    assert ((square @ square)[0, 0] == 2) == (products == "tf32")


@pytest.mark.usefixtures("products")
@pytest.mark.parametrize(("n", "count"), [(1, 5), (3, 2000), (20, 1), (20, 2000), (70, 60)])
def test_frames_are_orthonormal_and_uniform(n, count, device):
    draws = {
        "special": matrices.special_orthogonal(n, count, device=device),
        "orthogonal": matrices.orthogonal(n, count, device=device),
        "stiefel": matrices.stiefel(n + 2, n, count, device=device),
        "unitary": matrices.unitary(n, count, device=device),
    }
    draws = {name: each.cpu() for name, each in draws.items()}
    for name, q in draws.items():
        assert q.dtype == (torch.complex64 if name == "unitary" else torch.float32)
        assert (q.mH @ q - torch.eye(n)).abs().max() < 1e-5
        if count > 1000:
            parts = 2 if name == "unitary" else 1
            law = stats.beta(parts / 2, parts * (q.shape[1] - 1) / 2)
            assert_cdf(q[:, -1, 0].abs().square(), law.cdf)
            assert_mean(q.real.diagonal(0, 1, 2), 0)
    assert (draws["special"].det() > 0).all()


def test_a_large_wishart_has_its_mean(device):
    scale = torch.eye(100, device=device) + 0.5
    draws = matrices.Wishart(120.0, scale).sample(200)
    assert_mean(draws[:, -3:, :3], 120 * scale[-3:, :3])


@pytest.mark.parametrize("validate", [False, True])
def test_a_singular_wishart_keeps_its_rank_and_support(validate, device):
    law = matrices.Wishart([2.0, 4.5], torch.eye(4, device=device).double(), validate_args=validate)
    assert torch.linalg.matrix_rank(law.sample(20).cpu()).tolist() == [[2, 4]] * 20
    assert law.support is torch.distributions.constraints.positive_semidefinite
    full = matrices.Wishart(4.5, torch.eye(4, device=device), validate_args=validate)
    assert full.support is torch.distributions.constraints.positive_definite


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 2e-6), (torch.float64, 1e-9)])
def test_the_table_of_t_tails(dtype, error, device):
    df = torch.tensor([0.01, 0.5, 1.0, 4.0, 30.0, 1e3, 1e7], dtype=dtype)[:, None]
    x = torch.cat([torch.zeros(1), torch.logspace(-12, 15, 2000)]).to(dtype)
    points = x.to(device).requires_grad_()
    tails = TailTable.of(df.to(device)).tail(points)
    expected = torch.tensor(stats.t.sf(x.detach().double(), df.double()))
    near_zero = 0.5 - x.detach().double() * torch.tensor(stats.t.pdf(0, df.double()))
    expected = expected.where(x > 1e-6, near_zero)  # where SciPy has only 8 digits
    assert_close(tails.detach().cpu().double(), expected, rtol=error, atol=1e-37)
    (slope,) = torch.autograd.grad(tails[3].sum(), points)
    density = torch.tensor(stats.t.pdf(x[1:].detach().double(), 4))
    assert_close(-slope[1:].cpu().double(), density, rtol=1e-3, atol=1e-30)


def test_a_t_copula_follows_its_df(device):
    df = torch.tensor([0.03, 4.0], device=device)
    copula = copulas.StudentTCopula(df, 0.5)
    for _ in range(2):
        for column in copula.sample(20_000)[..., 0].T:
            assert_cdf(column, stats.uniform.cdf)
        df.copy_(df.flip(0))
    wide = copula.expand((3, 2)).sample(5000)
    assert_cdf(wide[:, 2, 0, 1], stats.uniform.cdf)


@pytest.mark.parametrize("validate", [None, False])
def test_t_margins_stay_uniform_after_a_write_that_torch_does_not_count(validate, device):
    df = torch.tensor(30.0, device=device)
    copula = copulas.StudentTCopula(df, 0.0, validate)
    copula.sample()
    df.data.fill_(1)
    draws = copula.sample(20_000)
    assert_cdf(draws[:, 0], stats.uniform.cdf)
    if validate is None:  # 0.015 at df = 1, and 0.003 at df = 30
        assert (draws < 0.05).all(1).sum() > 200


@pytest.mark.parametrize("validate", [None, False])
def test_repeated_paths_follow_every_change(validate, device):
    x, y = torch.linspace(0, 1, 20, device=device), torch.ones(2, device=device)
    scale, observed = torch.tensor(0.3, device=device), [0.0, 0.5]
    kernel, learned = processes.Matern(1.5, scale), torch.nn.Parameter(scale + 1)
    prior = processes.GaussianProcess(kernel, validate_args=validate)
    prior.sample(x)
    process = prior.condition(observed, y, 0.1)

    def draw(process):
        return process.sample(x, 2, generator=torch.Generator(device).manual_seed(0))

    before = None
    for change in (
        lambda: None,
        lambda: x.mul_(2),
        lambda: scale.mul_(2),
        lambda: y.neg_(),
        lambda: setattr(kernel, "nu", 2.5),
        lambda: setattr(kernel, "variance", learned),
        lambda: learned.data.mul_(2),
    ):
        change()
        anew = draw(processes.GaussianProcess(kernel).condition(observed, y, 0.1))
        for _ in range(2):
            assert_close(draw(process), anew)
        assert before is None or not torch.allclose(before, anew)
        before = anew
    assert torch.autograd.grad(process.rsample(x).sum(), learned)[0] != 0
    draw(process)
    assert_close(draw(copy.deepcopy(process)), anew)
    assert pickle.loads(pickle.dumps(process._kept)) is None
    with pytest.raises(ValueError, match="x must be finite"):
        process.sample(x.fill_(torch.nan))


@pytest.mark.parametrize("method", ["cholesky", "circulant", "state_space"])
def test_kept_paths_have_the_posteriors_moments(method, device):
    x = torch.linspace(0, 1, 9, device=device)
    process = processes.GaussianProcess(processes.Matern(1.5, 0.4), 1.0, nugget=0.05)
    process = process.condition(x[::4], [0.0, 2.0, 1.0], 0.1)
    process.sample(x, method=method)
    centred = process.sample(x, 20_000, method=method) - process.mean(x)
    assert_mean(centred, 0)
    assert_mean(centred[:, None] * centred[..., None], process.covariance(x))
