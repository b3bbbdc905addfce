from collections import defaultdict

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers.edge_lists import assert_graph_law, assert_valid
from tests.helpers.laws import assert_pmf
from torchsamp.graphs import configuration_model, power_law_degrees


def pairings(stubs):
    if not stubs:
        yield ()
    for place in range(1, len(stubs)):
        for rest in pairings(stubs[1:place] + stubs[place + 1 :]):
            yield ((stubs[0], stubs[place]), *rest)


@pytest.mark.parametrize("erased", [False, True])
def test_all_pairings_are_equally_likely(erased):
    law = defaultdict(float)
    for edges in pairings([0, 0, 0, 1, 1, 2, 2, 4]):
        kept = {(i, j) for i, j in edges if i != j} if erased else edges
        law[tuple(sorted(kept))] += 1 / 105
    assert_graph_law(configuration_model([3, 2, 2, 0, 1], (30_000,), erased=erased), law)


@given(st.lists(st.integers(0, 20), max_size=8))
def test_degrees_are_exact_until_erased(degrees):
    degrees = torch.tensor([*degrees, sum(degrees) % 2])
    degrees = torch.stack([degrees, 2 * degrees.flip(0)])
    full, erased = (
        configuration_model(degrees, (2,), erased=flag, generator=torch.Generator().manual_seed(1))
        for flag in (False, True)
    )
    assert_valid(full, simple=False)
    assert_valid(erased)
    assert (full.to_dense().sum(-1) == degrees).all()
    assert torch.equal(
        erased.to_dense(), full.to_dense().clamp(max=1) * (1 - torch.eye(len(degrees.T)))
    )


def test_a_large_sequence_is_matched():
    degrees = power_law_degrees(100_001, 2.5, min_degree=2)
    assert torch.equal(configuration_model(degrees).edge_index[0].bincount(), degrees)
    assert configuration_model([]).edge_index.shape == (2, 0)


@pytest.mark.parametrize("low", [1, 2])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_degrees_are_independent_but_for_their_parity(low, dtype):
    exponents = torch.tensor([0, 2.5], dtype=dtype)
    draws = power_law_degrees(3, exponents, (30_000,), min_degree=low, max_degree=low + 3)
    sequences = torch.cartesian_prod(*[torch.arange(low, low + 4)] * 3)
    for member, exponent in zip(draws.unbind(1), exponents, strict=True):
        weights = sequences.prod(1).double() ** -exponent * (sequences.sum(1) % 2 == 0)
        assert_pmf((member - low) @ torch.tensor([16, 4, 1]), weights / weights.sum())


@pytest.mark.parametrize("exponent", [200, 1e308])
def test_an_unlikely_even_sum_is_still_reached(exponent):
    degrees = power_law_degrees(5, exponent, (2000,))
    assert (degrees.sum(1) == 6).all()
    assert_pmf(degrees.argmax(1), [0.2] * 5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: configuration_model([1, 1, 1]), "sum of degrees must be even.*got 3"),
        (lambda: configuration_model([[1, 2], [2, 1]]), "even"),
        (lambda: configuration_model([3, -1]), "degrees.*got -1"),
        (lambda: configuration_model([1.5, 0.5]), "whole"),
        (lambda: configuration_model(4), "shape"),
        (lambda: configuration_model([2**62] * 4), "max_edges"),
        (lambda: power_law_degrees(3, 2, min_degree=3, max_degree=3), "even sum"),
        (lambda: power_law_degrees(3, 2, min_degree=3, max_degree=2), "max_degree"),
        (lambda: power_law_degrees(3, 2, min_degree=0), "min_degree"),
        (lambda: power_law_degrees(3, -2), "exponent"),
        (lambda: power_law_degrees(3, 2, max_degree=10**12), "max_elements"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
