"""What a loss has learned must pass through torch's tools, and what a release stored must load."""

import copy
import itertools
from pathlib import Path

import pytest
import safetensors.torch
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_model_state_dict,
    set_model_state_dict,
)
from torch.distributed.fsdp import fully_shard
from torch.func import functional_call
from torch.testing import assert_close

import torchsamp as ts
from tests.helpers.losses import Model, V, taught
from tests.helpers.ranks import run_ranks

# Written by the first release. Never regenerate them.
DATA = Path(__file__).parent / "data"
VERSION_1 = torch.load(DATA / "version_1.states", weights_only=True)


def assert_goes_on_alike(restored, original):
    original = copy.deepcopy(original)
    for step in range(3, 6):  # across a rebuild of the table
        assert_close(restored(step), original(step))


@pytest.mark.parametrize("training", [True, False])
def test_functional_call_uses_and_updates_the_state_it_is_given(training):
    source, blank = taught().train(training), Model().train(training)
    state, untouched = copy.deepcopy(source).state_dict(), copy.deepcopy(blank.state_dict())
    for step in range(3, 6):
        assert_close(functional_call(blank, state, (step,), strict=False), source(step))
    assert_close(state, source.state_dict())
    assert_close(blank.state_dict(), untouched)
    assert_goes_on_alike(blank, blank)


@pytest.mark.parametrize("training", [True, False])
def test_torch_func_grad_of_a_module(loss_class, training):
    head = loss_class(4, V, 3).train(training)
    twin, inputs = copy.deepcopy(head), (torch.randn(5, 4), torch.arange(5))

    def loss(parameters, buffers):
        return functional_call(head, (parameters, buffers), inputs)

    torch.manual_seed(1)
    ours = torch.func.grad(loss)(dict(head.named_parameters()), dict(head.named_buffers()))
    torch.manual_seed(1)
    twin(*inputs).backward()
    assert_close(ours, {name: each.grad for name, each in twin.named_parameters()})
    assert_close(head.state_dict(), twin.state_dict())


def test_safetensors(tmp_path):
    source, restored = taught(), Model()
    safetensors.torch.save_model(source, tmp_path / "model")
    safetensors.torch.load_model(restored, tmp_path / "model")
    assert_goes_on_alike(restored, source)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_assigning_into_a_meta_model(mode):
    source = taught()
    with torch.device("meta"):
        restored = Model()
    state = copy.deepcopy(source.state_dict())
    with mode():
        state |= {name: each.clone() for name, each in state.items() if "sampler" in name}
    restored.load_state_dict(state, assign=True)
    assert_goes_on_alike(restored, source)


def test_counts_survive_casts_and_a_weight_averager_gets_them():
    source = taught()
    averaged = torch.optim.swa_utils.AveragedModel(Model())
    averaged.update_parameters(source)
    sampler = copy.deepcopy(source.head.sampler).type(torch.float16).to_empty(device="cpu")
    for each in sampler, averaged.module.head.sampler:
        assert_close(each.state_dict(), source.head.sampler.state_dict())
    sampler.steps = 7
    sampler.sample(1, torch.arange(3))
    assert sampler.steps == 8
    assert torch.equal(sampler.table_counts, sampler.counts)


def restore_under_wrappers(rank, folder):
    wrappers = [
        lambda model: model,
        lambda model: torch.compile(model, backend="eager"),
        nn.parallel.DistributedDataParallel,
        fully_shard,
    ]
    source = taught()
    dcp.save(get_model_state_dict(source), checkpoint_id=folder)
    for wrap, broadcast in itertools.product(wrappers, [False, True]):
        model = Model()
        model(0)  # builds a table that loading must outdate
        wrapped = wrap(model)
        if broadcast:
            state = copy.deepcopy(source.state_dict()) if rank == 0 else {}
        else:
            dcp.load(state := get_model_state_dict(wrapped), checkpoint_id=folder)
        options = StateDictOptions(full_state_dict=broadcast, broadcast_from_rank0=broadcast)
        set_model_state_dict(wrapped, state, options=options)
        whole = get_model_state_dict(wrapped, options=StateDictOptions(full_state_dict=True))
        assert_close(whole, source.state_dict())
        assert_close(
            model.head.sampler.log_prob(torch.arange(V)),
            source.head.sampler.log_prob(torch.arange(V)),
        )


def test_distributed_checkpoint_plain_compiled_and_wrapped(tmp_path):
    run_ranks(restore_under_wrappers, tmp_path)


def test_version_1_of_a_loss(loss_class):
    stored, head = VERSION_1[loss_class.__name__], loss_class(4, 11, 3)
    head.load_state_dict(stored["state"])
    assert_close(head.state_dict(), stored["state"], rtol=0, atol=0)
    assert_close(head.sampler.log_prob(torch.arange(11)), stored["log_q"])
    inputs, candidates = (
        (stored["hidden"], stored["target"]),
        ts.nn.Candidates(*stored["candidates"]),
    )
    assert_close(head(*inputs, candidates=candidates), stored["sampled"])
    assert_close(head.eval()(*inputs), stored["exact"])


def test_version_1_of_the_in_batch_loss():
    stored, loss = VERSION_1["InBatchSoftmaxLoss"], ts.nn.InBatchSoftmaxLoss(11).eval()
    loss.load_state_dict(stored["state"])
    assert_close(
        loss(stored["hidden"], stored["hidden"].flip(1), stored["target"]), stored["exact"]
    )


def resume_version_1(rank):
    head, losses = ts.distributed.ShardedSampledSoftmaxLoss(4, 11, 11, sparse=True), []
    optimizer = torch.optim.SparseAdam(head.parameters())
    state = {"head": head, "optimizer": head.optimizer_state(optimizer)}
    dcp.load(state, checkpoint_id=DATA / "version_1_sharded")
    assert head.sampler.steps == 3
    for hidden, target in VERSION_1["sharded"]["batches"]:
        optimizer.zero_grad()
        losses.append(head(hidden[rank::2], target[rank::2]))
        losses[-1].backward()
        optimizer.step()
    return [each.item() for each in losses]


def test_version_1_of_a_sharded_checkpoint():
    assert run_ranks(resume_version_1)[0] == pytest.approx(VERSION_1["sharded"]["losses"], rel=1e-5)


def test_steps_that_were_read_and_state_that_was_assigned_are_not_shared():
    source, twin, read = taught(), Model(), []
    twin.load_state_dict(source.state_dict(), assign=True)
    for step in range(2):
        twin(step)
        read.append(twin.head.sampler.steps)
    assert read == [4, 5]
    assert (source.head.sampler.steps, source.head.sampler.counts.sum()) == (3, 48)
