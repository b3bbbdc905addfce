"""``exact=True`` against the full loss written out."""

import copy
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchsamp as ts
from tests.helpers.checkpoints import KINDS
from tests.helpers.dispatch import Watch
from tests.helpers.losses import all_options, assert_same, chosen_options, full_logits, full_loss
from tests.helpers.ranks import run_ranks
from torchsamp.nn import SampledSoftmaxLoss
from torchsamp.nn._all_classes import _exact

D, V = 5, 23


@pytest.fixture(autouse=True, scope="module")
def small_blocks():
    with mock.patch.multiple(_exact, _CPU_RUN_ROWS=4, _CPU_BLOCK_SCORES=20):
        yield


def make(**options):
    return SampledSoftmaxLoss(D, V, 2, exact=True, **{"dtype": torch.float64} | options)


def batch(rows=11):
    target = torch.randint(V, (rows,))
    target[1::4] = -100
    return (2 * torch.randn(rows, D, dtype=torch.float64)).requires_grad_(), target


@settings(max_examples=80)
@given(
    names=st.sets(st.sampled_from(list(all_options(1)))),
    reduction=st.sampled_from(["mean", "sum", "none"]),
    bias=st.booleans(),
    rows=st.integers(1, 11),
)
def test_it_is_the_full_loss_with_any_options(names, reduction, bias, rows):
    options, (hidden, target) = chosen_options(names, V), batch(rows)
    head = make(bias=bias, reduction=reduction, **options)
    logits = full_logits(hidden, head.weight, head.bias, options, target)
    expected = full_loss(logits, target, options, reduction)
    assert_same(head(hidden, target), expected, [hidden, *head.parameters()])


def test_several_targets_are_probabilities_even_if_one_is_named_twice():
    options = chosen_options(["label_smoothing", "class_weight", "z_loss"], V)
    head, hidden = make(reduction="sum", **options), batch(4)[0]
    target = torch.tensor([[3, 3, 9], [0, -100, 0], [22, 1, 2], [-100, -100, 7]])
    labels = F.normalize((target[..., None] == torch.arange(V)).sum(1).double(), p=1)
    logits = head.logits(hidden)
    expected = F.cross_entropy(
        logits, labels, options["class_weight"], reduction="sum", label_smoothing=0.1
    )
    expected = expected + 0.05 * logits.logsumexp(1).square().sum()
    assert_same(head(hidden, target), expected, [hidden, *head.parameters()])


@pytest.mark.parametrize("rows", [0, 3])
def test_no_target_gives_zero(rows):
    head, hidden = make(**all_options(V)), batch(rows)[0]
    loss = head(hidden, torch.full((rows,), -100))
    assert loss == 0
    assert not any(each.any() for each in torch.autograd.grad(loss, [hidden, *head.parameters()]))


def test_banned_classes_and_huge_logits_stay_finite():
    head, (hidden, target) = make(), batch()
    head.bias.data[:10] = -torch.inf
    hidden, target = (1e3 * hidden.detach()).requires_grad_(), target.clamp(min=10)
    expected = F.cross_entropy(head.logits(hidden), target)
    assert_same(head(hidden, target), expected, [hidden, *head.parameters()])


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # the compiler reads it at a break
def test_a_retained_graph_second_derivatives_func_and_the_compiler_agree():
    head, (hidden, target) = make(**all_options(V)), batch()
    loss = head(hidden, target)
    first = torch.autograd.grad(3 * loss, hidden, retain_graph=True)[0] / 3
    assert_close(torch.autograd.grad(loss, hidden)[0], first)
    assert_close(torch.func.grad(lambda each: head(each, target))(hidden), first)
    compiled = torch.compile(head, backend="aot_eager")
    assert_close(torch.autograd.grad(compiled(hidden, target), hidden)[0], first)
    assert torch.autograd.gradgradcheck(lambda each: head(each, target), hidden, fast_mode=True)


@pytest.mark.parametrize("kind", KINDS)
def test_activation_checkpointing(kind):
    head, (hidden, target) = make(**all_options(V)), batch()
    expected = torch.autograd.grad(head(hidden.tanh(), target), [hidden, head.weight])
    checkpoint(lambda each: head(each.tanh(), target), hidden, **KINDS[kind]).backward()
    assert_close((hidden.grad, head.weight.grad), expected)


def test_half_precision_gradients_are_rounded_once():
    head = SampledSoftmaxLoss(1, 2, 1, exact=True, dtype=torch.bfloat16)
    for parameter in head.parameters():
        parameter.data.zero_()
    target = (torch.arange(401) % 2).long()  # whose gradients nearly cancel
    head(torch.ones(401, 1, dtype=torch.bfloat16), target).backward()
    assert_close(head.bias.grad, torch.tensor([-0.5, 0.5]).div(401).bfloat16())
    assert_close(head.weight.grad.flatten(), head.bias.grad)


@pytest.mark.parametrize(("reduction", "products"), [("mean", 3), ("none", 4)])
def test_the_products_are_counted_and_the_logits_never_whole(reduction, products):
    from torch.utils.flop_counter import FlopCounterMode

    head = SampledSoftmaxLoss(8, 300, 1, exact=True, bias=False, reduction=reduction)
    hidden, target = torch.randn(40, 8, requires_grad=True), torch.randint(300, (40,))
    in_place = {torch.ops.aten.addmm_: lambda _, a, b, **rest: 2 * a[0] * a[1] * b[1]}
    with FlopCounterMode(display=False, custom_mapping=in_place) as counter, Watch() as watch:
        head(hidden, target).sum().backward()
    assert counter.get_total_flops() == products * 2 * 40 * 8 * 300
    assert watch.largest == 8 * 300


def switch_mid_run(rank):
    model = SampledSoftmaxLoss(D, V, V, sparse=True)
    alone = copy.deepcopy(model)
    wrapped = DistributedDataParallel(model)
    optimizers = [torch.optim.SparseAdam(each.parameters()) for each in (model, alone)]
    for step in range(4):
        model.exact = step % 2 == 1
        hidden, target = torch.randn(2, 6, D), torch.randint(V, (2, 6))
        wrapped(hidden[rank], target[rank]).backward()
        alone(hidden, target).backward()
        assert_close(model.weight.grad.to_dense(), alone.weight.grad.to_dense())
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()
    return model.weight.detach()


def test_a_sparse_run_switches_under_ddp_and_sparse_adam():
    assert_close(*run_ranks(switch_mid_run), rtol=0, atol=0)


def test_the_switch_is_checked_and_shown():
    with pytest.raises(TypeError, match="exact must be True or False"):
        make().exact = "yes"
    with pytest.raises(TypeError, match="exact"):
        ts.nn.NCELoss(D, V, 2, exact=True)
    assert "exact=True" in repr(make())
