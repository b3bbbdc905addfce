"""Two ranks must give the gradients of one process on the joined batch."""

import copy
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from tests.helpers.losses import all_options
from tests.helpers.ranks import run_ranks
from torchsamp.nn import (
    AdaptiveUnigramSampler,
    InBatchSoftmaxLoss,
    NCELoss,
    NegativeSamplingLoss,
    SampledSoftmaxLoss,
    split_parameters,
)

D, V, K, STEPS = 4, 51, 6, 5
LOSSES = [
    SampledSoftmaxLoss,
    NCELoss,
    partial(NCELoss, learn_normalizer=True),
    NegativeSamplingLoss,
    lambda *sizes, **options: SampledSoftmaxLoss(
        *sizes, temperature=nn.Parameter(torch.tensor([2.0])), **options
    ),
]


class Model(nn.Module):
    def __init__(self, loss_class, sparse, tied=False):
        super().__init__()
        self.embedding = nn.Embedding(V, D, sparse=sparse)
        self.body = nn.Linear(D, D)
        self.head = loss_class(D, V, K, sparse=sparse, reduction="sum")
        if tied:
            self.head.weight = self.embedding.weight

    def forward(self, tokens, target, step):
        generator = torch.Generator().manual_seed(step)  # the same candidates everywhere
        return self.head(self.body(self.embedding(tokens)), target, generator=generator)


def wrap(model, wrapper):
    if wrapper != "fsdp":
        return DistributedDataParallel(model)
    from torch.distributed.fsdp import fully_shard

    if model.head.weight is not model.embedding.weight:
        fully_shard(model.head)
    return fully_shard(model)


def whole(gradient):
    return gradient.full_tensor() if hasattr(gradient, "full_tensor") else gradient.to_dense()


def compare_with_one_process(rank, wrapper):
    for loss_class in LOSSES:
        for tied in (False, True):
            model = Model(loss_class, wrapper == "sparse ddp", tied)
            alone = copy.deepcopy(model)
            wrapped = wrap(model, wrapper)
            for step in range(STEPS):
                tokens, target = torch.randint(V, (2, 11))
                target[[0, *range(7, 11)] if step % 2 else 0] = -100  # then rank 1 is all padding
                own = slice(7, 11) if rank else slice(7)
                total = (target != -100).sum()
                (wrapped(tokens[own], target[own], step) * 2 / total).backward()
                (alone(tokens, target, step) / total).backward()
                sparse = set(split_parameters(model)[1])
                for ours, expected in zip(model.parameters(), alone.parameters(), strict=True):
                    assert ours.grad.is_sparse == (ours in sparse)
                    assert_close(whole(ours.grad), expected.grad.to_dense())
                    ours.grad = expected.grad = None
            assert model.head.sampler.table_counts.sum() == 32
            assert_close(model.head.sampler.table_counts, alone.head.sampler.table_counts)
            assert_close(wrapped.eval()(tokens, target, 0), alone.eval()(tokens, target, 0))


@pytest.mark.parametrize("wrapper", ["ddp", "sparse ddp", "fsdp"])
def test_gradients_and_counts_equal_one_process(wrapper):
    run_ranks(compare_with_one_process, wrapper)


def gather_with_every_option(rank):
    alone = InBatchSoftmaxLoss(V, **all_options(V))
    joint = copy.deepcopy(alone)
    joint.gather = True
    query, item = torch.randn(2, 9, D, dtype=torch.float64)
    target, own = torch.randint(12, (9,)), slice(6, 9) if rank else slice(6)
    target[1] = -100
    wrapped = DistributedDataParallel(joint)
    loss = wrapped(query[own], item[own], target[own])
    expected = alone(query, item, target)
    (loss + expected).backward()
    assert_close(joint.temperature.grad, alone.temperature.grad)
    return loss.item(), expected.item()


def test_the_in_batch_loss_options_equal_one_process():
    (first, expected), (second, _) = run_ranks(gather_with_every_option)
    assert (first + second) / 2 == pytest.approx(expected)


def steps_that_send_counts(rank):
    model = Model(SampledSoftmaxLoss, sparse=True)
    wrapped, steps = DistributedDataParallel(model), []
    for step in range(1, 11):
        with (
            mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce,
            mock.patch.object(dist, "_broadcast_coalesced", side_effect=AssertionError),
        ):
            wrapped(torch.randint(V, (5,)), torch.full((5,), rank), step).backward()
        steps += [step] * all_reduce.call_count
    sampler = copy.deepcopy(model.head.sampler)
    return steps, sampler.counts[:2].tolist(), sampler.steps


def test_counts_travel_only_at_rebuilds_and_nothing_is_broadcast():
    expected = [([1, 2, 4, 8], [50, 40], 10), ([1, 2, 4, 8], [40, 50], 10)]
    assert run_ranks(steps_that_send_counts) == expected


def resume(rank, loaders, load_first):
    """The sampler's and the choice of k's state after seven more steps, for each k."""
    states = []
    for k in K, "auto":
        torch.manual_seed(0)
        source, model = (
            Model(lambda *_, k=k, **options: SampledSoftmaxLoss(D, V, k, **options), sparse=True)
            for _ in range(2)
        )
        for step in range(3):
            source(*torch.randint(9, (2, 5)), step)
        if load_first and rank in loaders:
            model.load_state_dict(source.state_dict())
        wrapped = DistributedDataParallel(model)
        if not load_first and rank in loaders:
            model.load_state_dict(dict(source.named_buffers()), strict=False)
        if rank == 0:  # which must not wait for the other
            with torch.no_grad():
                wrapped.eval()(*torch.randint(9, (2, 5), generator=torch.Generator()), 0)
        for step in range(7):
            wrapped.train()(torch.arange(5), torch.arange(5) + rank, step).backward()
        states.append(dict(model.named_buffers()))
    return states


def resume_on_rank_0_alone(rank):
    for load_first in True, False:
        states = resume(rank, [0], load_first)
        assert [each["head.sampler.steps"] for each in states] == [10, 10]
        assert_close(states, resume(rank, [0, 1], load_first))


def test_a_checkpoint_that_rank_0_alone_loaded_reaches_all():
    run_ranks(resume_on_rank_0_alone)


def keep_own_counts(rank):
    model = Model(SampledSoftmaxLoss, sparse=False)
    model.head.sampler.steps, model.head.sampler.counts[rank] = 4, 7
    DistributedDataParallel(model)(torch.tensor([0]), torch.tensor([2]), 0).backward()
    return model.head.sampler.counts[:3].tolist()


def test_ranks_that_loaded_checkpoints_of_their_own_keep_them():
    assert run_ranks(keep_own_counts) == [[7, 0, 1], [0, 7, 1]]


def count_without_a_wrapper(rank):
    pooled = AdaptiveUnigramSampler(3, process_group=dist.group.WORLD)
    pooled.sample(1, torch.tensor([rank]))
    if rank == 0:  # as in a pipeline's last stage: this must not wait for the other rank
        SampledSoftmaxLoss(D, V, K)(torch.ones(1, D), torch.tensor([0]))
    return pooled.counts.tolist()


def test_without_a_wrapper_only_a_given_group_is_used():
    assert run_ranks(count_without_a_wrapper) == [[1, 1, 0]] * 2
