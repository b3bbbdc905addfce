import copy
import itertools
import json
import math
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.utils.data import DataLoader

from tests.helpers.laws import ALPHA, assert_cdf, assert_pmf, assert_rates
from tests.helpers.orders import assert_sequences, sequence_law
from tests.helpers.ranks import run_ranks
from torchsamp.data import IndexSampler, _orders

WEIGHTS = [(item * 7 % 11) / 3 for item in range(47)]
KINDS = {
    "shuffle": {"weights": 43},
    "long shuffle": {"weights": 10**12, "num_draws": 43},
    "equal": {"weights": 10, "num_draws": 43, "replacement": True},
    "weighted": {"weights": WEIGHTS},
    "distinct": {"weights": WEIGHTS, "replacement": False},
}
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def epochs(sampler, count):
    return [(sampler.set_epoch(epoch), list(sampler))[1] for epoch in range(count)]


def take(iterable, count):
    return list(itertools.islice(iterable, count))


def in_turns(shares):
    return [item for turn in zip(*shares, strict=True) for item in turn]


@pytest.mark.parametrize(
    ("weights", "num_draws", "replacement"),
    [(4, 4, False), (5, 2, False), (3, 2, True), ([4, 0, 1, 2.5], 2, True)]
    + [([4, 0, 1, 2.5, 0.7], num_draws, False) for num_draws in (2, 4)],
)
def test_the_law_of_an_epoch(weights, num_draws, replacement):
    drawn = epochs(IndexSampler(weights, num_draws, replacement=replacement), 2500)
    weights = [1] * weights if isinstance(weights, int) else weights
    assert_sequences(drawn, sequence_law(weights, num_draws, replacement))


def test_defaults_are_those_of_torch_s_samplers():
    assert sorted(IndexSampler(50)) == list(range(50))
    weighted = list(IndexSampler([1.0] * 50))
    assert len(set(weighted)) < len(weighted) == 50
    assert sorted(IndexSampler([1, 0, 2, 0], replacement=False)) == [0, 2]
    assert {type(each) for kind in KINDS.values() for each in IndexSampler(**kind)} == {int}


