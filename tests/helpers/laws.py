"""Goodness-of-fit assertions. A correct sampler fails each call with probability at most 1e-6."""

import numpy as np
import torch
from scipy import stats

ALPHA = 1e-6
DRAWS = 73_000  # makes assert_cdf's threshold 0.01, so a gap of 0.02 is all but certain to fail


def as_numpy(values):
    if isinstance(values, torch.Tensor):
        return values.detach().cpu().double().numpy()
    return np.asarray(values, dtype=np.float64)


def assert_cdf(draws, cdf):
    """Independent scalar ``draws`` follow the continuous ``cdf``, a function of a NumPy array."""
    values = np.sort(as_numpy(draws).ravel())
    levels, size = as_numpy(cdf(values)), len(values)
    gap = np.maximum(np.arange(1, size + 1) / size - levels, levels - np.arange(size) / size).max()
    threshold = np.sqrt(np.log(2 / ALPHA) / (2 * size))  # Dvoretzky-Kiefer-Wolfowitz
    assert gap <= threshold, f"the CDFs differ by {gap:.4f}; chance explains {threshold:.4f}"


def assert_same_law(draws, reference):
    """Two independent scalar samples have one law."""
    result = stats.ks_2samp(as_numpy(draws).ravel(), as_numpy(reference).ravel(), method="asymp")
    assert result.pvalue > ALPHA, f"the empirical CDFs differ by {result.statistic:.4f}"


def assert_mean(draws, expected):
    """Each entry of light-tailed ``draws``, independent along axis 0, has the expected mean."""
    values = as_numpy(draws)
    error = np.abs(values.mean(0) - as_numpy(expected))
    standard_error = values.std(0, ddof=1) / np.sqrt(len(values))
    allowed = stats.t.isf(ALPHA / (2 * error.size), len(values) - 1) * standard_error + 1e-12
    assert (error <= allowed).all(), f"the means are off by {error}; chance explains {allowed}"


def assert_counts(counts, trials, probabilities):
    """Each event happened ``counts`` times in ``trials``, as its probability allows.

    The events may overlap. One of probability 0 or 1 must happen never or always.
    """
    counts, chance = np.broadcast_arrays(as_numpy(counts), as_numpy(probabilities).clip(0, 1))
    tail = np.minimum(
        stats.binom.cdf(counts, trials, chance), stats.binom.sf(counts - 1, trials, chance)
    )
    worst = np.unravel_index(tail.argmin(), tail.shape)
    assert tail[worst] > ALPHA / (2 * tail.size), (
        f"event {worst} has rate {counts[worst] / trials:.6g}, not {chance[worst]:.6g}"
    )


def assert_rates(events, probabilities):
    """`assert_counts` for boolean ``events``, independent along axis 0."""
    assert_counts(as_numpy(events).sum(0), len(events), probabilities)


def assert_pmf(draws, probabilities):
    """Independent integer ``draws`` take the value i with ``probabilities[i]``."""
    counts = np.bincount(as_numpy(draws).astype(np.int64).ravel(), minlength=len(probabilities))
    assert len(counts) == len(probabilities), f"drew {len(counts) - 1}, outside the support"
    assert_counts(counts, counts.sum(), probabilities)
