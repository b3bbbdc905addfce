import pytest
import torch

from torchsamp.distributions import Bingham, VonMisesFisher

FIRST_ORDER_ONLY = {
    "vmf": lambda x: VonMisesFisher([0.6, 0.8], x.square().sum()).rsample().sum(),
    "bingham": lambda x: Bingham(x.square().diag()).covariance_matrix[0, 0],
}


@pytest.mark.parametrize("function", FIRST_ORDER_ONLY.values(), ids=FIRST_ORDER_ONLY)
def test_a_hessian_raises_instead_of_losing_terms(function):
    with pytest.raises(NotImplementedError, match="second derivative"):
        torch.autograd.functional.hessian(function, torch.tensor([1.0, 2.0]))
