"""The sampling error, and the k that ``"auto"`` takes from it."""

import copy
import pickle

import pytest
import torch
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchsamp as ts
from tests.helpers.checkpoints import KINDS
from tests.helpers.dispatch import Watch
from tests.helpers.ranks import run_ranks
from torchsamp.nn import SampledSoftmaxLoss, UniformSampler
from torchsamp.nn._losses._auto import TOLERANCE

D, V = 16, 6000


def make(num_samples="auto", **options):
    return SampledSoftmaxLoss(D, V, num_samples, **{"sampler": UniformSampler(V)} | options)


def batch(scale, rows=64):
    return scale * torch.randn(rows, D), torch.randint(V, (rows,))


def test_the_error_is_what_the_sampled_gradient_loses():
    head, hidden = make(500, dtype=torch.float64), 3 * torch.randn(1, D).double()
    log_probs, ids = head.topk(hidden, 10)
    lost = []
    for target in ids[0]:
        for _ in range(30):
            loss = head(hidden, target[None])
            lost.append(-torch.autograd.grad(loss, head.bias)[0][target])
    measured = 1 - torch.stack(lost).view(10, -1).mean(1) / (1 - log_probs[0].exp())
    # The formula leaves out the noise of the negatives' sum, which is a tenth of it here.
    assert head.sampling_error(hidden).item() == pytest.approx(measured.mean().item(), rel=0.2)
    assert measured.mean() > 0.05


def test_the_error_by_hand_and_at_its_ends():
    head = SampledSoftmaxLoss(1, 4, 2, sampler=UniformSampler(4))
    head.bias.data = torch.tensor([0.4, 0.3, 0.2, 0.1]).log()
    hidden, state = torch.zeros(3, 2, 1), torch.get_rng_state()
    by_hand = (4 / 14 + 3 / 13 + 2 / 12 + 1 / 11) / 4
    assert_close(head.sampling_error(hidden), torch.full((3, 2), by_hand))
    assert not head.sampling_error(hidden, 4).any()
    assert torch.equal(state, torch.get_rng_state())
    with pytest.raises(ValueError, match="num_samples must be from 1 to 4"):
        head.sampling_error(hidden, 5)


def test_k_follows_the_need_both_ways():
    head, seen = make(), []
    for scale in 0.1, 3, 0.1:
        for _ in range(60):
            head(*batch(scale))
        seen.append(head.num_samples)
        if scale == 3:
            error = head.sampling_error(batch(3, 1000)[0]).mean()
            assert TOLERANCE / 2 < error < 1.5 * TOLERANCE
    assert seen[0] == 256
    assert seen[1] > 1.5 * seen[2]


def test_the_cap_holds_and_warns_once_the_sampler_has_settled():
    head = make(max_samples=300)
    for _ in range(100):
        head(*batch(8, 8))
    assert head.num_samples == 300
    with pytest.warns(UserWarning, match="cap of 300"):
        [head(*batch(8, 8)) for _ in range(30)]
    head.max_samples = 7
    assert head.num_samples == 7


def test_few_drawable_classes_give_the_exact_loss():
    head = SampledSoftmaxLoss(D, 9, "auto", sampler=ts.nn.UnigramSampler([0] + [1] * 8))
    head.bias.data[0] = -torch.inf
    hidden, target = torch.randn(5, D), torch.randint(1, 9, (5,))
    assert_close(head(hidden, target), head.eval()(hidden, target))
    assert head.num_samples == 8


@pytest.mark.parametrize("kind", ["padding", "empty", "diverged"])
def test_a_batch_that_says_nothing_leaves_k_alone(kind):
    head = make()
    head(*batch(3))
    before, (hidden, target) = head.num_samples, batch(0.1, 0 if kind == "empty" else 8)
    for _ in range(10):
        head(
            hidden * torch.nan if kind == "diverged" else hidden,
            target.clamp(max=-100 if kind == "padding" else V),
        )
    assert head.num_samples == before > 256


