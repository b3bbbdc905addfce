"""Gathered negatives on real ranks, against one process on the joined batch."""

import copy

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from tests.helpers.ranks import run_ranks
from torchsamp.nn import InBatchSoftmaxLoss, UnigramSampler

V = 9
BATCHES = [
    ([0, 1, 2], [2, 0, 5], [7, 7, 0]),
    ([3], [0, 0, -100, 3, 4], [1, 6]),
    ([-100, -100], [1, 2, 1], [8]),
    ([4, 5], [], [4, 0, 1]),
    ([], [], []),
]
VARIANTS = {
    "streaming": {},
    "known": {"counts": range(1, V + 1)},
    "sum": {"reduction": "sum"},
    "sampled": {"num_samples": 3},
    "checkpointed": {"checkpointed": True},
}


class Towers(nn.Module):
    def __init__(self, num_samples=0, checkpointed=False, **options):
        super().__init__()
        torch.manual_seed(0)
        self.query, self.item, self.context = nn.Linear(3, 4), nn.Embedding(V, 4), nn.Linear(3, 4)
        self.loss = InBatchSoftmaxLoss(V, temperature=0.5, **options)
        self.num_samples, self.checkpointed = num_samples, checkpointed

    def forward(self, features, target):
        # Copies of an item get different vectors, as they do under dropout.
        inputs = self.query(features), self.item(target.clamp(min=0)) + self.context(features)
        if self.checkpointed:
            return checkpoint(self.loss, *inputs, target, use_reentrant=False)
        if not self.num_samples:
            return self.loss(*inputs, target)
        generator = torch.Generator().manual_seed(1)
        extra = UnigramSampler(range(1, V + 1)).sample(3, target, generator=generator)
        return self.loss(*inputs, target, negatives=self.item(extra.ids), candidates=extra)


def steps(model, ranks, scale=1):
    """The loss and gradients of each step, on the rows of ``ranks``."""
    generator, results = torch.Generator().manual_seed(0), []
    for parts in BATCHES:
        features = [torch.randn(len(part), 3, generator=generator) for part in parts]
        target = torch.tensor([id_ for rank in ranks for id_ in parts[rank]], dtype=torch.int64)
        model.zero_grad()
        value = scale * model(torch.cat([features[rank] for rank in ranks]), target)
        value.backward()
        results.append((value.detach(), [each.grad.clone() for each in model.parameters()]))
    return results


EXTRA = UnigramSampler([1] * V).sample(3, torch.tensor([0, 1]))
# What rank 1 alone passes, and what every rank must hear.
FAULTS = [
    ({"target": torch.tensor([0, V])}, "got 9"),
    ({"target": torch.tensor([0])}, "target must have shape (2,), got (1,)"),
    ({"query": None}, "query must be"),
    ({"negatives": torch.ones(3, 4)}, "must be given together"),
    ({"negatives": torch.ones(3, 4), "candidates": EXTRA}, "on every rank, got [0, 3, 0]"),
    ({"query": torch.ones(2, 5), "item": torch.ones(2, 5)}, "on every rank, got [4, 5, 4]"),
    ({"query": torch.ones(2, 4).double()}, "dtype to compute in must be the same"),
]


def error_from(rank, fault):
    inputs = {"query": torch.ones(2, 4), "item": torch.ones(2, 4), "target": torch.tensor([0, 1])}
    with pytest.raises((TypeError, ValueError)) as caught:
        InBatchSoftmaxLoss(V, gather=True)(**inputs | (fault if rank == 1 else {}))
    return str(caught.value)


def item_gradient(rows):
    """A rank without rows passes tensors that no tower made, and so have no gradient."""
    vectors = torch.arange(16.0).view(4, 4).sin()[rows]
    item = vectors.clone().requires_grad_(len(vectors) > 0)
    loss = InBatchSoftmaxLoss(V, gather=True, reduction="sum")
    loss(vectors.flip(1), item, torch.arange(4)[rows]).backward()
    return item.grad


def on_each_rank(rank):
    results = {}
    for name, options in VARIANTS.items():
        model = DistributedDataParallel(Towers(gather=True, **options))
        results[name] = steps(model, [rank], scale=3 if name == "sum" else 1)
    results["local"] = steps(Towers(), [rank])

    group = dist.new_group([1, 2])
    if rank > 0:
        model = copy.deepcopy(Towers(gather=True, process_group=group))
        results["group"] = steps(DistributedDataParallel(model, process_group=group), [rank])
    else:
        results["eval"] = steps(Towers(gather=True).eval(), [rank])

    results["errors"] = [error_from(rank, fault) for fault, _ in FAULTS]
    results["idle"] = item_gradient([slice(0, 3), slice(0, 0), slice(3, 4)][rank])
    return results


@pytest.fixture(scope="module")
def ranks():
    return run_ranks(on_each_rank, world_size=3)


def assert_equals_joined(results, joined):
    for *parts, (value, gradients) in zip(*results, joined, strict=True):
        assert_close(torch.stack([part[0] for part in parts]).mean(), value)
        for part in parts:
            assert_close(part[1], gradients, atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize("name", VARIANTS)
def test_ranks_equal_one_process_on_the_joined_batch(ranks, name):
    # Without a process group, gather=True is one process.
    joined = steps(Towers(gather=True, **VARIANTS[name]), [0, 1, 2])
    assert_equals_joined([rank[name] for rank in ranks], joined)


def test_a_subgroup_gathers_among_itself(ranks):
    assert_equals_joined([rank["group"] for rank in ranks[1:]], steps(Towers(), [1, 2]))


def test_nothing_is_gathered_unasked_or_in_eval(ranks):
    assert_close(ranks[1]["local"], steps(Towers(), [1]))
    assert_close(ranks[0]["eval"], steps(Towers().eval(), [0]))


def test_bad_input_on_one_rank_fails_on_all(ranks):
    for rank in ranks:
        for error, (_, expected) in zip(rank["errors"], FAULTS, strict=True):
            assert expected in error


def test_a_rank_whose_items_need_no_gradient_joins_the_backward_pass(ranks):
    assert_close(torch.cat([ranks[0]["idle"], ranks[2]["idle"]]), item_gradient(slice(0, 4)))
