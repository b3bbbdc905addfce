"""Each check runs on real ranks, which all build the whole problem from one seed."""

import copy
import itertools
import math
import pickle

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchsamp as ts
from tests.helpers.checkpoints import KINDS
from tests.helpers.losses import all_options
from tests.helpers.ranks import run_ranks
from torchsamp.distributed import ShardedSampledSoftmaxLoss as Sharded
from torchsamp.distributed._slices import share_samples


def pair(num_classes, k, **options):
    plain = ts.nn.SampledSoftmaxLoss(4, num_classes, k, dtype=torch.float64, **options)
    head = Sharded(4, num_classes, k, dtype=torch.float64, **options)
    head.load_state_dict(plain.state_dict())
    return plain, head


def problem(rank, num_classes, sizes=(5, 2, 3), num_true=()):
    hidden = torch.randn(sum(sizes), 4, dtype=torch.float64, requires_grad=True)
    target = torch.randint(num_classes, (sum(sizes), *num_true))
    return hidden, target, slice(sum(sizes[:rank]), sum(sizes[: rank + 1]))


def assert_same_gradients(head, plain):
    for own, whole in zip(head.parameters(), plain.parameters(), strict=True):
        assert own.grad.is_sparse == whole.grad.is_sparse
        assert_close(own.grad.to_dense(), whole.grad.to_dense()[list(head.classes)])


def equal_the_plain_module(rank):
    # With 4 classes the last rank has none.
    layouts = (11, (5, 2, 3)), (4, (3, 0, 4)), (11, (0, 0, 0))
    modes = ("mean", True, False), ("sum", True, True), ("none", True, True), ("mean", False, False)
    for layout, mode, num_true in itertools.product(layouts, modes, [(), (3,)]):
        (num_classes, sizes), (reduction, training, sparse) = layout, mode
        options = {"bias": reduction != "sum", "remove_accidental_hits": reduction != "none"}
        plain, head = pair(num_classes, 3, reduction=reduction, sparse=sparse, **options)
        hidden, target, own = problem(rank, num_classes, sizes, num_true)
        target[torch.rand(target.shape) < 0.2] = -100
        target[5:7] = -100  # all of rank 1's in the first layout
        drawn = ts.nn.LogUniformSampler(num_classes).sample(3, target, replacement=True)
        expected = plain.train(training)(hidden, target, candidates=drawn)
        rows = hidden[own].detach().requires_grad_(sizes[rank] > 0)
        drawn = drawn._replace(target_log_count=drawn.target_log_count[own])
        loss = head.train(training)(rows, target[own], candidates=drawn)
        assert_close(loss, expected[own] if reduction == "none" else expected)
        expected.square().sum().backward()
        loss.square().sum().backward()
        assert_same_gradients(head, plain)
        if sizes[rank]:
            assert_close(rows.grad, hidden.grad[own])


def survive_counts_of_zero(rank):
    plain, head = pair(11, 3)
    hidden, target, own = problem(rank, 11)
    for field in "log_count", "target_log_count":
        drawn = ts.nn.UniformSampler(11).sample(3, target)
        getattr(drawn, field)[0] = -math.inf
        expected = plain(hidden, target, candidates=drawn)
        drawn = drawn._replace(target_log_count=drawn.target_log_count[own])
        loss = head(hidden[own], target[own], candidates=drawn)
        assert expected.isfinite()
        assert_close(loss, expected)
        (loss + expected).backward()
        assert_same_gradients(head, plain)


def find_the_same_best_classes(rank):
    for num_classes, k in (11, 1), (11, 6), (4, 4):
        plain, head = pair(num_classes, 3)
        hidden, _, own = problem(rank, num_classes, (3, 0, 4))
        assert_close(tuple(head.topk(hidden[own], k)), tuple(plain.topk(hidden[own], k)))
    plain.bias.data[:2] = -math.inf  # the whole of rank 0's slice
    head.load_state_dict(plain.state_dict())
    values, ids = head.topk(hidden, 4)
    assert_close(values, plain.topk(hidden, 4).values)
    assert (ids.sort().values == torch.arange(4)).all()


