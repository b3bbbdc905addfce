import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from tests.helpers.laws import assert_cdf, assert_counts, assert_mean, assert_rates
from torchsamp.matrices import NormalInverseWishart
from torchsamp.processes import dirichlet_mixture_posterior

DATA = np.array([[0.0, 0.2], [0.5, 0.9], [2.0, -1.0], [2.5, 0.5]])
LOC, PRECISION, DF, SCALE = np.array([1.0, 0.0]), 0.5, 4.0, np.array([[2.0, 0.6], [0.6, 1.0]])


def run(data=DATA, concentration=1.0, num_draws=1, dtype=torch.float64, **options):
    base = NormalInverseWishart(torch.tensor(LOC, dtype=dtype), PRECISION, DF, SCALE.tolist())
    options = {"warmup": 25, "generator": torch.Generator().manual_seed(0)} | options
    data = torch.as_tensor(data, dtype=dtype)
    return dirichlet_mixture_posterior(data, concentration, base, num_draws, **options)


def partitions(size):
    found = [[0]]
    for _ in range(size - 1):
        found = [[*labels, new] for labels in found for new in range(max(labels) + 2)]
    return np.array(found)


def evidence(points):
    """The marginal density of one cluster, which is a matrix t."""
    count, offsets = len(points), points - LOC
    rows = np.eye(count) + 1 / PRECISION
    return (
        math.exp(special.multigammaln((DF + count) / 2, 2) - special.multigammaln(DF / 2, 2))
        * np.linalg.det(SCALE) ** (DF / 2)
        / np.linalg.det(SCALE + offsets.T @ np.linalg.solve(rows, offsets)) ** ((DF + count) / 2)
        / (np.linalg.det(rows) * math.pi**count)
    )


def joint(data, factor):
    """p(partition, data), where ``factor(m)`` is a^m Gamma(a) / Gamma(a + n) for m clusters."""
    return np.array(
        [
            factor(labels.max() + 1)
            * math.prod(
                math.gamma((labels == c).sum()) * evidence(data[labels == c]) for c in set(labels)
            )
            for labels in partitions(len(data))
        ]
    )


def together(labels):
    return labels[..., None] == labels[..., None, :]


def assert_partitions(posterior, masses):
    matches = together(posterior.labels.numpy()) == together(partitions(len(DATA)))
    assert_rates(matches.all((-2, -1)), masses / masses.sum())


def test_agrees_with_enumeration(dtype):
    alpha, chains = 0.7, 5000
    posterior = run(concentration=alpha, num_chains=chains, truncation=12, warmup=15, dtype=dtype)
    masses = joint(DATA, lambda m: alpha**m / special.poch(alpha, 4))
    assert_partitions(posterior, masses)
    assert posterior.truncation_error.mean() < 0.005

    pairs = np.average(together(partitions(4)), 0, masses)
    counts = (posterior.coclustering().numpy() * chains).round()
    upper = np.triu_indices(4, 1)
    assert_counts(counts[upper], chains, pairs[upper])
    best = ((together(partitions(4)) - pairs) ** 2).sum((1, 2)).argmin()
    assert (together(posterior.partition().numpy()) == together(partitions(4)[best])).all()

    new = np.array([[1.0, 0.0], [-1.0, 1.5]])
    extended = [
        joint(np.vstack([DATA, x]), lambda m: alpha**m / special.poch(alpha, 5)) for x in new
    ]
    expected = np.sum(extended, 1) / masses.sum()
    np.testing.assert_allclose(posterior.predictive_log_prob(new).exp(), expected, rtol=0.12)


