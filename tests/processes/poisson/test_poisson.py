import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.helpers.laws import assert_cdf, assert_counts, assert_mean, assert_rates
from torchsamp import processes as p
from torchsamp.distributions import uniform_ball
from torchsamp.processes._poisson._arrivals import draw_counts

PATHS = 15_000
METHODS = ["spacings", "order_statistics"]


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def assert_poisson(counts, mass):
    values = np.arange(int(mass * 3) + 8)
    assert_rates(counts.cpu().numpy()[:, None] <= values, stats.poisson.cdf(values, mass))


def assert_sorted(paths):
    assert ((paths.points.diff() >= 0) | (paths.path_index.diff() > 0)).all()


def assert_process(paths, mass, cdf):
    """Poisson counts, the right law of times, and independent halves."""
    assert_sorted(paths)
    assert_poisson(paths.counts, mass)
    assert_cdf(paths.points, cdf)
    is_early = torch.from_numpy(cdf(paths.points.double().cpu().numpy()) < 0.5)
    early = paths.filter(is_early.to(paths.points.device)).counts
    assert_mean(early * (paths.counts - early), mass**2 / 4)


@pytest.mark.parametrize("method", METHODS)
def test_homogeneous(method, dtype):
    paths = p.poisson_process([0.1, 2, 0], [3, 5, 9], PATHS, start=1, method=method, dtype=dtype)
    assert_process(paths[:, 0], 0.2, stats.uniform(1, 2).cdf)
    assert_process(paths[:, 1], 8, stats.uniform(1, 4).cdf)
    assert not paths.counts[:, 2].any()


def test_float32_times_do_not_drift():
    single, double = (
        p.poisson_process(3, 1e6, generator=torch.Generator().manual_seed(1), dtype=dtype).points
        for dtype in (torch.float32, torch.float64)
    )
    assert torch.equal(single, double.float())
    assert_cdf(double.diff()[-100_000:], stats.expon(scale=1 / 3).cdf)


def test_the_route_for_accelerators(monkeypatch, simulated):
    """It avoids ``torch.poisson``, which on CUDA is a rounded normal for large masses."""
    masses = torch.tensor([0.0, 6.0], dtype=torch.float64, device=simulated).expand(PATHS, 2)
    monkeypatch.delattr(torch, "poisson")
    counts = draw_counts(masses, None).cpu()
    assert not counts[:, 0].any()
    assert_poisson(counts[:, 1], 6)
    assert_process(p.poisson_process(2, 3, PATHS, device=simulated), 6, stats.uniform(0, 3).cdf)


def test_large_counts_are_odd_half_the_time():
    counts = draw_counts(torch.full((2000,), 1e8, dtype=torch.float64), None)
    assert_counts((counts % 2).sum(), 2000, 0.5)


@given(st.floats(-100, 100), st.floats(1e-4, 10), st.sampled_from(METHODS))
def test_rounded_times_stay_sorted_and_inside(start, width, method):
    paths = p.poisson_process(200 / width, start + width, 3, start=start, method=method)
    assert_sorted(paths)
    assert start <= paths.points.min().item() <= paths.points.max().item() <= start + width


POWERS = {
    "rate": partial(p.poisson_by_inversion, rate=lambda t, k: k * t ** (k - 1)),
    "cumulative": partial(p.poisson_by_inversion, cumulative_rate=torch.pow),
    "inverse": partial(
        p.poisson_by_inversion, cumulative_rate=torch.pow, inverse=lambda s, k: s ** (1 / k)
    ),
    "thinning": partial(p.poisson_by_thinning, lambda t, k: k * t ** (k - 1), [0.5, 12]),
}


@pytest.mark.parametrize("name", POWERS)
def test_a_batch_of_power_laws(name, dtype):
    paths = POWERS[name]([9, 2], PATHS, start=1, args=([0.5, 3],), dtype=dtype)
    assert_process(paths[:, 0], 2, lambda t: (t**0.5 - 1) / 2)
    assert_process(paths[:, 1], 7, lambda t: (t**3 - 1) / 7)


@pytest.mark.parametrize(
    "function",
    [
        {"rate": lambda t: 2.0 * (t < 1) + 2 * (t > 3) * (3 - t).exp()},
        {"cumulative_rate": lambda t: 2 * t.clamp(max=1) - 2 * (3 - t).clamp(max=0).expm1()},
    ],
)
def test_a_flat_stretch_and_finite_total_mass(function):
    paths = p.poisson_by_inversion(math.inf, PATHS, **function)
    assert_process(paths, 4, lambda t: (t.clip(max=1) + stats.expon(3).cdf(t)) / 2)
    assert not ((paths.points > 1) & (paths.points < 3)).any()


@pytest.mark.parametrize(
    ("rate", "mass", "cdf"),
    [
        (lambda t: (1 - t).rsqrt(), 2, stats.beta(1, 0.5).cdf),
        (lambda t: 6 * t.float() ** 2, 2, stats.beta(3, 1).cdf),
    ],
    ids=["pole away from 0", "float32"],
)
def test_rough_rates_need_a_looser_tolerance(rate, mass, cdf):
    assert_process(p.poisson_by_inversion(1, PATHS, rate=rate, tolerance=1e-5), mass, cdf)


