import copy
import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsamp as ts
from torchsamp.nn import SampledSoftmaxLoss

D, V, K = 4, 10, 3


def batch(num_classes=V):
    return torch.randn(30, D), torch.randint(num_classes, (30,))


def test_weights_and_counts_are_kept_and_the_state_loads_into_a_new_loss(loss_class):
    head = loss_class(D, V, K)
    for _ in range(3):
        head(*batch())
    before = copy.deepcopy(head.state_dict())
    head.resize(14)
    for name, value in head.state_dict().items():
        assert torch.equal(value[:V] if value.dim() else value, before[name])
    twin, inputs = loss_class(D, 14, K), batch(14)
    twin.load_state_dict(head.state_dict())
    for _ in range(3):
        assert_close(
            *(each(*inputs, generator=torch.Generator().manual_seed(0)) for each in (head, twin))
        )


def test_new_classes_outrank_no_rows_best_and_are_not_masked():
    head, hidden = SampledSoftmaxLoss(D, V, K, class_weight=[2] * V), batch()[0]
    head.bias.data[:2] = torch.tensor([-math.inf, -1e9])
    best = head.topk(hidden, 1).indices
    head.resize(V + 2)
    assert torch.equal(head.topk(hidden, 1).indices, best)
    assert_close(head.bias[-1], head.bias[2:V].mean())
    assert head.class_weight.tolist() == [2] * V + [1, 1]


@pytest.mark.parametrize(
    ("sampler", "weights"),
    [
        (ts.nn.UniformSampler(3, exclude=[0]), [1, 1, 1, 1]),
        (ts.nn.UnigramSampler([0, 8, 2], power=1), [8, 2, 2, 2]),
    ],
)
def test_a_fixed_sampler_grows_and_a_loss_that_shares_it_is_unaffected(sampler, weights):
    head = SampledSoftmaxLoss(D, 3, 2, sampler=sampler)
    head(*batch(3))
    head.resize(5)
    assert_close(
        head.sampler.log_prob(torch.arange(1, 5)).exp(), torch.tensor(weights) / sum(weights)
    )
    assert set(sampler.sample(2).ids.tolist()) == {1, 2}


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_tied_embedding_and_lazy_adamw_carry_on(sparse, dtype):
    embedding, head = nn.Embedding(V, D, sparse=sparse), SampledSoftmaxLoss(D, V, K, sparse=sparse)
    head.weight = embedding.weight
    optimizer = ts.optim.LazyAdamW(head.to(dtype).parameters(), 0.05)
    for size in V, 2 * V:
        head.resize(size)  # the last loss, and so its graph, is still alive
        tokens = torch.arange(size)
        for _ in range(60):
            optimizer.zero_grad()
            (loss := head(embedding(tokens), tokens)).backward()
            optimizer.step()
    assert head.weight is embedding.weight
    assert head.weight.dtype == dtype
    assert len(head.weight[V:].unique(dim=0)) == V
    assert loss.isfinite()


def test_a_refused_resize_changes_nothing():
    class Custom(ts.nn.UniformSampler):
        pass

    head = SampledSoftmaxLoss(D, V, K, sampler=Custom(V))
    for size, sampler, message in [
        (V - 1, None, "num_classes must be at least 10"),
        (V + 1, None, "Custom cannot be resized"),
        (V + 1, Custom(V), "sampler must have 11 classes"),
    ]:
        with pytest.raises(ValueError, match=message):
            head.resize(size, sampler=sampler)
    assert len(head.weight) == head.num_classes == V
    head.resize(V + 1, sampler=Custom(V + 1))
    with pytest.raises(ValueError, match="plain parameters"):
        nn.utils.parametrizations.weight_norm(head).resize(V + 2, sampler=Custom(V + 2))


def test_two_losses_that_share_a_weight_grow_in_turn():
    first, second = SampledSoftmaxLoss(D, V, K), ts.nn.NCELoss(D, V, K)
    second.weight = first.weight
    first.resize(V + 3)
    grown = first.weight.detach().clone()
    second.resize(V + 3)
    assert torch.equal(second.weight, grown)
    assert second(*batch(V + 3)).isfinite()
