import itertools
import math

import mpmath
import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.helpers.laws import assert_counts, assert_pmf
from torchsamp.mcmc import MarkovChain

MOBILITY = np.array([[0.65, 0.28, 0.07], [0.15, 0.67, 0.18], [0.12, 0.36, 0.52]])
SPARSE = np.array([[0, 1, 0], [0.25, 0, 0.75], [0.5, 0.5, 0]])
BOTH = np.stack([MOBILITY, SPARSE])


def test_stationary(dtype, device):
    probs = MarkovChain(torch.tensor(MOBILITY, dtype=dtype, device=device)).stationary()
    expected = torch.tensor([0.28650138, 0.48852158, 0.22497704], dtype=dtype, device=device)
    assert_close(probs, expected)


@pytest.mark.parametrize("coupling", [1e-8, 1e-30, 1e-250])
def test_nearly_reducible(coupling):
    matrix = np.random.default_rng(0).random((6, 6))
    matrix[:3, 3:] *= coupling
    matrix[3:, :3] *= coupling * 1e-5
    matrix /= matrix.sum(1, keepdims=True)
    with mpmath.workdps(400):
        system = mpmath.matrix(matrix.T.tolist())
        for i in range(6):
            system[i, i] = -sum(system[j, i] for j in range(6) if j != i)
        system[0, :] = mpmath.ones(1, 6)
        expected = [float(p) for p in mpmath.lu_solve(system, [1, 0, 0, 0, 0, 0])]
    np.testing.assert_allclose(MarkovChain(matrix).stationary(), expected, rtol=1e-12)


@pytest.mark.parametrize("shuffle", [False, True])
def test_two_wells_with_a_barrier_beyond_float64(shuffle):
    logits = 40.0 * (torch.arange(61).double() - 30).abs() + torch.linspace(0, 1, 61)
    ring = torch.eye(61).double().roll(1, 0)
    ring[0, -1] = 0
    walk = (ring + ring.T) / 2
    walk[0, 0] = walk[-1, -1] = 0.5
    order = np.random.default_rng(0).permutation(61) if shuffle else np.arange(61)
    chain = MarkovChain(walk[order][:, order]).metropolis_hastings(logits=logits[order])
    assert_close(chain.stationary(), logits[order].softmax(0), rtol=1e-9, atol=1e-300)
    assert chain.is_reversible()


@settings(max_examples=100)
@given(
    st.integers(1, 7).flatmap(
        lambda k: st.tuples(*[st.sets(st.integers(0, k - 1), min_size=1, max_size=2)] * k)
    )
)
def test_structure_agrees_with_networkx(successors):
    graph = nx.DiGraph(dict(enumerate(map(list, successors))))
    matrix = nx.to_numpy_array(graph, range(len(successors)))
    matrix /= matrix.sum(1, keepdims=True)
    chain, closed = MarkovChain(matrix), list(nx.attracting_components(graph))
    labels = [next((min(c) for c in closed if i in c), -1) for i in range(len(matrix))]
    assert chain.closed_classes().tolist() == labels
    assert chain.is_irreducible() == nx.is_strongly_connected(graph)
    if chain.is_irreducible():
        assert chain.period() == math.gcd(*map(len, nx.simple_cycles(graph)))
    if len(closed) == 1:
        probs = chain.stationary().numpy()
        np.testing.assert_allclose(probs @ matrix, probs, rtol=1e-12)
        assert (probs > 0).tolist() == [label >= 0 for label in labels]
    else:
        with pytest.raises(ValueError, match=f"{len(closed)} closed classes"):
            chain.stationary()


def test_batches_with_different_structure():
    cycle = np.roll(np.eye(6), 1, 1)
    matrices = np.stack([cycle, (cycle + cycle.T) / 2, (cycle + np.eye(6)) / 2, np.eye(6)])
    assert MarkovChain(matrices).is_irreducible().tolist() == [True, True, True, False]
    assert MarkovChain(matrices[:3]).period().tolist() == [6, 2, 1]
    assert MarkovChain(matrices[:3]).is_reversible().tolist() == [False, True, False]
    for method in (MarkovChain.period, MarkovChain.stationary):
        with pytest.raises(ValueError, match=r"transition_matrix\[3\] is reducible"):
            method(MarkovChain(matrices))
    absorbing = MarkovChain([[[1, 0], [0.5, 0.5]], [[0.5, 0.5], [0, 1]]])
    assert absorbing.stationary().tolist() == [[1, 0], [0, 1]]
    assert MarkovChain(torch.ones(0, 1, 1)).stationary().shape == (0, 1)


