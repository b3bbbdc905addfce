import math

import pytest
import torch
from torch.distributions import kl_divergence

from torchsamp import distributions, matrices

ARGUMENTS = {
    "Gamma": lambda a: (a, a),
    "Beta": lambda a: (a, a),
    "Dirichlet": lambda a: (a.repeat(2),),
}


@pytest.mark.parametrize("name", ARGUMENTS)
@pytest.mark.parametrize("sources", ["oo", "ot", "to"])
def test_concentrated_laws_reach_the_normal_limit_in_float32(name, sources):
    modules = [{"o": distributions, "t": torch.distributions}[source] for source in sources]
    p, q = (
        getattr(module, name)(*ARGUMENTS[name](torch.tensor(concentration)))
        for module, concentration in zip(modules, (1e6, 2e6), strict=True)
    )
    divergence = kl_divergence(p, q)
    assert divergence.dtype == torch.float32
    # Normals of one mean whose variances are in the ratio 2 to 1.
    assert divergence.item() == pytest.approx((1 - math.log(2)) / 2, rel=1e-5)


def test_our_wishart_pairs_with_torchs():
    arguments = (
        (torch.tensor(5.0), torch.tensor([[2.0, 0.5], [0.5, 1]])),
        (torch.tensor(7.0), torch.eye(2)),
    )
    p, q = (torch.distributions.Wishart(*each) for each in arguments)
    our_p, our_q = (matrices.Wishart(*each) for each in arguments)
    for pair in [(our_p, q), (p, our_q)]:
        torch.testing.assert_close(kl_divergence(*pair), kl_divergence(p, q))