def test_measuring_is_rare_and_bounded():
    head, measured = make(), 0
    for _ in range(400):
        with Watch() as watch:
            head(*batch(0.1, 4))
        measured += watch.calls["topk"] > 0
    assert 10 < measured < 25


@pytest.mark.parametrize("revive", ["state_dict", "meta", "deepcopy", "pickle"])
def test_a_resumed_run_is_the_unbroken_one(revive):
    def steps(head, start, stop):
        for step in range(start, stop):
            torch.manual_seed(step)
            yield head(*batch(1 + step / 20)).item(), head.num_samples

    head = make(sampler=None)
    list(steps(head, 0, 22))
    if revive in ("state_dict", "meta"):
        with torch.device("cpu" if revive == "state_dict" else "meta"):
            resumed = make(sampler=None)
        resumed.load_state_dict(copy.deepcopy(head.state_dict()), assign=revive == "meta")
    else:
        resumed = copy.deepcopy(head) if revive == "deepcopy" else pickle.loads(pickle.dumps(head))
    expected = list(steps(head, 22, 45))
    assert list(steps(resumed, 22, 45)) == expected
    assert len({k for _, k in expected}) > 2


def test_state_goes_between_fixed_and_automatic_heads():
    automatic, fixed = make(), make(77)
    automatic(*batch(3))
    assert set(fixed.state_dict()) == {"weight", "bias"}
    fixed.load_state_dict(automatic.state_dict())
    assert fixed.num_samples == 77
    before = automatic.num_samples
    automatic.load_state_dict(fixed.state_dict())
    assert automatic.num_samples == before > 256
    fixed.num_samples, automatic.num_samples = "auto", 5
    for head in fixed, automatic:
        head(*batch(3))
    assert fixed.num_samples > 256
    assert set(automatic.state_dict()) == {"weight", "bias"}


@pytest.mark.parametrize("kind", KINDS)
def test_checkpointing_counts_a_step_once(kind):
    head, (hidden, target) = make(), batch(3)
    plain, hidden = copy.deepcopy(head), hidden.requires_grad_()
    torch.manual_seed(0)
    plain(hidden, target).backward()
    torch.manual_seed(0)
    checkpoint(head, hidden, target, **KINDS[kind]).backward()
    assert_close((head.weight.grad, head.state_dict()), (plain.weight.grad, plain.state_dict()))


def test_a_sampler_with_its_own_draw_is_measured_and_not_taught():
    class Own(ts.nn.AdaptiveUnigramSampler):
        def sample(self, *arguments, **options):
            return super().sample(*arguments, **options)

    head, inputs = make(sampler=Own(V)), batch(3)
    plain = make(sampler=None)
    plain.load_state_dict(head.state_dict())
    for each in head, plain:
        each(*inputs)
    assert_close(head.state_dict(), plain.state_dict())


def agree(rank, wrapper):
    from torch.distributed.fsdp import fully_shard

    head = make()
    wrapped = DistributedDataParallel(head) if wrapper == "ddp" else fully_shard(head)
    torch.manual_seed(rank)
    seen = []
    for step in range(14):
        hidden, target = batch(3 if rank else 0.1, 50 + 30 * rank)
        wrapped(hidden, target.clamp(max=-100 if step == 4 * rank else V)).backward()
        seen.append(head.num_samples)
    return seen, int(head.auto.next_check)


@pytest.mark.parametrize("wrapper", ["ddp", "fsdp"])
def test_ranks_agree(wrapper):
    first, second = run_ranks(agree, wrapper)
    assert first == second
    assert min(first[0]) > 256  # rank 0 alone would need no more


def test_bad_settings():
    with pytest.raises(TypeError, match="an integer or \"auto\", got 'Auto'"):
        make("Auto")
    with pytest.raises(TypeError, match="only SampledSoftmaxLoss"):
        ts.nn.NCELoss(D, V, "auto")
    with pytest.raises(ValueError, match="max_samples must be at least 1"):
        make(max_samples=0)
