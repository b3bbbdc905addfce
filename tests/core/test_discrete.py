import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsamp._core.random.discrete import integer_masses, uniform_below


@given(st.lists(st.integers(1, 2**62 - 1), min_size=1, max_size=20), st.integers(0, 2**32))
def test_uniform_below_equals_big_integer_arithmetic(bounds, seed):
    bits = torch.randint(2**62, (len(bounds),), generator=torch.Generator().manual_seed(seed))
    drawn = uniform_below(torch.tensor(bounds), bits.shape, torch.Generator().manual_seed(seed))
    assert drawn.tolist() == [b * n >> 62 for b, n in zip(bits.tolist(), bounds, strict=True)]


def test_masses_keep_zeros_and_tiny_weights_and_survive_huge_ones():
    masses = integer_masses(torch.tensor([3e38, 0.0, 1e-30, 3e38]))
    assert masses.tolist() == [2**59, 0, 1, 2**59]
