"""Big samples take routes of their own, which must also suit torch.compile and torch.func."""

import pytest
import torch
from scipy import stats

from tests.helpers.laws import DRAWS, assert_cdf, assert_mean
from torchsamp.distributions import Beta, Gamma, StudentT
from torchsamp.matrices import Wishart

# Each law with its SciPy twin, a statistic, and the slope of that statistic's mean.
LAWS = {
    "gamma": (Gamma, stats.gamma, 0.5, lambda x: x, 1.0),
    "beta": (lambda a: Beta(a, 3.0), lambda a: stats.beta(a, 3), 2.0, lambda x: x, 3 / 25),
    "t": (StudentT, stats.t, 12.0, torch.square, -0.02),
}


@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")  # the compiler reads it
@pytest.mark.parametrize("name", LAWS)
def test_compiled_draws_and_gradients_at_changing_sizes(name, dtype):
    family, oracle, value, statistic, slope = LAWS[name]
    torch.compiler.reset()
    draw = torch.compile(lambda a: family(a).rsample(), backend="aot_eager")
    for size in 9000, DRAWS:
        parameter = torch.full((size,), value, dtype=dtype, requires_grad=True)
        draws = draw(parameter)
        statistic(draws).sum().backward()
        assert_cdf(draws, oracle(value).cdf)
        assert_mean(parameter.grad, slope)


@pytest.mark.parametrize("size", [10, 20_000])
def test_gamma_refuses_the_derivatives_that_torch_lacks(size):
    def mean(a):
        return Gamma(a).rsample((size,)).square().mean()

    a = torch.tensor(2.0)
    with pytest.raises(NotImplementedError):
        torch.func.jvp(mean, (a,), (a,))
    with pytest.raises(NotImplementedError):
        torch.func.grad(torch.func.grad(mean))(a)


@pytest.mark.parametrize("size", [3, 96])
def test_forward_mode_in_a_wishart_scale(size):
    def draw(scale):
        return Wishart(120.0, scale * torch.eye(size)).rsample()

    draws, tangents = torch.func.jvp(draw, (torch.tensor(2.0),), (torch.tensor(1.0),))
    torch.testing.assert_close(tangents, draws / 2, rtol=1e-4, atol=1e-4)
