"""Large draws on several threads: their streams, their seeds, and the state around them."""

import math
import multiprocessing
import os
import platform
import random
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from scipy import stats
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchsamp as ts
from tests.helpers.laws import assert_cdf, assert_mean, assert_rates
from tests.helpers.threads import threads
from torchsamp._core.random import chunks, noise
from torchsamp._core.random.chunks import (
    CHUNK_ELEMENTS,
    WORKER_ELEMENTS,
    draw_in_chunks,
    draw_in_slices,
)
from torchsamp._core.random.streams import Stream
from torchsamp._core.random.workers import in_turn_if_short, is_in_job, run_jobs

CPU, LARGE = torch.device("cpu"), 8 * CHUNK_ELEMENTS
NOISES = {noise.uniform: stats.uniform, noise.exponential: stats.expon, noise.normal: stats.norm}


@pytest.fixture(autouse=True)
def two_threads():
    with threads(2):
        yield


def sphere(**options):
    return ts.distributions.uniform_sphere(8, (LARGE // 8,), **options)


def seeded_sum(seed):
    return sphere(generator=torch.Generator().manual_seed(seed)).numpy().sum().item()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("draw", NOISES)
def test_the_law_holds_into_the_far_tails(draw, dtype):
    law, draws = NOISES[draw], draw((32 * CHUNK_ELEMENTS,), torch.empty(0, dtype=dtype), None)
    assert_cdf(draws[::61], law.cdf)
    for chance in 1e-3, 1e-4, 1e-5, 1e-6:
        for count in (draws < law.ppf(chance)).sum(), (draws > law.isf(chance)).sum():
            assert stats.binomtest(int(count), len(draws), chance).pvalue > 1e-7


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_chunks_are_uncorrelated_across_their_borders(dtype):
    rows = noise.normal((4, WORKER_ELEMENTS), torch.empty(0, dtype=dtype), None)
    for lag in 0, 1, 16:
        for each in rows, rows.square() - 1:
            assert_mean((each[1:, lag:] * each[:-1, : WORKER_ELEMENTS - lag]).flatten(), 0)


def test_no_word_repeats_within_or_between_draws():
    draws = torch.cat([noise.words((LARGE,), CPU, None) for _ in range(2)])
    assert len(draws.unique()) == len(draws)
    assert_rates((draws[::50, None] >> torch.arange(64)) & 1 == 1, torch.full((64,), 0.5))


def test_every_part_of_a_seed_reaches_both_generators():
    seeds = [[0] * 4] + [
        [(place == word) << shift for place in range(4)] for word in range(4) for shift in (0, 40)
    ]
    streams = [Stream.seeded(seed) for seed in seeds]
    starts = [torch.randint(1 << 62, (400,), generator=each) for each in streams]
    starts += [noise.integers(62, (400,), CPU, each) for each in streams]
    assert len(torch.cat(starts).unique()) == 400 * len(starts)


def test_torch_s_tools_govern_the_draws():
    state, first = torch.get_rng_state(), sphere()
    assert not first.equal(sphere())
    torch.set_rng_state(state)
    with torch.random.fork_rng():
        assert sphere().equal(first)
    generator = torch.Generator().set_state(state)
    assert sphere(generator=generator).equal(first)
    assert torch.get_rng_state().equal(state)
    with torch.inference_mode():
        assert sphere().equal(first)


@pytest.mark.parametrize("reentrant", [True, False])
def test_checkpointing_replays_the_draws(reentrant):
    def energy(scale):
        return ts.processes.brownian_motion([1.0] * 8, 0, scale, (LARGE // 8,)).square().mean()

    scale = torch.tensor(2.0, requires_grad=True)
    value = checkpoint(energy, scale, use_reentrant=reentrant)
    value.backward()
    assert_close(scale.grad, value.detach())  # of scale^2 c, at 2


def test_forward_derivatives_reach_every_chunk():
    with forward_ad.dual_level():
        start = forward_ad.make_dual(torch.tensor(0.0), torch.tensor(1.0))
        paths = ts.processes.brownian_motion([1.0], sample_shape=(LARGE,), start=start)
        assert (forward_ad.unpack_dual(paths).tangent == 1).all()


def test_a_traced_graph_draws_anew():
    graph = make_fx(lambda like: noise.normal((LARGE,), like, None))(torch.zeros(1))
    assert not graph(torch.zeros(1)).equal(graph(torch.zeros(1)))


@pytest.mark.parametrize("count", [1, 3])
def test_jobs_take_as_many_cores_as_torch_has(count):
    meeting, seen = threading.Barrier(count, timeout=30), set()

    def job(_):
        meeting.wait()
        seen.add((threading.get_ident(), torch.get_num_threads()))

    with threads(count), ThreadPoolExecutor(1) as later:
        run_jobs(job, 4 * count)
        assert torch.get_num_threads() == later.submit(torch.get_num_threads).result() == count
    assert [cores for _, cores in seen] == [1] * count


def test_only_runs_of_short_operations_take_turns():
    meeting, inside, most = threading.Barrier(2, timeout=30), [], []

    def job(_):
        with in_turn_if_short(10**6):
            meeting.wait()
        with in_turn_if_short(100), in_turn_if_short(10):
            inside.append(is_in_job())
            time.sleep(0.02)
            most.append(sum(inside))
            inside.pop()

    run_jobs(job, 2)
    assert most == [1, 1]
    with threads(1):
        run_jobs(lambda _: most.append(is_in_job()), 1)
    assert most[-1]
    assert not is_in_job()


@pytest.mark.parametrize("seed", range(40))
def test_slices_fill_every_place_once(seed, monkeypatch):
    source = random.Random(seed)
    shape = [source.randint(1, 4) for _ in range(source.randint(1, 3))]
    axis = source.randrange(len(shape))
    shape[axis] = length = source.choice([1, 2, 3, 17, 1000, 5003])
    each = math.prod(shape) // length
    limit = source.randint(1 + length * each // 30, 2 * length * each)
    monkeypatch.setattr(chunks, "chunk_limit", lambda *_: limit)
    monkeypatch.setattr(chunks, "can_split", lambda _: seed % 3 > 0)
    whole, lengths = torch.rand(shape, requires_grad=seed % 2 == 1), []

    def draw(start, stop, generator):
        lengths.append(stop - start)
        return whole.narrow(axis, start, stop - start) + 0

    result = draw_in_slices(draw, axis, length, each, CPU, None)
    assert result.equal(whole)
    assert result.requires_grad == whole.requires_grad
    assert sum(lengths) == length
    assert max(lengths) <= max(1, 1.05 * limit / each)


@pytest.mark.parametrize(("size", "count"), [(10**6, 2), (3 * 10**6, 4), (2 * 10**7, 20)])
def test_workers_get_few_chunks_that_two_can_share(size, count):
    lengths = []

    def draw(shape, generator):
        lengths.append(shape.numel())
        return torch.empty(*shape, 0)

    draw_in_chunks(draw, (size,), 1, CPU, None)
    assert [each for each in lengths if each] == pytest.approx([size / count] * count, abs=16)


@pytest.mark.parametrize("name", ["Gamma", "Beta", "StudentT", "Dirichlet"])
def test_a_large_batch_keeps_its_members_apart_at_any_thread_count(name):
    first = torch.linspace(50, 500, 150_001).expand(2, -1)
    arguments = {"Dirichlet": [first.T], "StudentT": [first, first.flip(1)]}.get(name, [first, 3.0])
    law = getattr(ts.distributions, name)(*arguments)

    def draw(count):
        with threads(count):
            return law.sample((1,), generator=torch.Generator().manual_seed(1))

    draws = draw(3)
    assert draws.equal(draw(1))
    scores = ((draws - law.mean) / law.stddev)[0]
    scores = scores[:, 0] if name == "Dirichlet" else scores.flatten()
    assert_mean(scores, 0)
    assert_mean(scores.square(), 1)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="relies on glibc's allocator")
def test_chunks_reuse_each_other_s_memory():
    program = """
import resource, numpy as np
from torchsamp._core.random.chunks import draw_in_chunks, torch

def draw(shape, generator):
    temporaries = [np.ones(1 << 20, np.uint8) for _ in range(8)]
    return torch.empty(*shape, 0)

before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
draw_in_chunks(draw, (100,), 1 << 18, torch.device("cpu"), None, is_thread_safe=False)
print((resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before) * resource.getpagesize())
"""
    plain = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")}
    output = subprocess.check_output([sys.executable, "-c", program], env=plain)
    assert int(output) < 100 << 20  # of the 800 MiB that were written


def test_calls_from_several_threads():
    with ThreadPoolExecutor(4) as callers:
        assert list(callers.map(seeded_sum, range(8))) == list(map(seeded_sum, range(8)))


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_forked_child_draws():
    expected = seeded_sum(1)
    with multiprocessing.get_context("fork").Pool(1) as child:
        assert child.apply_async(seeded_sum, (1,)).get(60) == expected


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interruption_stops_the_other_jobs(error, request):
    # A shell's background job starts with the signal ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    started, main = [], threading.main_thread()

    def job(index):
        started.append(index)
        if index == 3:
            1 / 0 if error is ZeroDivisionError else signal.pthread_kill(main.ident, signal.SIGINT)
        time.sleep(0.01)

    expected = seeded_sum(0)
    with pytest.raises(error):
        run_jobs(job, 5000)
    count = len(started)
    assert seeded_sum(0) == expected
    assert len(started) == count < 5000


def test_a_user_s_law_is_drawn_on_the_calling_thread():
    radius, callers = torch.distributions.Uniform(1.0, 2.0), set()

    def rsample(shape):
        callers.add(threading.current_thread())
        return torch.ones(shape)

    with mock.patch.object(radius, "rsample", rsample):
        ts.distributions.Spherical(radius, 8).sample((LARGE // 8,))
    assert callers == {threading.current_thread()}


def test_nothing_starts_on_import_and_draws_work_at_exit():
    program = """
import atexit, threading, torch, torchsamp as ts
torch.set_num_threads(2)
ts.distributions.uniform_sphere(3, (1000,))
print(threading.active_count())
atexit.register(lambda: print(len(ts.distributions.uniform_sphere(3, (500_000,)))))
"""
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert output.stdout.split() == ["1", "500000"], output.stderr


def test_a_large_draw_can_be_changed_in_place_with_gradients():
    draws, scale = (
        ts.distributions.Gamma(2.0).sample((2, LARGE)),
        torch.ones((), requires_grad=True),
    )
    draws *= scale
    assert_close(torch.autograd.grad(draws.mean(), scale)[0], draws.detach().mean())
