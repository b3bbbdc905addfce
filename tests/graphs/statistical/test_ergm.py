import itertools
import math

import networkx as nx
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.helpers.laws import assert_mean, assert_pmf, assert_rates
from torchsamp import mcmc
from torchsamp.graphs import ERGM, Graph, Term

LABELS, AGES = [0, 1, 0, 2, 1], [0.5, -1.0, 2.0, 0.25, 0.0]
PAIRS = list(itertools.combinations(range(5), 2))
ROWS, COLUMNS = torch.tensor(PAIRS).T
# Graph number g has pair p where bit p of g is set.
PEERS = [
    nx.compose(nx.empty_graph(5), nx.Graph([e for p, e in enumerate(PAIRS) if g >> p & 1]))
    for g in range(1024)
]
ALL = torch.stack([torch.from_numpy(nx.to_numpy_array(peer)) for peer in PEERS])


def stars(k):
    return Term.k_stars(k), lambda g: sum(math.comb(degree, k) for _, degree in g.degree)


def partners(decay):
    def oracle(g):
        counts = [len(set(g[i]) & set(g[j])) for i, j in g.edges]
        return math.exp(decay) * sum(1 - (1 - math.exp(-decay)) ** count for count in counts)

    return Term.shared_partners(decay), oracle


TERMS = {
    "edges": (Term.edges(), nx.number_of_edges),
    "2-stars": stars(2),
    "3-stars": stars(3),
    "triangles": (Term.triangles(), lambda g: sum(nx.triangles(g).values()) / 3),
    "partners": partners(0.7),
    "match": (Term.node_match(LABELS), lambda g: sum(LABELS[i] == LABELS[j] for i, j in g.edges)),
    "covariate": (Term.node_covariate(AGES), lambda g: sum(AGES[i] + AGES[j] for i, j in g.edges)),
    "own": (Term(lambda a: (a.sum(-1) == 0).sum(-1)), nx.number_of_isolates),
    "gaps": (
        Term.edge_covariate([[abs(a - b) for a in AGES] for b in AGES]),
        lambda g: sum(abs(AGES[i] - AGES[j]) for i, j in g.edges),
    ),
    "own view": (Term(lambda a: a[:, 3, 1]), lambda g: g.has_edge(1, 3)),
    "4-stars": stars(4),
    "huge stars": stars(10**9),
    "partners, no decay": partners(0),
    "partners, flat": (Term.shared_partners(1e4), lambda g: sum(nx.triangles(g).values())),
}
VALUES = {
    name: torch.tensor([oracle(peer) for peer in PEERS], dtype=torch.float64)
    for name, (_, oracle) in TERMS.items()
}


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize("name", TERMS)
def test_statistic_and_change_on_every_graph(name, dtype):
    term, values, numbers = TERMS[name][0], VALUES[name].to(dtype), torch.arange(1024)
    assert_close(term.statistic(ALL.to(dtype)), values)
    for bit, (i, j) in enumerate(PAIRS):
        without = numbers[numbers >> bit & 1 == 0]
        change = term.change(ALL[without].to(dtype), i, j)
        assert_close(change, values[without + 2**bit] - values[without])


@given(st.integers(2, 14), st.floats(0, 1), st.floats(0, 60), st.integers(2, 8))
def test_changes_are_differences_on_larger_graphs(size, p, decay, k):
    upper = (torch.rand(6, size, size, generator=seeded()) < p).triu(1).double()
    upper[:, 0, -1] = 0
    adjacency = upper + upper.mT
    for term in [Term.shared_partners(decay), Term.k_stars(k), Term.triangles()]:
        expected = Term(term.statistic).change(adjacency, 0, size - 1)
        assert_close(term.change(adjacency, 0, size - 1), expected)


def test_draws_follow_the_enumerated_law(dtype):
    names = list(TERMS)[:8]
    coefficients = torch.tensor(
        [[-0.5, -0.2, 0.1, 0.4, 0.3, 0.8, -0.3, 0.5], [0.6, 0.1, -0.3, -0.7, 0.2, -0.5, 0.2, -0.4]]
    )
    values = torch.stack([VALUES[name] for name in names], -1)
    model = ERGM(5, [TERMS[name][0] for name in names], coefficients.to(dtype))
    draws = model.sample((8000,), num_sweeps=10, generator=seeded())
    numbers = (draws.to_dense(torch.int64)[..., ROWS, COLUMNS] << torch.arange(10)).sum(-1)
    statistics = model.statistics(draws)
    for member, law in enumerate((coefficients.double() @ values.T).softmax(-1)):
        assert_pmf(numbers[:, member], law)
        assert_mean(statistics[:, member], law @ values)


