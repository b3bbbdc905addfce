import pytest
import torch
from torch.distributions import constraints
from torch.testing import assert_close

from torchsamp.mcmc._targets._bijections import bijection_onto


@pytest.mark.parametrize("support", [constraints.lower_cholesky, constraints.positive_definite])
@pytest.mark.parametrize("size", [1, 2, 4])
def test_log_determinant_equals_that_of_the_jacobian(support, size):
    bijection, (rows, columns) = bijection_onto(support), torch.tril_indices(size, size)
    free = torch.randn(len(rows), dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(lambda x: bijection(x)[rows, columns], free)
    assert_close(bijection.log_abs_det_jacobian(free, bijection(free)), jacobian.slogdet()[1])
    assert_close(bijection.inv(bijection(free).clone()), free)
