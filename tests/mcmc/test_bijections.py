import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import biject_to, constraints
from torch.testing import assert_close

from torchsamp import mcmc
from torchsamp.mcmc._targets._bijections import bijection_onto


@pytest.mark.parametrize("support", [constraints.lower_cholesky, constraints.positive_definite])
@pytest.mark.parametrize("size", [1, 2, 4])
def test_log_determinant_equals_that_of_the_jacobian(support, size):
    bijection, (rows, columns) = (
        bijection_onto(support, torch.empty(0)),
        torch.tril_indices(size, size),
    )
    free = torch.randn(len(rows), dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(lambda x: bijection(x)[rows, columns], free)
    assert_close(bijection.log_abs_det_jacobian(free, bijection(free)), jacobian.slogdet()[1])
    assert_close(bijection.inv(bijection(free).clone()), free)


INF = math.inf
LOW, HIGH = torch.tensor([[-INF, -INF, 2, -3, 0], [INF, 1, INF, 5, 1]])


@pytest.mark.parametrize(
    "support",
    [
        mcmc.ordered,
        mcmc.positive_ordered,
        constraints.simplex,
        constraints.interval(LOW, HIGH),
        constraints.interval(-2.0, 7.0),
        constraints.less_than(3.0),
    ],
    ids=["ordered", "positive ordered", "simplex", "mixed", "interval", "less than"],
)
@given(st.lists(st.floats(-6, 6), min_size=5, max_size=5))
def test_vector_maps_land_inside_invert_and_know_their_jacobian(support, numbers):
    free = torch.tensor(numbers, dtype=torch.float64)
    bijection = bijection_onto(support, free)
    value = bijection(free)
    assert support.check(value).all()
    assert_close(bijection.inv(value), free)
    jacobian = torch.autograd.functional.jacobian(lambda x: bijection(x)[:5], free)
    assert_close(bijection.log_abs_det_jacobian(free, value).sum(), jacobian.slogdet()[1])


def test_a_wide_interval_resolves_its_middle_and_both_ends():
    values = torch.tensor([1e-3, 1e-3, -1e-3])
    support = constraints.interval(torch.tensor([-1e6, 0, -1e6]), torch.tensor([1e6, 1e6, 0]))
    bijection = bijection_onto(support, values)
    assert_close(bijection(bijection.inv(values)), values, rtol=1e-4, atol=0)


def test_torch_knows_the_ordered_supports():
    assert biject_to(mcmc.ordered)(torch.zeros(3)).tolist() == [0, 1, 2]
    assert biject_to(mcmc.positive_ordered)(torch.zeros(3)).tolist() == [1, 2, 3]