def test_independent_pairs_are_exact_after_one_sweep():
    model = ERGM(5, [Term.edges(), Term.node_match(LABELS)], [-1.0, 2.0])
    complete = Graph.from_networkx(nx.complete_graph(5))
    draws = model.sample((20_000,), num_sweeps=1, initial=complete, generator=seeded())
    probs = [1 / (1 + math.exp(-1 if LABELS[i] == LABELS[j] else 1)) for i, j in PAIRS]
    assert_rates(draws.to_dense()[:, ROWS, COLUMNS], probs)


def test_runs_as_a_kernel_and_keeps_its_input():
    model = ERGM(5, [Term.edges(), Term.triangles()], [-0.5, 0.4])
    start = torch.zeros(3, 5, 5, dtype=torch.bool)
    whole = mcmc.sample(model, start, 6, warmup=0, generator=seeded())
    options = {"generator": seeded(), "warmup": 0, "keep": lambda s: model.statistics(s.position)}
    half = mcmc.sample(model, start, 3, **options)
    rest = mcmc.sample(model, half.final_state, 3, **options)
    assert_close(torch.cat([half.draws, rest.draws], 1), model.statistics(whole.draws))
    assert_close(model.statistics(half.final_state.position), half.draws[:, -1])


def test_a_degenerate_model_remembers_its_start():
    model = ERGM(12, [Term.edges(), Term.triangles()], [-20.0, 4.0])
    starts = torch.stack([torch.zeros(12, 12), 1 - torch.eye(12)])
    draws = model.sample((2,), num_sweeps=3, initial=starts, generator=seeded())
    assert model.statistics(draws).tolist() == [[0, 0], [66, 220]]


def test_an_interrupt_returns_no_draws():
    def change(adjacency, i, j):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ERGM(3, [Term(Term.edges().statistic, change)], [1.0]).sample(num_sweeps=1)


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        (Term.edges(), {"num_sweeps": 0}, "num_sweeps"),
        (Term.edges(), {"max_pairs": 8}, "max_pairs"),
        (Term.edges(), {"initial": torch.eye(3)}, "diagonal of initial"),
        (Term.edges(), {"initial": torch.ones(3, 3).triu(1)}, "transpose"),
        (Term.edges(), {"initial": 2 - 2 * torch.eye(3)}, "0 and 1"),
        (Term.edges(), {"initial": torch.zeros(4, 4)}, "initial must have shape"),
        (Term.edges(), {"initial": torch.zeros(2, 3, 3)}, "broadcasts"),
        (Term.node_match(LABELS), {}, "labels must cover 3 nodes"),
        (Term(torch.sum), {}, "statistic must return"),
        (Term(lambda a: a.sum((1, 2)).log()), {}, "statistics of initial"),
        (Term(lambda a: (-a.sum((1, 2))).sqrt()), {}, "changes must be numbers"),
    ],
)
def test_bad_runs(term, options, message):
    with pytest.raises(ValueError, match=message):
        ERGM(3, [term], [1.0]).sample(**{"num_sweeps": 1} | options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ERGM(3, ["edges"], [1.0]), "terms"),
        (lambda: ERGM(3, [Term.edges()], [1.0, 2.0]), "coefficients"),
        (lambda: ERGM(3, [Term.edges()], [[1.0], [2.0]]).init(torch.zeros(3, 3, 3)), "3 chains"),
        (lambda: Term(3), "statistic"),
        (lambda: Term.k_stars(1), "k must"),
        (lambda: Term.shared_partners(-1), "decay"),
        (lambda: Term.node_covariate([1.0, math.nan]), "values"),
        (lambda: Term.edge_covariate([[0, 1], [2, 0]]), "symmetric"),
    ],
)
def test_bad_models(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_change_takes_the_two_nodes_in_either_order():
    adjacency = torch.tensor([[[0.0, 1, 0], [1, 0, 1], [0, 1, 0]]])
    assert Term.k_stars(2).change(adjacency, 2, 0).tolist() == [2]
    with pytest.raises(ValueError, match="distinct nodes"):
        Term.k_stars(2).change(adjacency, 1, 1)
    with pytest.raises(ValueError, match="j must be from 0 to 2"):
        Term.k_stars(2).change(adjacency, 0, 3)


def test_a_tiny_covariate_must_be_symmetric_too():
    with pytest.raises(ValueError, match="symmetric"):
        Term.edge_covariate([[0, 1e-9], [3e-9, 0]])