def test_gamma_prior_agrees_with_enumeration():
    prior, grid = stats.gamma(2, scale=1 / 3), np.linspace(1e-9, 12, 20_000)
    kernels = {m: prior.pdf(grid) * grid**m / special.poch(grid, 4) for m in range(1, 5)}
    gamma = torch.distributions.Gamma(2.0, 3.0)
    posterior = run(concentration=gamma, num_chains=5000, truncation=16, dtype=torch.float32)
    assert_partitions(posterior, joint(DATA, lambda m: integrate.trapezoid(kernels[m], grid)))
    cdf = integrate.cumulative_trapezoid(joint(DATA, kernels.get).sum(0), grid, initial=0)
    assert_cdf(posterior.concentration, lambda x: np.interp(x, grid, cdf / cdf[-1]))


def test_one_point_has_known_weights_means_and_truncation_error():
    with pytest.warns(RuntimeWarning, match="truncation=3 is too small"):
        posterior = run(DATA[:1], 2.0, num_chains=20_000, truncation=3, warmup=0)
    assert_mean(posterior.weights[:, 0], [1 / 3, 2 / 9, 4 / 9])
    assert_mean(posterior.means[:, 0], [(DATA[0] + PRECISION * LOC) / (1 + PRECISION), LOC, LOC])
    weights, means, trils = posterior.weights, posterior.means, posterior.scale_trils
    normal = torch.distributions.MultivariateNormal(means, scale_tril=trils)
    chances = (weights.log() + normal.log_prob(torch.tensor(DATA[0]))).softmax(-1)
    torch.testing.assert_close(posterior.truncation_error, chances[..., -1])


def test_draws_are_thinned_and_chains_start_where_told():
    every = run(num_draws=7, warmup=0, initial_labels=[5, 2, 2, 2])
    assert every.labels[:, 0].tolist() == [[1, 0, 0, 0]] * 4
    thinned = run(num_draws=2, warmup=1, thin=3, initial_labels=[5, 2, 2, 2])
    assert torch.equal(thinned.means, every.means[:, 3::3])


@given(st.integers(1, 30), st.integers(1, 3), st.sampled_from([1e-30, 1e-3, 1.0]), st.booleans())
def test_every_draw_is_consistent_even_for_vague_priors(count, size, small, duplicates):
    generator = torch.Generator().manual_seed(count)
    data = 1000 + torch.randn(count, size, generator=generator) * (not duplicates)
    base = NormalInverseWishart(data[0], 1e-3, size - 0.99, torch.eye(size))
    prior = torch.distributions.Gamma(small, 1.0)
    posterior = dirichlet_mixture_posterior(
        data, prior, base, 3, warmup=2, truncation=100, generator=generator
    )
    sizes = torch.nn.functional.one_hot(posterior.labels).sum(-2)
    assert (sizes.diff() <= 0).all()
    assert torch.equal(posterior.num_clusters, (sizes > 0).sum(-1))
    torch.testing.assert_close(posterior.weights.sum(-1), torch.ones(4, 3))
    assert (posterior.concentration > 0).all()
    assert posterior.truncation_error.isfinite().all()
    assert posterior.predictive_log_prob(data).isfinite().all()


def test_progress(capsys):
    run(progress=True)
    assert "26/26" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(DATA[:, 0]), r"data must have shape \(n, 2\)"),
        (lambda: run(DATA[:0]), "n at least 1"),
        (lambda: run(concentration=0), "concentration must be positive"),
        (lambda: run(concentration=[1, 2]), "concentration must be one number"),
        (lambda: run(concentration=torch.distributions.Normal(0, 1)), "a number or a Gamma"),
        (lambda: run(truncation=1), "truncation must be at least 2"),
        (lambda: run(num_draws=10**12), "max_bytes"),
        (lambda: run(thin=0), "thin must be at least 1"),
        (lambda: run(initial_labels=[0, 0, 0, 32]), "initial_labels must be from 0"),
        (lambda: run(initial_labels=[0, 0]), "initial_labels must have shape"),
        (lambda: dirichlet_mixture_posterior(DATA, 1, None, 1), "base must be a Normal"),
        (lambda: run().coclustering(max_pairs=15), "max_pairs"),
        (lambda: run(num_draws=0).partition(), "at least one draw"),
        (lambda: run().predictive_log_prob([1.0]), "points must have shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
