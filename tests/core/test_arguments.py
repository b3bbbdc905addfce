import numpy as np
import pytest
import torch

from torchsamp._core.arguments.checks import broadcast_batch, check_cost
from torchsamp._core.arguments.parameters import as_parameters
from torchsamp._core.laws.foreign import draw_from


@pytest.mark.parametrize(
    ("value", "dtype"),
    [
        ([1, 2], torch.float32),
        (torch.tensor([1, 2]), torch.float32),
        (np.array([2, 1], dtype=np.uint8)[::-1], torch.float32),
        (np.array([1.0, 2.0]), torch.float64),
        ([torch.tensor(1.0, dtype=torch.float64), 2], torch.float64),
        (torch.tensor([1, 2], dtype=torch.bfloat16), torch.bfloat16),
    ],
)
def test_conversion(value, dtype):
    (tensor, number), placement = as_parameters(value=value, number=0.1)
    assert placement.dtype == dtype
    assert tensor.tolist() == [1, 2]
    assert torch.equal(number, torch.tensor(0.1, dtype=placement.working))


def test_a_list_of_tensors_keeps_its_gradient():
    (tensor,), _ = as_parameters(value=[torch.ones((), requires_grad=True), 2.0])
    assert tensor.requires_grad


@pytest.mark.parametrize("value", ["1", None, [[1], [1, 2]], 1j, torch.ones(1) * 1j, {"a": 1}])
def test_what_is_not_real_numbers_is_named(value):
    with pytest.raises(TypeError, match="rate must be real numbers"):
        as_parameters(rate=value)


def test_a_sparse_tensor_is_named():
    with pytest.raises(TypeError, match="rate must be a dense tensor"):
        as_parameters(rate=torch.eye(2).to_sparse())


def test_broadcast_and_cost_errors():
    assert broadcast_batch(a=(3, 1), b=(0,), c=()) == (3, 0)
    with pytest.raises(ValueError, match=r"a \(3,\), b \(2,\)"):
        broadcast_batch(a=(3,), b=(2,))
    with pytest.raises(ValueError, match=r"1e\+13 edges.*raise max_edges"):
        check_cost("edges", 1e13, "max_edges", 1e8)


def test_a_generator_governs_a_distribution_that_cannot_take_one():
    generator, state = torch.Generator().manual_seed(4), torch.get_rng_state()
    drawn = [draw_from(torch.distributions.Uniform(0, 1), (3,), generator) for _ in range(2)]
    assert torch.equal(torch.cat(drawn), torch.rand(6, generator=torch.Generator().manual_seed(4)))
    assert torch.equal(state, torch.get_rng_state())