def test_no_mass_gives_no_events():
    assert not p.poisson_by_inversion([0, 1], 3, rate=lambda t: 0).counts.any()
    assert p.poisson_by_inversion(torch.ones(0), 3, rate=torch.exp).counts.shape == (3, 0)


def test_box_and_ball(dtype):
    box = p.poisson_in_box([1, 0.5], [0, -1], [[2, 2], [1, 7]], PATHS, dtype=dtype)[:, 1]
    assert_poisson(box.counts, 4)
    assert_cdf(box.points[:, 1], stats.uniform(-1, 8).cdf)
    assert_poisson(box.filter((box.points < 0.5).all(1)).counts, 0.375)
    ball = p.poisson_in_ball(0.2, [1, 2, 3], [1, 2], PATHS, dtype=dtype)[:, 1]
    assert_poisson(ball.counts, 0.2 * 32 / 3 * math.pi)
    assert_cdf((ball.points - torch.tensor([1, 2, 3])).norm(dim=1), lambda r: (r / 2) ** 3)


def test_laws_and_functions():
    law = torch.distributions.Normal(torch.tensor([[0.0], [5.0]]).double(), 1.0)
    paths = p.poisson_from_law([1, 4], law, PATHS)
    assert_process(paths[:, 0, 1], 4, stats.norm(0).cdf)
    assert_process(paths[:, 1, 0], 1, stats.norm(5).cdf)
    assert len(paths.points.unique()) == len(paths.points)
    disc = p.poisson_from_law(3, partial(uniform_ball, 2), PATHS)
    assert_poisson(disc.filter(disc.points.norm(dim=1) < 0.5).counts, 0.75)


@given(st.lists(st.integers(0, 4), max_size=6))
def test_packing_agrees_with_a_list(sizes):
    points = torch.arange(2.0 * sum(sizes)).view(-1, 2)
    paths = p.PackedPoints(points, torch.tensor(sizes, dtype=torch.int64))
    padded, mask = paths.padded(-1, length=5)
    assert (padded[~mask] == -1).all()
    expected = [each.tolist() for each in points.split(sizes)] if sizes else []
    assert [row[real].tolist() for row, real in zip(padded, mask, strict=True)] == expected
    assert [each.tolist() for each in paths] == expected
    assert [each.tolist() for each in paths[1::2]] == expected[1::2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: p.poisson_process(1e15, 1), "max_events"),
        (lambda: p.poisson_process(1, 1, 10**12), "max_events"),
        (lambda: p.poisson_in_ball(1, [0] * 50, 100), "max_events"),
        (lambda: p.poisson_by_inversion(1, rate=lambda t: 1e15), "max_events"),
        (lambda: p.poisson_process(1, -1), "end must be at least start"),
        (lambda: p.poisson_process(9, 1e9 + 2, start=1e9 + 1), "float64"),
        (lambda: p.poisson_process(1e-3, 1e6, dtype=torch.float16), "range of torch.float16"),
        (lambda: p.poisson_by_thinning(torch.exp, 2, 1), "exceed bound=2"),
        (lambda: p.poisson_by_thinning(torch.exp, 0, 1), "exceed bound=0"),
        (lambda: p.poisson_by_thinning(torch.sin, 1, 6), "rate must be finite and non-neg"),
        (lambda: p.poisson_by_inversion(7, cumulative_rate=torch.sin), "increment"),
        (lambda: p.poisson_by_inversion(math.inf, cumulative_rate=torch.log1p), "finite total"),
        (lambda: p.poisson_by_inversion(5, cumulative_rate=torch.exp, inverse=abs), "inverse"),
        (lambda: p.poisson_by_inversion(1, rate=lambda t: t[:, None]), "must return shape"),
        (lambda: p.poisson_in_box(1, [1, 1], [2, 0]), "high must be at least low"),
        (lambda: p.poisson_process(50, 1).padded(length=2), "length"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("rate", "bound", "mass"),
    [
        (lambda t: torch.where(t < 5, 0.1, 0.05), 0.1, 0.75),
        (lambda t: 0.7 * (t < 5).double(), torch.tensor(0.7), 3.5),
    ],
)
def test_a_tight_bound_survives_float32_rounding_and_no_more(rate, bound, mass):
    assert_mean(p.poisson_by_thinning(rate, bound, 10, PATHS).counts.double(), mass)
    with pytest.raises(ValueError, match="exceed bound"):
        p.poisson_by_thinning(rate, bound * (1 - 1e-6), 10)


def test_iteration_goes_along_paths_and_refuses_a_single_one():
    paths = p.PackedPoints(torch.arange(3), torch.tensor([2, 0, 1]))
    assert [path.tolist() for path in paths] == [[0, 1], [], [2]]
    with pytest.raises(TypeError, match="single path"):
        iter(p.poisson_process(5, 5))


@pytest.mark.parametrize("value", [0.5, math.inf, math.nan])
def test_integer_points_take_only_whole_padding(value):
    paths = p.PackedPoints(torch.arange(3), torch.tensor([2, 1]))
    assert paths.padded(-1.0)[0].tolist() == [[0, 1], [2, -1]]
    with pytest.raises(ValueError, match="value must be whole"):
        paths.padded(value)


def test_an_invalid_rate_is_reported_with_its_time():
    with pytest.raises(ValueError, match=r"got nan at \S+e\+25"):
        p.poisson_by_inversion(math.inf, rate=lambda t: t**12 * (-t).exp())