def draw_from_each_slice(rank):
    # Drawing every class is the exact loss, whatever the proposal.
    for num_classes in 11, 4:
        counts = torch.arange(1, num_classes + 1)
        for sampler in None, ts.nn.UnigramSampler(counts), ts.nn.LogUniformSampler(num_classes):
            plain, head = pair(num_classes, num_classes, sampler=sampler)
            hidden, target, own = problem(rank, num_classes)
            assert_close(head(hidden[own], target[own]), plain.eval()(hidden, target))
    # With equal logits and exact counts, the weights of one class's negatives add up to V - 1.
    head = Sharded(4, 12, 6, bias=False, sampler=ts.nn.UniformSampler(12), reduction="none")
    nn.init.zeros_(head.weight)
    losses = torch.stack([head(torch.ones(1, 4), torch.tensor([5])) for _ in range(20)])
    assert set(losses.exp().round().flatten().tolist()) == {6, 7}  # with and without a hit

    head = Sharded(4, 12, 8, sampler=ts.nn.UniformSampler(12, exclude=range(4)))
    head(torch.ones(1, 4), torch.tensor([5])).backward()
    assert (head.bias.grad != 0).tolist() == [rank > 0] * 4


def differ_despite_equal_seeds(rank):
    head = Sharded(4, 3000, 30)
    before = torch.get_rng_state()
    generator = torch.Generator().manual_seed(1)
    head(torch.ones(1, 4), torch.tensor([0]), generator=generator).backward()
    assert torch.equal(torch.get_rng_state(), before)
    found = [None] * 3
    dist.all_gather_object(found, (head.weight.data, set(head.bias.grad.nonzero()[:, 0].tolist())))
    for (weight, ids), (other_weight, other_ids) in itertools.combinations(found, 2):
        assert (weight != other_weight).float().mean() > 0.99
        assert len(ids & other_ids) <= 4
    assert head.sampler.counts.sum() == (3 if rank == 0 else 0)


def train_with_a_ddp_body(rank):
    for sparse, norm_type in (False, 2), (True, 2), (True, math.inf):
        plain, head = pair(11, 11, sparse=sparse)
        head.data_parallel_body = True
        body = nn.Linear(4, 4, dtype=torch.float64)
        wrapped = nn.parallel.DistributedDataParallel(copy.deepcopy(body))
        hidden, target, own = problem(rank, 11, (5, 0, 3))
        plain(body(hidden), target).backward()
        head(wrapped(hidden[own]), target[own]).backward()
        expected = ts.nn.clip_grad_norm_([*body.parameters(), *plain.parameters()], 0.01, norm_type)
        norm = head.clip_grad_norm_([*wrapped.parameters(), *head.parameters()], 0.01, norm_type)
        assert_close(norm, expected)
        assert_close(wrapped.module.weight.grad, body.weight.grad)
        assert_same_gradients(head, plain)
        assert len(ts.nn.split_parameters(head)[1]) == 2 * sparse


def train_with_an_fsdp_body(rank):
    mesh = init_device_mesh("cpu", (3,))
    plain, head = pair(11, 11)
    head.data_parallel_body = True
    body = nn.Linear(4, 4, dtype=torch.float64)
    wrapped = fully_shard(copy.deepcopy(body), mesh=mesh)
    hidden, target, own = problem(rank, 11)
    plain(body(hidden), target).backward()
    head(wrapped(hidden[own]), target[own]).backward()
    expected = ts.nn.clip_grad_norm_([*body.parameters(), *plain.parameters()], 0.01)
    assert_close(head.clip_grad_norm_([*wrapped.parameters(), *head.parameters()], 0.01), expected)
    assert_close(wrapped.weight.grad.full_tensor(), body.weight.grad)
    with pytest.raises(TypeError, match="wrap the body only"):
        fully_shard(head, mesh=mesh)


def recompute_with_the_same_negatives(rank):
    def region(head, hidden, target, generator):
        return head(hidden, target, generator=generator) * torch.rand(())

    for options, generator in itertools.product(KINDS.values(), [None, torch.default_generator]):
        head = Sharded(4, 40, 6, dtype=torch.float64)
        twin = copy.deepcopy(head)
        hidden, target, own = problem(rank, 40)
        torch.manual_seed(1)
        region(twin, hidden[own], target[own], generator).backward()
        torch.manual_seed(1)
        checkpoint(region, head, hidden[own], target[own], generator, **options).backward()
        assert_close(head.weight.grad, twin.weight.grad)
        assert head.sampler.steps == 1


def accept_mixed_shapes_and_half_precision(rank):
    plain, head = pair(11, 11)
    hidden, target, own = problem(rank, 11, num_true=(2,))
    target[:5, 1] = -100
    mine = target[own, 0] if rank == 0 else target[own]
    expected = plain.eval()(hidden, target)
    assert_close(head.eval()(hidden[own][None], mine[None]), expected)
    with torch.autocast("cpu"):
        assert_close(head.float()(hidden[own].float(), mine), expected.float())
    assert head.bfloat16().train()(hidden[own].bfloat16(), mine).dtype == torch.bfloat16