@pytest.mark.parametrize("size", [2**16, 2**16 + 1, 257**2, 150_001])
def test_a_long_shuffle_is_a_permutation_without_pattern(size):
    order, later = map(np.array, epochs(IndexSampler(size), 2))
    assert np.array_equal(np.sort(order), np.arange(size))
    side = math.isqrt(size - 1) + 1  # the stride at which a Feistel network would show
    pairs = [(np.arange(size), order), (order, later)]
    pairs += [(order[:-lag], order[lag:]) for lag in (1, 2, side)]
    for first, second in pairs:
        for digit in (lambda x: x * 16 // size, lambda x: x % 16, lambda x: x % side % 16):
            table = np.bincount(digit(first) * 16 + digit(second)).reshape(16, 16)
            assert stats.chi2_contingency(table).pvalue > ALPHA
    # In a uniform order, the number of ascents is normal and that of fixed points Poisson(1).
    ascents = (np.diff(order) > 0).sum()
    assert abs(ascents - (size - 1) / 2) < stats.norm.isf(ALPHA / 2) * math.sqrt((size + 1) / 12)
    assert (order == np.arange(size)).sum() <= stats.poisson.isf(ALPHA, 1)


def test_the_first_items_of_a_long_shuffle_are_uniform_over_seeds():
    size = 2**16 + 1
    first = np.array([list(IndexSampler(size, 4, seed=seed)) for seed in range(600)])
    assert_cdf(first[:, 0] / size, stats.uniform.cdf)
    assert_sequences(first.argsort().tolist(), sequence_law([1] * 4, 4, False))


@pytest.mark.parametrize("replacement", [False, True])
@pytest.mark.parametrize("size", [10**9, 3 * 2**60, 2**62])
def test_a_huge_epoch_starts_and_resumes_in_constant_memory(size, replacement):
    tracemalloc.start()
    try:
        sampler = IndexSampler(size, replacement=replacement, rank=1, world_size=2)
        first = take(sampler, 5000)
        sampler.load_state_dict(sampler.state_dict() | {"position": size - 10})
        last = take(sampler, 99)
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()
    assert (len(sampler), len(last)) == (size // 2, 5)
    assert replacement or len({*first, *last}) == 5005
    assert_pmf([item * 6 // size for item in first], [1 / 6] * 6)


@pytest.mark.parametrize("scale", [5e-324, 1.0, 1e307])
@pytest.mark.parametrize("replacement", [False, True])
def test_weights_of_any_size(scale, replacement):
    weights = np.tile([0, scale, 3 * scale], 50_000)
    drawn = np.array(list(IndexSampler(weights, 500, replacement=replacement)))
    assert_pmf(drawn % 3, [0, 0.25, 0.75])
    assert_rates(drawn >= 75_000, 0.5)


def test_a_tiny_weight_keeps_its_mass():
    masses = np.diff(_orders.cumulative_masses(np.array([0, 1.0, 1e-12, 0, 1e-300, 2.0])))
    assert masses[2:4].tolist() == [0, 1]
    assert masses[1] / masses[0] == pytest.approx(1e-12, rel=1e-5)


def test_the_portable_logarithm():
    near_one = 1 - 2.0 ** -np.arange(1, 54)
    x = np.concatenate([np.linspace(1e-3, 0.999, 5000), near_one, 1 - near_one])
    np.testing.assert_allclose(_orders._log(x), np.log(x), rtol=2e-15)


@every_kind
def test_the_seed_and_the_epoch_alone_fix_the_order(kind):
    streams = torch.get_rng_state(), pickle.dumps(np.random.get_state())
    with torch.device("meta"), np.errstate(all="raise"):
        orders = [
            each for seed in (0, 1, 2**80) for each in epochs(IndexSampler(**kind, seed=seed), 2)
        ]
    assert len(set(map(tuple, orders))) == 6
    assert torch.get_rng_state().equal(streams[0])
    assert pickle.dumps(np.random.get_state()) == streams[1]
    torch.manual_seed(5)
    sampler = IndexSampler(**kind)
    assert list(sampler) == list(sampler) == orders[0]


@every_kind
@given(st.lists(st.tuples(st.integers(1, 7), st.integers(0, 9)), max_size=4), st.integers(1, 7))
def test_a_run_resumed_at_any_world_sizes_is_one_sequence(kind, legs, last_size):
    whole, seen, state = epochs(IndexSampler(**kind), 4)[3], [], None
    for size, steps in [*legs, (last_size, 99)]:
        samplers = [IndexSampler(**kind, rank=rank, world_size=size) for rank in range(size)]
        for sampler in samplers:
            if state:
                sampler.load_state_dict(json.loads(json.dumps(state)))
            sampler.set_epoch(3)
            assert len(sampler) == len(whole) // size
        seen += in_turns(take(sampler, steps) for sampler in samplers)
        state = samplers[-1].state_dict()
        assert all(sampler.state_dict() == state for sampler in samplers)
    assert seen == whole[: len(seen)]
    assert len(whole) - len(seen) < last_size


def test_ranks_agree_across_the_edges_of_their_buffers():
    shares = [list(IndexSampler(20_000, rank=rank, world_size=3)) for rank in range(3)]
    assert in_turns(shares) == list(IndexSampler(20_000))[:-2]


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize(("batch_size", "workers"), [(4, 0), (4, 1), (None, 1)])
def test_a_plain_loop_says_how_far_it_got(batch_size, workers):
    seen, state = [], None
    for steps in 2, 3, 99, 99:
        sampler = IndexSampler(43, rank=1, world_size=2)
        if state:
            sampler.load_state_dict(state)
        loader = DataLoader(torch.arange(43), batch_size, sampler=sampler, num_workers=workers)
        for step, batch in enumerate(itertools.islice(loader, steps), 1):
            seen += batch.view(-1).tolist()
            state = sampler.state_dict(num_consumed=step * (batch_size or 1))
    assert seen == list(IndexSampler(43, rank=1, world_size=2))


def test_a_loaded_position_serves_one_loop_of_its_epoch():
    sampler = IndexSampler(20)
    whole = epochs(sampler, 3)
    sampler.set_epoch(1)
    take(sampler, 7)
    state = sampler.state_dict()
    sampler.set_epoch(2)
    assert (sampler.state_dict()["epoch"], sampler.state_dict()["position"]) == (2, 0)
    sampler.load_state_dict(state)
    iter(sampler)  # as loaders do
    assert (sampler.epoch, sampler.state_dict()) == (1, state)
    for twin in copy.deepcopy(sampler), pickle.loads(pickle.dumps(sampler)), sampler:
        assert [list(twin), list(twin)] == [whole[1][7:], whole[1]]
    sampler.load_state_dict(sampler.state_dict())
    assert list(sampler) == []
    sampler.load_state_dict(state)
    made_earlier = iter(sampler)
    sampler.set_epoch(2)
    assert list(made_earlier) == list(sampler) == whole[2]


@pytest.mark.parametrize("replacement", [False, True])
def test_weights_are_read_from_any_container_and_copied(replacement):
    values = [0.5, 0.0, 2.0, 1.0, 4.0, 0.25]
    expected = list(IndexSampler(values, replacement=replacement))
    tensor = torch.tensor(values, dtype=torch.float64, requires_grad=True)
    containers = [tensor, tensor.bfloat16(), np.float16(values), pd.Series(values)]
    samplers = [IndexSampler(each, replacement=replacement) for each in containers]
    tensor.data.fill_(1)
    assert [list(each) for each in samplers] == [expected] * 4


def test_weights_on_a_device(device):
    assert list(IndexSampler(torch.tensor([1.0, 3], device=device), 9)) == list(
        IndexSampler([1, 3], 9)
    )


def shares(rank, built_earlier):
    return list(built_earlier), list(IndexSampler(11)), list(IndexSampler(11, world_size=1))


def test_ranks_come_from_the_process_group_even_if_it_starts_later():
    whole = list(IndexSampler(11))
    for rank, found in enumerate(run_ranks(shares, IndexSampler(11))):
        assert found == (whole[rank:10:2], whole[rank:10:2], whole)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"weights": 0}, ValueError, "number of items, must be from 1"),
        ({"weights": 5.0}, TypeError, "number of items, must be an integer"),
        ({"weights": []}, ValueError, "non-empty vector"),
        ({"weights": [[1.0]]}, ValueError, "non-empty vector"),
        ({"weights": [1, math.nan]}, ValueError, "weights must be finite and non-negative"),
        ({"weights": [0, 0]}, ValueError, "the largest of weights must be positive"),
        ({"weights": torch.utils.data.TensorDataset(torch.ones(3))}, TypeError, r"len\(dataset\)"),
        ({"weights": range(5)}, TypeError, r"len\(dataset\)"),
        ({"num_draws": 6}, ValueError, "at most the number of items, 5"),
        ({"weights": [1, 0], "num_draws": 2, "replacement": False}, ValueError, "positive weights"),
        ({"num_draws": 0}, ValueError, "num_draws"),
        ({"replacement": 1}, TypeError, "replacement"),
        ({"seed": None}, TypeError, "seed"),
        ({"rank": 2, "world_size": 2}, ValueError, "rank must be less than world_size=2"),
        ({"rank": 1}, ValueError, "rank must be less than world_size=1"),
        ({"world_size": 2}, ValueError, "rank must be given"),
        ({"rank": 0, "world_size": 6}, ValueError, "a draw for each of 6 ranks"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        iter(IndexSampler(**{"weights": 5} | arguments))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2"),
        ({"seed": 1}, "seed=1, and this sampler has 0"),
        ({"num_items": 8}, "num_items=8"),
        ({"num_draws": 8}, "num_draws=8"),
        ({"replacement": True}, "replacement=True"),
        ({"position": 10}, "position of state_dict must be from 0 to 9"),
        ({"epoch": -1}, "epoch of state_dict"),
    ],
)
def test_a_state_of_another_sequence_is_refused_and_changes_nothing(change, message):
    sampler = IndexSampler(9)
    state = sampler.state_dict()
    with pytest.raises(ValueError, match=message):
        sampler.load_state_dict(state | {"epoch": 4, "position": 3} | change)
    assert sampler.state_dict() == state


def test_other_states_weights_and_counts_are_named():
    sampler = IndexSampler([1, 2, 3])
    with pytest.raises(ValueError, match="must be an IndexSampler's"):
        sampler.load_state_dict({"yielded": 2})
    with pytest.warns(RuntimeWarning, match="other weights"):
        sampler.load_state_dict(IndexSampler([1, 2, 4]).state_dict())
    take(sampler, 1)
    with pytest.raises(ValueError, match="num_consumed must be from 0 to 1, got 2"):
        sampler.state_dict(2)
