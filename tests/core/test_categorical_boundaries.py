import torch

from torchsamp._core.random import discrete


def test_a_position_on_a_boundary_skips_indices_of_zero_weight(monkeypatch):
    positions = torch.tensor([0, 2**59 - 1, 2**59, 2**60 - 1])
    monkeypatch.setattr(discrete, "uniform_below", lambda *_: positions)
    indices = discrete.categorical(torch.tensor([0.0, 1, 0, 1, 0]), (4,), None)
    assert indices.tolist() == [1, 1, 3, 3]
