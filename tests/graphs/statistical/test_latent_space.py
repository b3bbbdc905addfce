import math

import mpmath
import numpy as np
import pytest
import torch
from scipy import special, stats
from scipy.spatial.distance import cdist
from torch.testing import assert_close

from tests.helpers.laws import assert_rates
from torchsamp.graphs import Graph, LatentSpaceModel
from torchsamp.graphs._statistical import _latent_space

POSITIONS = np.random.default_rng(0).uniform(0, 0.6, (2, 5, 2))
WEIGHTS, INTERCEPTS = np.array([0.5, 2.0]), np.array([0.05, 0.15])
MODELS = [
    ("distance", "logit", special.expit),
    ("distance", "probit", special.ndtr),
    ("distance", lambda s: -(-s.exp()).expm1(), lambda s: 1 - np.exp(-np.exp(s))),
    ("dot", "logit", special.expit),
    ("dot", "identity", lambda s: s),
]


@pytest.fixture(params=["one block", "row by row"])
def blocks(request, monkeypatch):
    if request.param == "row by row":
        monkeypatch.setattr(_latent_space, "_BLOCK_ELEMENTS", 1)


@pytest.mark.usefixtures("blocks")
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize(("score", "link", "oracle"), MODELS)
def test_law_and_log_prob(score, link, oracle, directed, dtype):
    affinities = [
        -cdist(z, z, "euclidean", w=WEIGHTS) if score == "distance" else z @ np.diag(WEIGHTS) @ z.T
        for z in POSITIONS
    ]
    probs = oracle(np.stack(affinities) + INTERCEPTS[:, None, None]) * (1 - np.eye(5))
    parameters = (torch.tensor(each, dtype=dtype) for each in (POSITIONS, INTERCEPTS, WEIGHTS))
    model = LatentSpaceModel(*parameters, score=score, link=link, directed=directed)
    draws = model.sample((10_000,), generator=torch.Generator().manual_seed(0))
    dense = draws.to_dense(torch.bool)
    assert_rates(dense, probs)
    assert_rates(dense[..., 0, 1] & dense[..., 1, 2], probs[:, 0, 1] * probs[:, 1, 2])
    assert_rates(dense & dense.mT, probs**2 if directed else probs)
    for chosen in [(slice(3),), (0, 1), (slice(3), slice(1))]:
        logs = stats.bernoulli.logpmf(dense[chosen].numpy(), probs).sum((-2, -1))
        expected = torch.tensor(logs / (1 if directed else 2), dtype=dtype)
        assert_close(model.log_prob(draws[chosen]), expected)