def test_many_paths_have_the_joint_law(dtype):
    start, generator = [0.2, 0.0, 0.8], torch.Generator().manual_seed(0)
    chain = MarkovChain(torch.tensor(BOTH, dtype=dtype))
    paths = chain.sample(2, 50_000, initial_probs=start, generator=generator)
    for matrix, codes in zip(BOTH, (paths @ torch.tensor([9, 3, 1])).T, strict=True):
        triples = itertools.product(range(3), repeat=3)
        assert_pmf(codes, [start[a] * matrix[a, b] * matrix[b, c] for a, b, c in triples])


@pytest.mark.parametrize(("count", "steps"), [(1, 100_001), (300, 333)])
def test_long_paths_have_the_transition_rates(count, steps):
    generator = torch.Generator().manual_seed(0)
    paths = MarkovChain(BOTH).sample(steps, count, initial_state=[2, 1], generator=generator)
    assert (paths[..., 0] == torch.tensor([2, 1])).all()
    for matrix, path in zip(BOTH, paths.unbind(1), strict=True):
        counts = (3 * path[:, :-1] + path[:, 1:]).flatten().bincount(minlength=9).view(3, 3)
        for row, probabilities in zip(counts.numpy(), matrix, strict=True):
            assert_counts(row, row.sum(), probabilities)


@given(st.integers(1, 40), st.integers(0, 70), st.sampled_from([1, 600]))
def test_a_cycle_is_followed_exactly(size, steps, count):
    paths = MarkovChain(torch.eye(size).roll(1, 1)).sample(steps, count, initial_state=0)
    assert torch.equal(paths, (torch.arange(steps + 1) % size).expand(count, -1))


@pytest.mark.parametrize("steps", [0, 1, 2, 7, 100])
def test_n_steps(steps):
    chain, power = MarkovChain(BOTH), np.linalg.matrix_power(BOTH, steps)
    np.testing.assert_allclose(chain.n_step_matrix(steps), power)
    np.testing.assert_allclose(chain.distribution(steps, initial_state=1), power[:, 1])
    mixed = chain.distribution(steps, initial_probs=[1, 0, 3])
    np.testing.assert_allclose(mixed, [0.25, 0, 0.75] @ power)


def test_rounding_does_not_grow_with_the_steps():
    chain = MarkovChain(BOTH)
    assert_close(chain.distribution(10**30, initial_state=0), chain.stationary())


def test_metropolis_hastings():
    target, expected = np.array([0.5, 0.2, 0.3]), np.zeros((2, 3, 3))
    for i, j in itertools.permutations(range(3), 2):
        expected[:, i, j] = np.minimum(BOTH[:, i, j], target[j] / target[i] * BOTH[:, j, i])
    expected += np.eye(3) * (1 - expected.sum(-1, keepdims=True))
    chain = MarkovChain(BOTH).metropolis_hastings(10 * target)
    np.testing.assert_allclose(chain.transition_matrix, expected, atol=1e-15)
    assert chain.is_reversible(target).all()
    assert not chain.is_reversible([1, 1, 1]).any()
    with_zero = MarkovChain(MOBILITY).metropolis_hastings([0, 1, 3])
    np.testing.assert_allclose(with_zero.stationary(), [0, 0.25, 0.75])


def test_gradients():
    def results(scores, logits):
        chain = MarkovChain(scores.softmax(-1))
        corrected = MarkovChain(SPARSE).metropolis_hastings(logits=logits).transition_matrix
        return chain.stationary(), chain.distribution(5, initial_probs=logits.exp()), corrected

    inputs = [torch.tensor(x, requires_grad=True) for x in (BOTH, MOBILITY[0])]
    assert torch.autograd.gradcheck(results, inputs)
    assert torch.autograd.gradgradcheck(results, inputs)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: MarkovChain(MOBILITY.T), "row sum of transition_matrix must be 1"),
        (lambda _: MarkovChain([[1.5, -0.5], [0, 1]]), "non-negative, got -0.5"),
        (lambda _: MarkovChain([[0.5, 0.5]]), "transition_matrix must have shape"),
        (lambda chain: chain.sample(3), "exactly one of initial_state, initial_probs"),
        (lambda chain: chain.sample(-1, initial_state=0), "num_steps"),
        (lambda chain: chain.sample(3, initial_state=-1), "from 0 to 2, got -1"),
        (lambda chain: chain.sample(3, initial_state=[0.5, 0.5]), "initial_state must be an int"),
        (lambda chain: chain.distribution(3, initial_state=[0, 1, 2]), "must broadcast"),
        (lambda chain: chain.metropolis_hastings([0, 0, 0]), "largest of probs"),
        (lambda chain: chain.metropolis_hastings(logits=[0, math.nan, 0]), "logits"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(MarkovChain(BOTH))
