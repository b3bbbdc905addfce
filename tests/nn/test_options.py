"""The logit options and the softmax options, against formulas written out in full."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from pytorch_metric_learning.losses import ArcFaceLoss, CosFaceLoss
from torch import nn
from torch.testing import assert_close

import torchsamp as ts
from tests.helpers.losses import all_options, assert_same, chosen_options, full_logits, full_loss
from torchsamp.nn import Candidates, InBatchSoftmaxLoss, NCELoss, SampledSoftmaxLoss
from torchsamp.nn._all_classes import _blocks as _all_classes

D, V = 5, 13
NAMES = list(all_options(1))
LOGIT_NAMES = NAMES[:3]


def batch(rows=9, num_classes=V):
    target = torch.randint(num_classes, (rows,))
    target[0] = -100
    return (2 * torch.randn(rows, D, dtype=torch.float64)).requires_grad_(), target


@settings(max_examples=80)
@given(
    names=st.sets(st.sampled_from(NAMES)),
    reduction=st.sampled_from(["mean", "sum", "none"]),
    bias=st.booleans(),
    size=st.sampled_from([(9, V), (520, 128)]),  # the larger searches for hits, in padded rows
)
def test_with_every_class_drawn_training_is_the_full_loss(names, reduction, bias, size):
    num_classes = size[1]
    options, (hidden, target) = chosen_options(names, num_classes), batch(*size)
    head = SampledSoftmaxLoss(
        D, num_classes, num_classes, bias=bias, reduction=reduction, dtype=torch.float64, **options
    )
    logits = full_logits(hidden, head.weight, head.bias, options, target)
    expected = full_loss(logits, target, options, reduction)
    assert_same(head(hidden, target), expected, [hidden, *head.parameters()])


@pytest.mark.parametrize("rows", [9, 700])
def test_several_targets_are_probabilities(rows):
    options = chosen_options(["label_smoothing", "class_weight", "z_loss", "softcap"], V)
    head = SampledSoftmaxLoss(D, V, V, reduction="sum", dtype=torch.float64, **options)
    hidden, target = batch(rows)[0], torch.rand(rows, V).argsort()[:, :3]
    target[::2, 2] = -100
    labels = F.normalize((target[..., None] == torch.arange(V)).sum(1).double(), p=1)
    logits = full_logits(hidden, head.weight, head.bias, options)
    expected = F.cross_entropy(
        logits, labels, options["class_weight"], reduction="sum", label_smoothing=0.1
    )
    expected = expected + 0.05 * logits.logsumexp(1).square().sum()
    assert_same(head(hidden, target), expected, [hidden, *head.parameters()])


@pytest.mark.parametrize(
    ("oracle", "margin", "options"),
    [
        (ArcFaceLoss, math.degrees(1.2), {"angular_margin": 1.2}),
        (CosFaceLoss, 0.35, {"cosine_margin": 0.35}),
    ],
)
def test_margins_are_those_of_pytorch_metric_learning(oracle, margin, options):
    head = SampledSoftmaxLoss(
        D, V, V, bias=False, normalize=True, temperature=1 / 64, **options
    ).double()
    theirs = oracle(V, D, margin=margin, scale=64).double()
    theirs.W.data = head.weight.data.T.clone()
    hidden, target = batch(200)[0], torch.randint(V, (200,))
    ours, expected = head(hidden, target), theirs(hidden, target)
    assert_close(ours, expected)
    gradients = torch.autograd.grad(expected, [hidden, theirs.W])
    assert_close(torch.autograd.grad(ours, [hidden, head.weight]), (gradients[0], gradients[1].T))


def test_aligned_opposite_and_zero_rows_have_finite_gradients():
    head = SampledSoftmaxLoss(D, V, 3, **all_options(V))
    hidden = (
        torch.stack([head.weight[0], -head.weight[0], torch.zeros(D)]).detach().requires_grad_()
    )
    gradients = torch.autograd.grad(
        head(hidden, torch.zeros(3).long()), [hidden, *head.parameters()]
    )
    assert all(each.isfinite().all() for each in gradients)


@pytest.mark.parametrize("names", [[name] for name in LOGIT_NAMES] + [NAMES], ids=str)
def test_evaluation_has_the_logit_options_and_no_others(loss_class, names, monkeypatch):
    monkeypatch.setattr(_all_classes, "_BLOCK_ROWS", 4)
    monkeypatch.setattr(_all_classes, "_BLOCK_ELEMENTS", 5 * D)
    options = chosen_options(
        names if loss_class is SampledSoftmaxLoss else set(names) & set(LOGIT_NAMES), V
    )
    head = loss_class(D, V, 3, sampler=ts.nn.LogUniformSampler(V), dtype=torch.float64, **options)
    hidden, target = batch()
    logits = full_logits(hidden, head.weight, head.bias, options)
    if loss_class is ts.nn.NegativeSamplingLoss:
        logits = logits + head.sampler.log_prob(torch.arange(V))
    assert_close(head.logits(hidden), logits)
    assert_close(head.log_prob(hidden), logits.log_softmax(1))
    assert_close(head.topk(hidden, 4), logits.log_softmax(1).topk(4))
    if names == ["temperature"]:
        assert_close(head.to_linear()(hidden), logits)
    else:
        with pytest.raises(ValueError, match=f"cannot compute logits with {names[0]}"):
            head.to_linear()
    loss = head.eval()(hidden, target)
    assert_same(loss, F.cross_entropy(logits, target), [hidden, *head.parameters()])


@pytest.mark.parametrize("per_example", [False, True])
def test_the_correction_comes_after_the_cap(loss_class, per_example):
    """The options must act as if a plain loss were given the finished logits."""
    options, (hidden, target) = chosen_options(LOGIT_NAMES, V), batch(3)
    head = loss_class(D, V, 4, dtype=torch.float64, reduction="sum", **options)
    drawn = ts.nn.LogUniformSampler(V).sample(4, target, sample_shape=(3,) if per_example else ())
    logits = full_logits(hidden, head.weight, head.bias, options)
    plain = loss_class(V, V, 4, bias=False, dtype=torch.float64, reduction="sum")
    plain.weight.data = torch.eye(V).double()
    losses = head(hidden, target, candidates=drawn), plain(logits, target, candidates=drawn)
    assert_same(*losses, [hidden, *head.parameters()])


def test_a_learned_normaliser_under_a_cap():
    head = NCELoss(D, V, 4, softcap=2.0, learn_normalizer=True, dtype=torch.float64)
    inputs = batch()
    drawn = {"candidates": head.sampler.sample(4, inputs[1])}

    def loss(value):
        return torch.func.functional_call(head, {"log_normalizer": value}, inputs, drawn)

    assert torch.autograd.gradcheck(loss, head.log_normalizer)


def test_a_hidden_hit_gets_no_smoothing_mass():
    head = SampledSoftmaxLoss(D, V, 3, dtype=torch.float64, **all_options(V))
    hidden, target = batch(1)[0], torch.tensor([7])
    drawn = Candidates(torch.tensor([7, 2, 7, 5]), -torch.rand(4), -torch.rand(1))
    without = Candidates(drawn.ids[1::2], drawn.log_count[1::2], drawn.target_log_count)
    losses = (head(hidden, target, candidates=each) for each in (drawn, without))
    assert_same(*losses, [hidden, *head.parameters()])


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")  # the compiler reads it
def test_second_derivatives_the_compiler_and_sparse_gradients_agree(training):
    head = SampledSoftmaxLoss(D, V, 4, dtype=torch.float64, **all_options(V)).train(training)
    hidden, target = batch()
    drawn = head.sampler.sample(4, target)
    assert torch.autograd.gradgradcheck(
        lambda x: head(x, target, candidates=drawn), hidden, fast_mode=True
    )
    torch.compiler.reset()
    compiled = torch.compile(head, backend="aot_eager", fullgraph=training)
    losses = (each(hidden, target, candidates=drawn) for each in (compiled, head))
    assert_same(*losses, [hidden, *head.parameters()])
    sparse = copy.deepcopy(head)
    sparse.sparse = True
    for each in head, sparse:
        each(hidden, target, candidates=drawn).backward()
    assert_close(sparse.weight.grad.to_dense(), head.weight.grad)
    assert_close(sparse.temperature.grad, head.temperature.grad)
    assert [id(each) for each in ts.nn.split_parameters(sparse)[0]] == [id(sparse.temperature)]


@pytest.mark.parametrize("rows", [0, 3])
def test_a_batch_without_targets_gives_zero(rows):
    hidden, target = batch(4)[0][:rows], torch.full((rows,), -100)
    head, in_batch = (
        SampledSoftmaxLoss(D, V, 1, **all_options(V)),
        InBatchSoftmaxLoss(V, **all_options(V)),
    )
    for loss in head(hidden, target), in_batch(hidden, hidden, target):
        assert loss == 0
        assert not torch.autograd.grad(loss, hidden)[0].any()


def test_a_step_with_every_option_reads_nothing_back():
    options = all_options(V) | {"temperature": 0.1}
    head = SampledSoftmaxLoss(D, V, 4, device="meta", **options)
    head(*(each.detach().to("meta") for each in batch())).backward()
    assert head.weight.grad.is_meta


@given(names=st.sets(st.sampled_from(NAMES)), training=st.booleans())
def test_the_in_batch_loss_is_the_full_loss_over_its_distinct_items(names, training):
    options, distinct = chosen_options(names, V), torch.randperm(V)[:4]
    loss = InBatchSoftmaxLoss(V, correction=False, **options).train(training)
    query, items, column = batch(7)[0], batch(4)[0], torch.tensor([0, 1, 1, 2, 3, 0, -100])
    ours = loss(
        query, items[column.clamp(min=0)], distinct[column.clamp(min=0)].where(column >= 0, -100)
    )
    if "class_weight" in options:
        options["class_weight"] = options["class_weight"][distinct]
    logits = full_logits(query, items, None, options, column if training else None)
    expected = full_loss(logits, column, options if training else {})
    assert_same(ours, expected, [query, items, *loss.parameters()])


def test_options_can_change_between_steps_and_show_in_the_repr():
    head = SampledSoftmaxLoss(D, V, 4, temperature=(learned := nn.Parameter(torch.ones(()))))
    assert head.temperature is learned is head.state_dict(keep_vars=True)["learned.temperature"]
    head.temperature, head.z_loss = 0.5, 1e-4
    assert len(list(head.parameters())) == 2
    assert "temperature=0.5, z_loss=0.0001" in repr(head)
    head.cosine_margin = 0.1
    with pytest.raises(ValueError, match="needs normalize=True"):
        head(*batch())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"normalize": 1}, "normalize must be True or False"),
        ({"temperature": 0}, "temperature must be positive"),
        ({"temperature": nn.Parameter(torch.zeros(1))}, "temperature must be positive"),
        ({"temperature": nn.Parameter(torch.ones(2))}, "temperature must be one number"),
        ({"softcap": -1}, "softcap must be positive"),
        ({"label_smoothing": 1.5}, "label_smoothing must be from 0 to 1"),
        ({"class_weight": [1, 2]}, "class_weight must have 13 entries"),
        ({"class_weight": [-1] * V}, "class_weight must be finite and non-negative"),
        ({"z_loss": -1}, "z_loss must be"),
        ({"angular_margin": 28.6, "normalize": True}, "angular_margin must be in radians"),
        ({"cosine_margin": 0.3}, "needs normalize=True"),
        ({"smoothing": 0.1}, "unexpected keyword argument 'smoothing'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SampledSoftmaxLoss(D, V, 4, **options)


def test_the_logistic_losses_refuse_softmax_options():
    with pytest.raises(TypeError, match="unexpected keyword argument 'z_loss'"):
        NCELoss(D, V, 4, z_loss=0.1)


def test_with_hits_kept_the_z_loss_counts_the_target_once():
    head = SampledSoftmaxLoss(D, V, V, remove_accidental_hits=False, dtype=torch.float64)
    hidden, target = (each[1:] for each in batch())
    without, head.z_loss = head(hidden, target), 1.0
    assert_close(head(hidden, target) - without, head.logits(hidden).logsumexp(1).square().mean())


def test_a_learned_temperature_is_reset_with_the_weights():
    head = SampledSoftmaxLoss(D, V, 4, device="meta", temperature=nn.Parameter(torch.tensor(0.25)))
    head.to_empty(device="cpu").reset_parameters()
    assert head.temperature == 0.25


@pytest.mark.parametrize("softcap", [30.0, 1e6])
def test_a_cap_keeps_float32s_accuracy_and_a_retained_graph_its_values(softcap):
    options, (hidden, target) = {"softcap": softcap, "label_smoothing": 0.1}, batch()
    head = SampledSoftmaxLoss(D, V, V, **options)
    logits = full_logits(hidden, head.weight.double(), head.bias.double(), options)
    expected = torch.autograd.grad(full_loss(logits, target, options), head.weight)
    loss = head(hidden.float(), target)
    for retain in True, False:
        assert_close(torch.autograd.grad(loss, head.weight, retain_graph=retain), expected)
