"""A tower that is an embedding must behave as the table that it holds."""

import copy
import inspect

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from tests.helpers.losses import all_options, assert_same, chosen_options
from tests.helpers.ranks import run_ranks
from torchsamp.nn import SampledSoftmaxLoss, TowerSoftmaxLoss

D, V = 4, 30


def batch():
    target = torch.randint(V, (9, 2))
    target[0], target[1, 1] = -100, -100
    return torch.randn(9, D, dtype=torch.float64, requires_grad=True), target


def deep_tower(num_classes=V):
    layers = nn.Embedding(num_classes, 6), nn.BatchNorm1d(6), nn.Dropout(), nn.Linear(6, D)
    return nn.Sequential(*layers)


@given(
    names=st.sets(st.sampled_from(list(all_options(1)))),
    mode=st.sampled_from(["sampled", "exact", "eval"]),
)
def test_losses_gradients_and_rankings_are_the_tables(names, mode):
    options, (hidden, target) = chosen_options(names, V) | {"exact": mode == "exact"}, batch()
    tower = TowerSoftmaxLoss(nn.Embedding(V, D).double(), D, V, 7, chunk_size=8, **options)
    table = SampledSoftmaxLoss(D, V, 7, bias=False, dtype=torch.float64, **options)
    table.weight = tower.tower.weight
    losses = [
        each.train(mode != "eval")(hidden, target, generator=torch.Generator().manual_seed(1))
        for each in (tower, table)
    ]
    assert_same(*losses, [hidden, *tower.parameters()])
    for head in tower, tower.tabulate():
        assert_close(head.topk(hidden, 3, exclude=target), table.topk(hidden, 3, exclude=target))
        assert_close(head.rank(hidden, target), table.rank(hidden, target))
        assert_close(head.eval()(hidden, target), table.eval()(hidden, target))


def test_a_step_runs_the_tower_once_on_distinct_candidates_under_autocast():
    head, calls = TowerSoftmaxLoss(deep_tower(10_000), D, 10_000, 5), []
    head.tower.register_forward_hook(lambda _, ids, out: calls.append((ids[0], out.dtype)))
    with torch.autocast("cpu", torch.bfloat16):
        loss = head(torch.randn(4, D), torch.tensor([7, 7, 9, -100]))
    ((ids, dtype),) = calls
    assert (len(ids), len(ids.unique()), dtype, loss.dtype) == (7, 7, torch.bfloat16, torch.float32)
    assert {7, 9} < set(ids.tolist())


def test_a_measuring_step_under_autocast_reaches_every_parameter():
    head = TowerSoftmaxLoss(deep_tower(), D, V, "auto")
    with torch.autocast("cpu", torch.bfloat16):
        head(torch.randn(4, D), torch.arange(4)).backward()
    assert all(each.grad is not None for each in head.parameters())


def test_measuring_and_tabulating_leave_the_tower_and_the_stream_alone():
    head = TowerSoftmaxLoss(deep_tower(), D, V, "auto")
    fixed, (hidden, target) = TowerSoftmaxLoss(copy.deepcopy(head.tower), D, V, V), batch()
    head.tabulate()
    head.sampling_error(hidden)
    losses = []
    for each in head, fixed:
        torch.manual_seed(0)
        losses.append(each(hidden, target))
    assert_close(*losses)
    assert_close(head.tower.state_dict(), fixed.tower.state_dict())


def test_exact_training_learns_from_the_dropout_and_batches_that_it_scored():
    head, (hidden, target) = TowerSoftmaxLoss(deep_tower(), D, V, 3, exact=True), batch()
    head.chunk_size, twin = 29, copy.deepcopy(head.tower)  # would leave batch norm one row
    torch.manual_seed(0)
    loss = head(hidden.float(), target[:, 0])
    torch.manual_seed(0)
    vectors = torch.cat([twin(ids) for ids in torch.arange(V).split(15)])
    expected = nn.functional.cross_entropy(hidden.float() @ vectors.T, target[:, 0])
    assert_close(
        torch.autograd.grad(loss, list(head.parameters())),
        torch.autograd.grad(expected, list(twin.parameters())),
    )


def test_state_growth_and_signature():
    head = TowerSoftmaxLoss(nn.Embedding(2 * V, D), D, V, 3)
    assert {name.split(".")[0] for name in head.state_dict()} == {"tower", "sampler"}
    head.resize(2 * V)
    assert head(torch.randn(D), torch.tensor(2 * V - 1)).isfinite()
    assert_close(head.to_linear().weight, head.tower.weight)
    names = inspect.signature(TowerSoftmaxLoss).parameters
    assert {"exact", "sampler", "normalize"} < set(names)
    assert "bias" not in names


def train_on_ranks(rank):
    head = TowerSoftmaxLoss(nn.Embedding(V, D, sparse=True), D, V, "auto", max_samples=5)
    wrapped, optimizer = DistributedDataParallel(head), torch.optim.SGD(head.parameters(), 0.1)
    torch.manual_seed(rank)
    for _ in range(4):
        wrapped(*batch()).backward()
        optimizer.step()
    return head.state_dict()


def test_ranks_stay_in_step():
    assert_close(*run_ranks(train_on_ranks), rtol=0, atol=0)


def test_bad_towers():
    inputs = torch.randn(2, D), torch.tensor([0, 1])
    with pytest.raises(TypeError, match=r"tower must be an nn\.Module"):
        TowerSoftmaxLoss(len, D, V, 3)
    with pytest.raises(TypeError, match="unexpected keyword argument 'sparse'"):
        TowerSoftmaxLoss(nn.Identity(), D, V, 3, sparse=True)
    with pytest.raises(TypeError, match="must return a floating-point tensor"):
        TowerSoftmaxLoss(nn.Identity(), D, V, 3)(*inputs)
    with pytest.raises(ValueError, match=r"must return shape \(30, 4\)"):
        TowerSoftmaxLoss(nn.Embedding(V, 5), D, V, 3).eval()(*inputs)