def fail_together(rank):
    head = Sharded(4, 12, 3)
    good = {"hidden": torch.ones(2, 4), "target": torch.tensor([1, 2])}
    no_target_counts = ts.nn.UniformSampler(12).sample(3)
    for bad, kind, message in [
        ({"target": torch.tensor([1, 12])}, ValueError, "target must be .* 0 to 11.* got 12"),
        ({"target": torch.ones(2)}, TypeError, "target must be an integer"),
        ({"hidden": torch.ones(2, 5)}, ValueError, "hidden must have shape"),
        ({"hidden": None}, TypeError, "hidden must be"),
        ({"hidden": torch.ones(2, 4).double()}, ValueError, "dtype .* same on every rank"),
        ({"generator": 3}, TypeError, "generator must be"),
        ({"candidates": no_target_counts}, TypeError, "target_log_count"),
    ]:
        with pytest.raises(kind, match=message) as failure:
            head(**(good | bad if rank == 1 else good))
        assert failure.match("rank")
    with pytest.raises(ValueError, match="call must be the same"):
        head.train(rank > 0)(**good)
    with pytest.raises(ValueError, match="k must be from 1 to 12"):
        head.topk(good["hidden"], 13 if rank else 1)
    with pytest.raises(ValueError, match="num_samples must be from 3"):
        Sharded(4, 12, 2)(**good)
    with pytest.raises(ValueError, match="outside DistributedDataParallel"):
        nn.parallel.DistributedDataParallel(Sharded(4, 12, 3))(**good)
    with pytest.raises(ValueError, match="row_var"):
        head.optimizer_state(torch.optim.Adafactor(head.parameters())).state_dict()
    assert head.sampler.steps == 0
    assert head.train()(**good).isfinite()


def honour_the_options(rank):
    cases = itertools.product([11, 4], [(), (2,)], ["mean", "none"], ["given", "drawn", "eval"])
    for num_classes, num_true, reduction, mode in cases:
        options = all_options(num_classes) | {"reduction": reduction, "sparse": True}
        plain, head = pair(num_classes, num_classes, **options)
        head.temperature = copy.deepcopy(plain.temperature)
        hidden, target, own = problem(rank, num_classes, num_true=num_true)
        if num_true:
            target[:, 1] = (target[:, 0] + 1) % num_classes
        target[torch.rand(target.shape) < 0.2] = -100
        drawn = mine = None
        if mode == "given":
            drawn = ts.nn.LogUniformSampler(num_classes).sample(2, target)
            mine = drawn._replace(target_log_count=drawn.target_log_count[own])
        expected = plain.train(mode != "eval")(hidden, target, candidates=drawn)
        loss = head.train(mode != "eval")(hidden[own], target[own], candidates=mine)
        assert_close(loss, expected[own] if reduction == "none" else expected)
        assert_close(tuple(head.topk(hidden[own], 3)), tuple(plain.topk(hidden[own], 3)))
        for each in loss, expected:
            each.sum().backward()
        assert_close(head.temperature.grad, plain.temperature.grad)
        assert_close(head.weight.grad.to_dense(), plain.weight.grad.to_dense()[list(head.classes)])
    with pytest.raises(ValueError, match="options must be the same"):
        Sharded(4, 12, 3, z_loss=rank)(torch.ones(1, 4), torch.tensor([0]))


def grow_like_the_plain_module(rank):
    for before, after in (4, 5), (4, 20), (11, 12):
        samplers = [None, ts.nn.UnigramSampler(torch.arange(before)), ts.nn.UniformSampler(before)]
        for sampler in *samplers, ts.nn.AdaptiveUnigramSampler(before, exclude=[0, 1]):
            plain, head = pair(before, 3 if before > 4 else 2, sampler=sampler)
            hidden, target, own = problem(rank, before)
            plain(hidden, target)
            head.load_state_dict(plain.state_dict())
            for each in plain, head:
                each.resize(after)
            for name, value in head.state_dict().items():
                assert_close(
                    value.full_tensor() if value.dim() else value, plain.state_dict()[name]
                )
            weights = (
                plain.sampler.class_weights()
                .double()
                .index_fill(0, torch.tensor(plain.sampler._exclude).long(), 0)
            )
            plain.num_samples = head.num_samples = int(weights.count_nonzero())
            weights = weights[list(head.classes)]
            drawable = weights.nonzero()[:, 0]
            assert_close(
                head.sampler.log_prob(drawable).exp(),
                weights[drawable] / weights.sum(),
                rtol=1e-5,
                atol=0,
            )
            target = target.clamp(min=2)
            assert_close(head(hidden[own], target[own]), plain(hidden, target))


