import copy
import io
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.helpers.laws import DRAWS, assert_counts, assert_pmf, assert_rates
from torchsamp.nn import (
    AdaptiveUnigramSampler,
    CandidateSampler,
    LogUniformSampler,
    UniformSampler,
    UnigramSampler,
)

COUNTS = [3, 0, 900, 14, 1, 200, 14, 55, 7, 2, 31, 90]
V = len(COUNTS)


class Squares(CandidateSampler):
    def class_weights(self):
        return torch.arange(self.num_classes) ** 2


def taught(**options):
    sampler = AdaptiveUnigramSampler(V, **options)
    sampler.sample(1, torch.repeat_interleave(torch.tensor(COUNTS)))
    return sampler.eval()


SAMPLERS = {
    "uniform": (lambda **kw: UniformSampler(V, **kw), np.ones(V)),
    "log-uniform": (lambda **kw: LogUniformSampler(V, **kw), np.diff(np.log(np.arange(1, V + 2)))),
    "unigram": (lambda **kw: UnigramSampler(COUNTS, **kw), np.array(COUNTS) ** 0.75),
    "adaptive": (taught, (np.array(COUNTS) + 1) ** 0.75),
    "subclass": (lambda **kw: Squares(V, **kw), np.arange(V) ** 2.0),
}


@pytest.fixture(params=[(n, e) for n in SAMPLERS for e in ([], [0, 5, 6, 11])], ids=str)
def case(request, device):
    name, exclude = request.param
    make, weights = SAMPLERS[name]
    weights = weights.copy()
    weights[exclude] = 0
    return make(exclude=exclude).to(device), torch.tensor(weights / weights.sum(), device=device)


def test_with_replacement_follows_q_and_reports_k_q(case):
    sampler, q = case
    drawable = q.nonzero()[:, 0]
    ids, log_count, target_log_count = sampler.sample(DRAWS, drawable, replacement=True)
    assert_pmf(ids, q)
    assert_close(log_count, (DRAWS * q[ids]).log().float())
    assert_close(target_log_count, (DRAWS * q[drawable]).log().float())
    assert_close(sampler.log_prob(drawable), q[drawable].log().float())


