"""Sparse gradients under DistributedDataParallel, on a backend that refuses sparse collectives."""

import contextlib
import copy
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsamp as ts
from tests.helpers.ranks import run_ranks

D, K = 4, 6


class DenseCollectivesOnly(TorchDispatchMode):
    """As NCCL is. It also adds up the bytes of the collectives' tensors."""

    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "c10d":
            for tensor in (each for each in tree_leaves(args) if isinstance(each, torch.Tensor)):
                if tensor.is_sparse:
                    raise RuntimeError("a sparse collective")
                self.size += tensor.nbytes
        return func(*args, **kwargs or {})


@contextlib.contextmanager
def as_nccl():
    chain = torch._C.Future.then

    def then(future, callback):
        def on_a_device(done):  # as NCCL's futures are, which look inside their results
            result = callback(done)
            checked = torch.futures.Future(devices=["meta:0"])
            checked.set_result(result if result.is_sparse else None)
            checked.wait()
            return result

        return chain(future, on_a_device)

    backend = mock.patch.object(dist, "get_backend_config", return_value="cpu:nccl")
    with backend, mock.patch.object(torch._C.Future, "then", then):
        yield


class Model(nn.Module):
    def __init__(self, num_classes):
        super().__init__()
        self.embedding, self.body = nn.Embedding(num_classes, D, sparse=True), nn.Linear(D, D)
        sampler = ts.nn.UniformSampler(num_classes)
        self.head = ts.nn.SampledSoftmaxLoss(
            D, num_classes, K, sampler=sampler, sparse=True, reduction="sum"
        )
        self.head.weight = self.embedding.weight

    def forward(self, tokens, target, seed=0):
        generator = torch.Generator().manual_seed(seed)  # the same candidates everywhere
        return self.head(self.body(self.embedding(tokens)), target, generator=generator)


def train(rank, dtype):
    model = Model(30).to(dtype)
    alone, wrapper = copy.deepcopy(model), DistributedDataParallel(model)
    optimizers = [ts.optim.LazyAdamW(each.parameters(), 0.01, eps=0.01) for each in (model, alone)]
    own = [slice(7), slice(7, 9), slice(9, 9)][rank]  # uneven, and the last is empty
    loose = {} if dtype == torch.float64 else {"rtol": 0.03, "atol": 0.06}
    for step in range(5):
        model.head.exact = alone.head.exact = step == 3
        for part in range(2):
            tokens, target = torch.randint(30, (2, 9))
            # Accumulating with and without an exchange in between.
            context = wrapper.no_sync() if (part, step % 2) == (0, 0) else mock.MagicMock()
            with as_nccl(), DenseCollectivesOnly(), context:
                (3 * wrapper(tokens[own], target[own], step)).backward()
            alone(tokens, target, step).backward()
        for ours, expected in zip(model.parameters(), alone.parameters(), strict=True):
            assert ours.grad.is_sparse == expected.grad.is_sparse
            assert_close(ours.grad.to_dense(), expected.grad.to_dense(), **loose)
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()
    assert_close(model.state_dict(), alone.state_dict(), **loose)
    return model.state_dict()


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_training_matches_one_process_and_ranks_stay_equal(dtype):
    first, *others = run_ranks(train, dtype, world_size=3)
    for other in others:
        assert_close(other, first, rtol=0, atol=0)


def traffic(rank):
    sizes, dense_buckets = [], []

    def dense_hook(state, bucket):
        dense_buckets.append(state)
        return allreduce_hook(None, bucket)

    for num_classes in 10_000, 1_000_000:
        wrapper = DistributedDataParallel(Model(num_classes))
        ts.distributed.exchange_sparse_gradients(wrapper, dense_hook, "state")
        with DenseCollectivesOnly() as guard:
            wrapper(*torch.arange(10).view(2, 5)).backward()
        sizes.append(guard.size)
    assert set(dense_buckets) == {"state"}
    with pytest.raises(ValueError, match="has a communication hook already"):
        ts.distributed.exchange_sparse_gradients(wrapper)
    with pytest.raises(TypeError, match="must be a DistributedDataParallel"):
        ts.distributed.exchange_sparse_gradients(wrapper.module)
    # The guard sees what torch does by itself, which gloo is left to.
    plain = DistributedDataParallel(Model(30))
    with pytest.raises(RuntimeError, match="a sparse collective"), DenseCollectivesOnly():
        plain(*torch.arange(10).view(2, 5)).backward()
    return sizes


def test_traffic_does_not_grow_with_the_table():
    for small, large in run_ranks(traffic):
        assert 0 < small == large