def treat_weight_norms_parameters_as_slices(rank):
    plain, head = (nn.utils.parametrizations.weight_norm(each) for each in pair(11, 11))
    hidden, target, own = problem(rank, 11)
    plain(hidden, target).backward()
    head(hidden[own], target[own]).backward()
    norm = nn.utils.clip_grad_norm_(plain.parameters(), 1.0)
    assert_close(head.clip_grad_norm_(head.parameters(), 1.0), norm)
    name = "parametrizations.weight.original1"
    assert_close(head.state_dict()[name].full_tensor(), plain.state_dict()[name])


def use_a_subgroup(rank):
    group = dist.new_group([1, 2])
    if rank > 0:
        plain = ts.nn.SampledSoftmaxLoss(4, 7, 7, dtype=torch.float64).eval()
        head = Sharded(4, 7, 7, dtype=torch.float64, process_group=group)
        head.load_state_dict(plain.state_dict())
        head.load_state_dict(head.state_dict())
        head = copy.deepcopy(head)  # as a weight averager does
        hidden, target, own = problem(rank, 7, (0, 2, 3))
        assert_close(head(hidden[own], target[own]), plain(hidden, target))
        assert_close(pickle.loads(pickle.dumps(head.weight)), head.weight)


def run_checks(rank):
    for check in (
        equal_the_plain_module,
        survive_counts_of_zero,
        find_the_same_best_classes,
        draw_from_each_slice,
        differ_despite_equal_seeds,
        train_with_a_ddp_body,
        train_with_an_fsdp_body,
        recompute_with_the_same_negatives,
        accept_mixed_shapes_and_half_precision,
        fail_together,
        honour_the_options,
        grow_like_the_plain_module,
        treat_weight_norms_parameters_as_slices,
        use_a_subgroup,
    ):
        check(rank)


def test_three_ranks():
    run_ranks(run_checks, world_size=3)  # one launch, because starting ranks is the slow part


RUNS = [(11, False, 2), (4, True, 2), (11, True, 0)]  # classes, sparse, steps before saving


def trainer(kind, num_classes, sparse):
    head = kind(4, num_classes, num_classes, sparse=sparse, dtype=torch.float64)
    return head, (torch.optim.SparseAdam if sparse else torch.optim.Adam)(head.parameters(), 0.1)


def train(head, optimizer, steps, rank=0, world_size=1):
    for step in steps:
        torch.manual_seed(step)
        hidden, target, _ = problem(0, head.num_classes)
        optimizer.zero_grad()
        head(hidden[rank::world_size], target[rank::world_size]).backward()
        optimizer.step()


def save_or_resume(rank, folder, resume):
    results = []
    for index, (num_classes, sparse, steps) in enumerate(RUNS):
        torch.manual_seed(int(resume))
        head, optimizer = trainer(Sharded, num_classes, sparse)
        state = {"head": head, "optimizer": head.optimizer_state(optimizer)}
        if resume:
            dcp.load(state, checkpoint_id=folder / str(index))
        else:
            train(head, optimizer, range(steps), rank, 3)
            dcp.save(state, checkpoint_id=folder / str(index))
        saved = head.weight.detach().clone()
        train(head, optimizer, range(steps, 4), rank, dist.get_world_size())
        results.append([saved, head.weight.data, head.sampler.counts[: len(head.classes)]])
    return results


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_checkpoint_resumes_on_other_ranks_and_loads_into_the_plain_module(tmp_path):
    unbroken = run_ranks(save_or_resume, tmp_path, False, world_size=3)
    resumed = run_ranks(save_or_resume, tmp_path, True, world_size=2)
    for index, (num_classes, sparse, steps) in enumerate(RUNS):
        expected, found = (
            [torch.cat(parts) for parts in zip(*(rank[index] for rank in ranks), strict=True)]
            for ranks in (unbroken, resumed)
        )
        assert_close(found, expected)
        plain, _ = trainer(ts.nn.SampledSoftmaxLoss, num_classes, sparse)
        dcp.load({"head": plain}, checkpoint_id=tmp_path / str(index))
        assert torch.equal(plain.weight, expected[0])
        assert (plain.sampler.steps, plain.sampler.counts.sum()) == (steps, 10 * steps)


@given(st.lists(st.integers(0, 9), min_size=1, max_size=8), st.data())
def test_negatives_are_shared_evenly_within_what_each_rank_can_draw(drawable, data):
    k = data.draw(st.integers(sum(map(bool, drawable)), sum(drawable)))
    shares = share_samples(k, drawable)
    assert sum(shares) == k
    for share, most in zip(shares, drawable, strict=True):
        assert min(most, max(1, max(shares) - 1)) <= share <= most


def test_a_process_group_is_needed():
    with pytest.raises(RuntimeError, match="init_process_group"):
        Sharded(4, 10, 2)
