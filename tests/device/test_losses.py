"""The losses on a device against themselves on the CPU, in float64."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsamp as ts
from tests.device.heads import HEADS, PRECISIONS, D, K, V, assert_near, inputs, step
from tests.helpers.accelerator import counted
from tests.helpers.laws import assert_rates
from torchsamp._core.numerics.sparse_rows import RowSums
from torchsamp.nn import Candidates, SampledSoftmaxLoss


@pytest.mark.parametrize("name", HEADS)
@pytest.mark.parametrize("precision", PRECISIONS)
def test_losses_and_gradients(name, precision, device):
    (dtype, autocast, error), (hidden, *rest) = PRECISIONS[precision], inputs()
    head, hidden = HEADS[name]().to(dtype), hidden.to(dtype)
    expected = step(copy.deepcopy(head).double(), hidden.double(), *rest, torch.device("cpu"))
    assert_near(step(head.to(device), hidden, *rest, device, autocast), expected, error)


@pytest.mark.parametrize("name", HEADS)
@pytest.mark.parametrize("precision", ["bfloat16", "float16", "autocast"])
def test_products_take_half_precision_and_give_float32(name, precision, simulated):
    (dtype, autocast, _), (hidden, *rest) = PRECISIONS[precision], inputs()
    with counted() as costs:
        step(HEADS[name]().to(simulated, dtype), hidden.to(dtype), *rest, simulated, autocast)
    assert set(costs.products) == {(autocast or dtype, torch.float32)}


@pytest.mark.parametrize("name", ["plain", "sparse", "options", "exact", "nce"])
def test_small_gradients_survive_float16_products(name, device):
    hidden, target, candidates = inputs()
    head = HEADS[name]().float()

    def shrunk(head):
        head.register_forward_hook(lambda _, given, loss: loss * 1e-9)
        return head

    expected = step(shrunk(copy.deepcopy(head)), hidden, target, candidates, torch.device("cpu"))
    ours = step(shrunk(head.to(device)), hidden, target, candidates, device, torch.float16)
    assert_near(ours, expected, 3e-3)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_repeated_row_is_summed_in_float32(sparse, device):
    head = SampledSoftmaxLoss(1, 2, 2, sparse=sparse, dtype=torch.bfloat16, device=device)
    for parameter in head.parameters():
        parameter.data.zero_()
    head(head.weight.new_ones(2048, 1), torch.zeros(2048, device=device).long()).backward()
    for parameter in head.parameters():
        assert parameter.grad.cpu().to_dense().flatten().tolist() == [-0.5, 0.5]


def test_the_edges_of_the_plain_step(device):
    head = SampledSoftmaxLoss(D, 3, 1, device=device)
    hidden = torch.randn(4, D, device=device, requires_grad=True)
    zeros = torch.zeros(4, dtype=torch.int64, device=device)
    only_hits = Candidates(zeros[:1], zeros[:1].float(), zeros.float())
    banned = Candidates(zeros[:1] + 1, *only_hits[1:])
    head.bias.data[1] = -torch.inf
    for loss in (
        head(hidden, zeros, candidates=only_hits),
        head(hidden, zeros, candidates=banned),
        head(hidden, zeros - 100),
        head(hidden[:0], zeros[:0]),
    ):
        assert loss == 0
        assert not any(each.any() for each in torch.autograd.grad(loss, [hidden, head.weight]))


@pytest.mark.parametrize("name", ["plain", "options", "exact, options", "eval"])
def test_second_derivatives(name, device):
    head, (hidden, target, candidates) = HEADS[name]().float(), inputs()

    def curvature(device, autocast):
        given = Candidates(*(each.to(device) for each in candidates))
        rows = hidden.to(device).requires_grad_()
        with torch.autocast(device.type, torch.bfloat16, autocast):
            loss = head.to(device)(rows, target.to(device), candidates=given)
        (grad,) = torch.autograd.grad(loss, rows, create_graph=True)
        return [torch.autograd.grad(grad.square().sum(), rows)[0].cpu()]

    assert_near(curvature(device, True), curvature(torch.device("cpu"), False), 3e-2)


def test_a_sure_row_has_no_loss_under_autocast(device):
    """Its target's logit must be rounded as it is among all the others."""
    head = SampledSoftmaxLoss(64, V, K, reduction="none", device=device).eval()
    with torch.autocast(device.type, torch.bfloat16):
        losses = head(300 * head.weight, torch.arange(V, device=device))
    assert losses.abs().max() < 1e-4


def test_rankings_keep_float32s_digits(device):
    head, hidden = SampledSoftmaxLoss(D, 3000, K).bfloat16(), torch.randn(8, D).bfloat16()
    expected = head.topk(hidden, 50, exclude=[5]).indices
    head, hidden = head.to(device), hidden.to(device)
    assert_close(head.topk(hidden, 50, exclude=[5]).indices.cpu(), expected)
    assert head.rank(hidden, expected[:, 49].to(device), exclude=[5]).tolist() == [50] * 8


@pytest.mark.parametrize("k", [5, 2048])
def test_candidates_have_their_expected_counts(k, device):
    sampler = ts.nn.LogUniformSampler(3 * k, exclude=[1]).to(device)
    ids = sampler.sample(k, sample_shape=(500,)).ids.cpu()
    chance = sampler.sample(k, torch.arange(3 * k, device=device)).target_log_count.exp().cpu()
    chance[1] = 0
    assert_rates(torch.zeros(500, 3 * k).scatter(1, ids, 1), chance)


@pytest.mark.parametrize("options", [{}, {"rowwise": True}])
@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_sparse_training_with_repeated_rows(options, precision, device):
    def train(device):
        torch.manual_seed(0)
        table = nn.Embedding(V, D, sparse=True).to(device, dtype)
        optimizer = ts.optim.LazyAdamW(table.parameters(), 0.1, max_grad_norm=1.0, **options)
        for ids, slope in zip(torch.randint(9, (4, 30)), torch.randn(4, 30, D), strict=True):
            (table(ids.to(device)) * slope.to(device, dtype)).sum().backward()
            optimizer.step()
            optimizer.zero_grad()
        return table.weight.detach().cpu().double(), optimizer.grad_norm.cpu()

    dtype, _, error = PRECISIONS[precision]
    assert_near(train(device), train(torch.device("cpu")), error)


def test_the_rows_that_ranks_exchange_are_distinct(device):
    table = nn.Embedding(V, 1, sparse=True, device=device)
    table(torch.tensor([7, 2, 7], device=device)).sum().backward()
    ids, sums = RowSums().distinct(table.weight.grad)
    assert (ids.tolist(), sums.tolist()) == ([2, 7], [[1], [2]])