@pytest.mark.parametrize("k", [1, 2, 5, 7])
def test_without_replacement_reports_the_observed_inclusion_rates(case, k):
    sampler, q = case
    every = torch.arange(V, device=q.device)
    ids, log_count, reported = sampler.sample(k, every, sample_shape=(DRAWS // 2,))
    assert ids.sort().values.diff().all()
    assert_counts(ids.flatten().bincount(minlength=V), len(ids), reported.exp() * (q > 0))
    assert torch.equal(log_count, reported[ids])


def test_counts_are_neither_k_q_nor_the_with_replacement_formula():
    candidates = UnigramSampler([0.7, 0.2, 0.1], power=1).sample(2, torch.arange(3))
    assert_close(candidates.target_log_count.exp(), torch.tensor([1, 2 / 3, 1 / 3]))


def test_strata_are_drawn_independently():
    ids = UniformSampler(6).sample(2, sample_shape=(DRAWS,)).ids
    assert_pmf(ids[:, 0] * 3 + ids[:, 1] - 3, [1 / 9] * 9)


@given(st.lists(st.just(0.0) | st.floats(1e-30, 1e30), min_size=1, max_size=40), st.data())
def test_any_weights_give_distinct_ids_and_counts_that_sum_to_k(weights, data):
    weights = torch.tensor([*weights, 1.0], dtype=torch.float64)
    drawable = weights.nonzero()[:, 0]
    k = data.draw(st.integers(1, len(drawable)))
    ids, _, log_count = UnigramSampler(weights, power=1).double().sample(k, drawable)
    assert len(set(ids.tolist())) == k
    assert (weights[ids] > 0).all()
    assert log_count.max() <= 0
    assert log_count.exp().sum().item() == pytest.approx(k, rel=1e-12)


def test_light_strata_have_near_equal_mass():
    sampler = LogUniformSampler(50_000).double()
    ids, log_count, _ = sampler.sample(256)
    masses = (sampler.log_prob(ids) - log_count).exp()[log_count < 0]
    assert len(masses) > 200
    assert masses.max() / masses.min() < 3
    assert masses.std() / masses.mean() < 0.1


def test_zipf_tail_is_reached():
    weights = torch.arange(1, 1_000_001, dtype=torch.float32) ** -1.2
    ids = UnigramSampler(weights, power=1).sample(200_000, replacement=True).ids
    assert_rates(ids > 466_962, 0.0098)


def test_more_classes_than_torch_multinomial_takes():
    weights = torch.ones(2**24 + 1)
    weights[-1] = 2**24
    ids = UnigramSampler(weights, power=1).sample(10_000, replacement=True).ids
    assert_rates(ids == 2**24, 0.5)


def test_uniform_has_no_modulo_bias():
    ids = UniformSampler(200_000_000).sample(300_000, replacement=True).ids
    assert_rates(ids < 94_967_296, 94_967_296 / 2e8)


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_casting_to_half_changes_nothing(half):
    sampler, target = UnigramSampler([1, 0.3, 1e-9, 0.7], power=1), torch.arange(4)
    results = [
        each.sample(50, target, replacement=True, generator=torch.Generator().manual_seed(1))
        for each in (sampler, copy.deepcopy(sampler).to(half))
    ]
    assert_close(*results, rtol=0, atol=0)
    assert results[1].target_log_count[2].item() == pytest.approx(math.log(50 * 5e-10))


def test_undrawable_and_ignored_targets_get_finite_counts():
    sampler = UnigramSampler([0, 3, 1], power=1)
    counts = sampler.sample(4, torch.tensor([0, -100, 2]), replacement=True).target_log_count
    assert_close(counts.exp(), torch.ones(3))


def test_generator_is_reproducible_and_leaves_the_global_stream_alone(case, device):
    state = torch.get_rng_state()
    first, second = (
        case[0].sample(3, sample_shape=9, generator=torch.Generator(device).manual_seed(5)).ids
        for _ in range(2)
    )
    assert torch.equal(first, second)
    assert torch.equal(state, torch.get_rng_state())


def test_table_is_built_once_until_refreshed():
    builds = []

    class Counting(UniformSampler):
        def class_weights(self):
            builds.append(1)
            return super().class_weights()

    sampler = Counting(10)
    for k in (1, 2, 3, 3):
        sampler.sample(k)
    sampler.refresh()
    sampler.sample(3)
    assert len(builds) == 2


def test_loading_a_subclass_rebuilds_its_table():
    class Stored(CandidateSampler):
        def class_weights(self):
            return self.weights

    sampler = Stored(2)
    sampler.register_buffer("weights", torch.ones(2))
    sampler.sample(1)
    sampler.load_state_dict({"weights": torch.tensor([3.0, 1.0])})
    assert_close(sampler.log_prob(torch.arange(2)).exp(), torch.tensor([0.75, 0.25]))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: UniformSampler(0), ValueError, "num_classes.*got 0"),
        (lambda: UniformSampler(2.5), TypeError, "num_classes.*2.5"),
        (lambda: UniformSampler(2, exclude=[2]), ValueError, "exclude.*0 to 1, got 2"),
        (lambda: UniformSampler(2, exclude=[0, 1]), ValueError, "exclude must leave"),
        (lambda: UniformSampler(5).sample(0), ValueError, "num_samples.*got 0"),
        (lambda: UniformSampler(5, exclude=0).sample(5), ValueError, "at most 4.*got 5"),
        (lambda: UnigramSampler([1, 0, 2]).sample(3), ValueError, "at most 2.*got 3"),
        (lambda: UniformSampler(5).sample(1, torch.tensor([-3])), ValueError, "target.*got -3"),
        (lambda: UniformSampler(5).sample(1, torch.tensor([5])), ValueError, "target.*got 5"),
        (lambda: UniformSampler(5).sample(1, torch.ones(1)), TypeError, "target.*float32"),
        (lambda: UnigramSampler([1, -2]), ValueError, "counts.*got -2"),
        (lambda: UnigramSampler([1, math.nan]), ValueError, "counts.*got nan"),
        (lambda: UnigramSampler([0, 0]), ValueError, "counts must be positive"),
        (lambda: UnigramSampler([[1, 2]]), ValueError, "counts.*vector"),
        (lambda: UnigramSampler({"a": 1}), TypeError, "counts.*dict"),
        (lambda: UnigramSampler([1], power=math.inf), ValueError, "power"),
        (lambda: AdaptiveUnigramSampler(3, power=2), ValueError, "power.*got 2"),
        (lambda: Squares(1).sample(1), ValueError, "class_weights"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


class TestAdaptive:
    def test_counts_kept_targets_in_training_mode_only(self):
        sampler = AdaptiveUnigramSampler(3)
        sampler.sample(1, torch.tensor([[2, -100], [2, 1]]))
        sampler.eval().sample(1, torch.tensor([0]))
        assert sampler.counts.tolist() == [0, 1, 2]

    def test_rebuilds_rarely(self):
        sampler, tables = AdaptiveUnigramSampler(50), set()
        for _ in range(200):
            sampler.sample(4, torch.randint(50, (8,)))
            tables.add(sampler.table_counts.sum().item() // 8)
        assert tables == {1, 2, 4, 8, 16, 32, 64, 128}

    @pytest.mark.parametrize("start", ["cpu", "meta"])
    def test_resumes_from_its_state_dict_between_rebuilds(self, start):
        batches = (torch.rand(12, 30) ** 3 * 50).long()
        original, file = AdaptiveUnigramSampler(50), io.BytesIO()
        for batch in batches[:6]:
            original.sample(8, batch)
        torch.save(original.state_dict(), file)
        with torch.device(start):
            resumed = AdaptiveUnigramSampler(50)
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        for batch in batches[6:]:
            first, second = (
                each.sample(8, batch, generator=torch.Generator().manual_seed(0))
                for each in (original, resumed)
            )
            assert_close(first, second, rtol=0, atol=0)

    def test_refuses_a_state_dict_that_does_not_fit(self):
        sampler = AdaptiveUnigramSampler(4)
        with pytest.raises(RuntimeError, match="size mismatch for counts"):
            sampler.load_state_dict(AdaptiveUnigramSampler(5).state_dict())
        with pytest.raises(RuntimeError, match=r'Missing key.*"counts"'):
            sampler.load_state_dict({})


@pytest.mark.parametrize("steps", range(6))
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_a_copied_adaptive_sampler_goes_on_like_the_original(steps, mode):
    sampler = AdaptiveUnigramSampler(V)
    for step in range(steps):
        sampler.sample(2, torch.full((9,), step))
    with mode():
        copies = copy.deepcopy(sampler), pickle.loads(pickle.dumps(sampler))
    for _ in range(3):
        for each in copies:
            assert_close(each.log_prob(torch.arange(V)), sampler.log_prob(torch.arange(V)))
        for each in (sampler, *copies):
            each.sample(2, torch.full((9,), 7))
