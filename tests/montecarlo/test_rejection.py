import math

import pytest
import torch
from scipy import stats
from torch.distributions import Categorical, Cauchy, Uniform

from tests.helpers.laws import DRAWS, assert_cdf, assert_counts, assert_pmf
from torchsamp import montecarlo as mc


def ball(size, count, **options):
    cube = Uniform(-torch.ones(size), torch.ones(size))
    return mc.rejection_sample(
        lambda x: (x.norm(dim=-1) < 1).float().log(), cube, size * math.log(2), count, **options
    )


def test_normal_under_a_touching_envelope(dtype):
    sizes, bound = [], math.log(2 * math.pi) - 0.5

    def log_prob(x):
        sizes.append(len(x))
        return -x * x / 2

    proposal = Cauchy(torch.zeros((), dtype=dtype), 1)
    draws, rate, made = mc.rejection_sample(log_prob, proposal, bound, DRAWS, chunk_size=9000)
    assert_cdf(draws, stats.norm.cdf)
    assert_counts(round(rate * made), made, math.sqrt(math.e / (2 * math.pi)))
    assert (max(sizes), sum(sizes)) == (9000, made)


def test_ball():
    assert_cdf(ball(5, DRAWS).draws.norm(dim=-1), lambda r: r**5)


def test_discrete_target():
    target = torch.tensor([0.2, 0.0, 0.8])
    result = mc.rejection_sample(lambda i: target[i].log(), Categorical(torch.ones(3)), 1, DRAWS)
    assert_pmf(result.draws, target)


def test_proposal_rounding_onto_its_open_end_is_no_violation():
    result = mc.rejection_sample(torch.zeros_like, Uniform(1e5, 1e5 + 1), 0, 5000)
    assert result.acceptance_rate > 0.98


def test_hopeless_requests_end_early():
    with pytest.raises(ValueError, match=r"0 of \d{7} proposals.*min_acceptance_rate"):
        ball(23, 1)
    with pytest.raises(ValueError, match=r"of \d{5} proposals.*max_proposals"):
        ball(10, 100_000, max_proposals=1e6)


@pytest.mark.parametrize(
    ("log_prob", "error", "message"),
    [
        (lambda x: x / 100, ValueError, "envelope is violated"),
        (lambda x: x * math.nan, ValueError, "log_prob must be finite or -inf"),
        (lambda x: x[:, None], ValueError, "log_prob must return shape"),
        (lambda x: x > 0, TypeError, "indicator"),
    ],
)
def test_bad_target(log_prob, error, message):
    with pytest.raises(error, match=message):
        mc.rejection_sample(log_prob, Uniform(0.0, 1.0), 0, 10)
