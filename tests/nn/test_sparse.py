import copy
import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from tests.helpers.checkpoints import KINDS
from torchsamp.nn import NCELoss, SampledSoftmaxLoss, clip_grad_norm_, split_parameters

D, V, K = 4, 50, 6


@pytest.mark.parametrize("norm_type", [1.0, 2.0, math.inf])
@pytest.mark.parametrize("max_norm", [0.01, 1e6])
def test_sparse_gradients_and_their_clipping_equal_dense_ones(
    loss_class, norm_type, max_norm, device
):
    dense = loss_class(D, V, K, device=device)
    sparse = copy.deepcopy(dense)
    sparse.sparse = True
    hidden, target = torch.randn(20, D, device=device), torch.randint(5, (20,), device=device)
    for head in (dense, sparse):
        head(hidden, target, generator=torch.Generator(device).manual_seed(0)).backward()
    assert_close(
        clip_grad_norm_(sparse.parameters(), max_norm, norm_type),
        nn.utils.clip_grad_norm_(dense.parameters(), max_norm, norm_type),
    )
    for ours, expected in zip(sparse.parameters(), dense.parameters(), strict=True):
        assert ours.grad.is_sparse
        assert_close(ours.grad.to_dense(), expected.grad)


def test_ignored_targets_touch_no_row():
    head, target = SampledSoftmaxLoss(D, V, 1, sparse=True), torch.tensor([-100, 7])
    candidates = head.sampler.sample(1, target)._replace(ids=torch.tensor([9]))
    head(torch.randn(2, D), target, candidates=candidates).backward()
    assert head.weight.grad.coalesce().indices().tolist() == [[7, 9]]


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("sparse_embedding", [False, True])
@pytest.mark.parametrize("sparse_head", [False, True])
def test_split_follows_the_gradients_that_arrive(tied, sparse_embedding, sparse_head):
    embedding, body = nn.Embedding(V, D, sparse=sparse_embedding), nn.Linear(D, D)
    head = NCELoss(D, V, K, sparse=sparse_head, learn_normalizer=True)
    if tied:
        head.weight = embedding.weight
    body.bias.requires_grad_(False)
    model = nn.ModuleList([embedding, body, head])
    head(body(embedding(torch.arange(5))), torch.arange(5)).backward()
    dense, sparse = split_parameters(model)
    assert len(dense) + len(sparse) == len(list(model.parameters())) - 1
    assert not any(parameter.grad.is_sparse for parameter in dense)
    assert all(parameter.grad.is_sparse for parameter in sparse)


def test_clipping_rejects_bad_input():
    parameter = torch.zeros(2, requires_grad=True)
    assert clip_grad_norm_(parameter, 1.0) == 0
    parameter.grad = torch.tensor([math.inf, 0]).to_sparse()
    with pytest.raises(RuntimeError, match="non-finite"):
        clip_grad_norm_(parameter, 1.0, error_if_nonfinite=True)
    with pytest.raises(ValueError, match=r"max_norm.*-1"):
        clip_grad_norm_(parameter, -1)


@pytest.mark.parametrize("kind", KINDS)
def test_the_fast_path_under_activation_checkpointing(kind):
    head, hidden = SampledSoftmaxLoss(D, V, K, sparse=True), torch.randn(9, D, requires_grad=True)
    twin = copy.deepcopy(head)
    for call in twin, lambda *inputs: checkpoint(head, *inputs, **KINDS[kind]):
        torch.manual_seed(1)
        call(hidden, torch.arange(9)).backward()
    assert_close(head.weight.grad.to_dense(), twin.weight.grad.to_dense())