@pytest.mark.usefixtures("blocks")
@pytest.mark.parametrize(("score", "link"), [model[:2] for model in MODELS])
def test_first_and_second_derivatives(score, link):
    inputs = [torch.tensor(each, requires_grad=True) for each in (POSITIONS[0, :3], INTERCEPTS)]
    inputs.append(torch.tensor(WEIGHTS, requires_grad=True))
    graph = Graph.from_dense([[0, 1, 0], [1, 0, 1], [0, 1, 0]])

    def log_prob(*parameters):
        return LatentSpaceModel(*parameters, score=score, link=link).log_prob(graph)

    assert torch.autograd.gradcheck(log_prob, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(log_prob, inputs, fast_mode=True)


def test_coincident_positions():
    positions, weights = torch.ones(3, 2, requires_grad=True), torch.ones(2, requires_grad=True)
    value = LatentSpaceModel(positions, 0.0, weights).log_prob(Graph.from_dense(1 - torch.eye(3)))
    value.backward()
    assert value.item() == pytest.approx(3 * math.log(0.5))
    assert not positions.grad.any()
    assert not weights.grad.any()


@pytest.mark.parametrize(("link", "law"), [("logit", stats.logistic), ("probit", stats.norm)])
@pytest.mark.parametrize("ends", [(0.0, 500.0), (10_000.0, 10_000.5)])
def test_far_pairs_and_close_pairs_far_from_the_origin(link, law, ends):
    model = LatentSpaceModel(torch.tensor(ends)[:, None], link=link)
    value = model.log_prob(Graph.from_dense([[0, 1], [1, 0]]))
    assert value.item() == pytest.approx(law.logcdf(ends[0] - ends[1]), rel=1e-5)


def test_certain_and_impossible_edges():
    positions = torch.tensor([[1.0, 0], [1, 0], [0, 2]], requires_grad=True)
    model = LatentSpaceModel(positions, score="dot", link="identity")
    graph = model.sample()
    assert graph.to_dense().tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
    assert model.log_prob(graph) == 0
    assert torch.autograd.grad(model.log_prob(graph), positions)[0].isfinite().all()
    assert model.log_prob(Graph.from_dense(torch.zeros(3, 3))) == -math.inf


@pytest.mark.parametrize(("size", "shape"), [(0, (2,)), (1, (2,)), (3, (0,))])
def test_no_pairs(size, shape):
    model = LatentSpaceModel(torch.zeros(size, 2))
    assert torch.equal(model.log_prob(model.sample(shape)), torch.zeros(shape))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"positions": [1.0, 2.0]}, "positions must have shape"),
        ({"weights": [1.0, -1.0]}, "weights must be finite and non-negative"),
        ({"weights": [1.0]}, "weights must have shape"),
        ({"intercept": [1.0] * 3}, "broadcast"),
        ({"score": "cosine"}, "score"),
        ({"link": "log"}, "link"),
        ({"link": "identity"}, "from 0 to 1"),
        ({"link": torch.sum}, "link must return"),
        ({"max_pairs": 19}, "max_pairs"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        LatentSpaceModel(**{"positions": POSITIONS} | arguments).sample()


def test_bad_graphs_and_too_many_edges():
    model = LatentSpaceModel(torch.zeros(2, 1), 100.0)
    for adjacency in [[[0, 2], [2, 0]], [[2, 0], [0, 0]]]:
        with pytest.raises(ValueError, match="no loops or parallel edges"):
            model.log_prob(Graph.from_dense(adjacency))
    with pytest.raises(ValueError, match="2 nodes and directed=False"):
        model.log_prob(Graph.from_dense(torch.zeros(2, 2), directed=True))
    with pytest.raises(ValueError, match="max_edges"):
        model.sample((4,), max_edges=3)


@pytest.mark.parametrize("score", [2.0, -4.9, -5.0, -5.1, -30.0, -1e3, -1e5, -1e9])
def test_probit_gradient_in_the_tail(score, dtype):
    intercept = torch.tensor(score, dtype=dtype, requires_grad=True)
    model = LatentSpaceModel(torch.zeros(2, 1, dtype=dtype), intercept, link="probit")
    model.log_prob(Graph.from_dense([[0, 1], [1, 0]])).backward()
    with mpmath.workdps(50):
        expected = float(mpmath.npdf(score) / mpmath.ncdf(score))
    assert intercept.grad.item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.usefixtures("blocks")
@pytest.mark.parametrize("directed", [False, True])
def test_link_with_a_pole_at_distance_zero(directed):
    intercept, scale = (torch.tensor(each, requires_grad=True) for each in (0.0, 0.5))
    model = LatentSpaceModel(
        [[0.0], [1.0], [3.0]], intercept, link=lambda s: scale / s**2, directed=directed
    )
    model.log_prob(Graph.from_dense(1 - torch.eye(3), directed)).backward()
    assert intercept.grad.item() == pytest.approx((1 + directed) * (2 / 1 + 2 / 2 + 2 / 3))
    assert scale.grad.item() == pytest.approx((1 + directed) * 3 / 0.5)


def test_half_precision_log_prob_does_not_overflow():
    model = LatentSpaceModel(torch.zeros(500, 1, dtype=torch.float16))
    value = model.log_prob(Graph.from_dense(torch.zeros(500, 500)))
    assert value.item() == pytest.approx(math.comb(500, 2) * math.log(0.5), rel=1e-5)
