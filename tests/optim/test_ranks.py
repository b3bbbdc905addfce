"""Under each kind of parallelism, training must equal that of one process."""

import copy
import itertools

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.testing import assert_close

import torchsamp as ts
from tests.helpers.ranks import run_ranks


def make_optimizer(*modules, **options):
    parameters = nn.ModuleList(modules).parameters()
    return ts.optim.LazyAdamW(parameters, 0.1, weight_decay=0.5, max_grad_norm=0.05, **options)


def train(body, head, optimizer, steps, rank=0, world_size=1):
    for step in steps:
        torch.manual_seed(step)
        hidden = torch.randn(6, 4, dtype=torch.float64)[rank::world_size]
        target = torch.randint(head.num_classes, (6,))
        drawn = ts.nn.UniformSampler(head.num_classes).sample(
            head.num_classes // 2 + 1, target[rank::world_size]
        )
        optimizer.zero_grad()
        head(body(hidden), target[rank::world_size], candidates=drawn).backward()
        optimizer.step()
    optimizer.catch_up()


def heads(num_classes, sparse):
    options = {"sparse": sparse, "dtype": torch.float64}
    plain = ts.nn.SampledSoftmaxLoss(4, num_classes, 3, **options)
    head = ts.distributed.ShardedSampledSoftmaxLoss(
        4, num_classes, 3, data_parallel_body=True, **options
    )
    head.load_state_dict(plain.state_dict())
    return plain, head


def train_sharded(rank):
    wrappers = nn.parallel.DistributedDataParallel, fully_shard
    # With 4 classes the last rank has none.
    for wrap, num_classes, sparse in itertools.product(wrappers, (11, 4), (False, True)):
        (plain, head), body = heads(num_classes, sparse), nn.Linear(4, 4, dtype=torch.float64)
        wrapped = wrap(copy.deepcopy(body))
        alone, ours = make_optimizer(body, plain), make_optimizer(wrapped, head)
        train(body, plain, alone, range(4))
        train(wrapped, head, ours, range(4), rank, 3)
        assert alone.grad_norm > 0.05
        assert_close(ours.grad_norm, alone.grad_norm)
        assert_close(head.weight, plain.weight[list(head.classes)])
        assert_close(wrapped(plain.weight.data), body(plain.weight.data))


def save_or_resume(rank, folder, resume):
    if not resume:
        train_sharded(rank)
    results = []
    for index, (num_classes, rowwise) in enumerate([(11, False), (4, True)]):
        torch.manual_seed(int(resume))
        head = heads(num_classes, sparse=True)[1]
        optimizer = make_optimizer(head, rowwise=rowwise)
        state = {"head": head, "optimizer": head.optimizer_state(optimizer)}
        if resume:
            dcp.load(state, checkpoint_id=folder / str(index))
        else:
            train(nn.Identity(), head, optimizer, range(3), rank, 3)
            dcp.save(state, checkpoint_id=folder / str(index))
        train(nn.Identity(), head, optimizer, range(3, 6), rank, dist.get_world_size())
        results.append(head.state_dict()["weight"].full_tensor())
    return results


def test_the_sharded_loss_clips_jointly_and_resumes_on_other_ranks(tmp_path):
    unbroken = run_ranks(save_or_resume, tmp_path, False, world_size=3)
    assert_close(run_ranks(save_or_resume, tmp_path, True)[0], unbroken[0])
