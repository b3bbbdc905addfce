"""Every option through every route, against the loss written out in full."""

import collections
import inspect

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers.losses import all_options, assert_same, chosen_options, full_logits, full_loss
from torchsamp.distributed import ShardedSampledSoftmaxLoss
from torchsamp.nn import InBatchSoftmaxLoss, SampledSoftmaxLoss, TowerSoftmaxLoss
from torchsamp.nn._losses import _options
from torchsamp.nn._stages._forms import option_defaults
from torchsamp.nn._stages._logits import Classes, LogitForm
from torchsamp.nn._stages._softmax_options import SoftmaxForm

D, V = 4, 11
OPTIONS = list(option_defaults(LogitForm, SoftmaxForm))
TRAINING = ["fastest", "fused", "formula", "exact", "tower", "sharded", "in-batch"]
EVALUATION = ["eval", "compiled eval", "tabulated", "sharded eval", "in-batch eval", "ranking"]


@pytest.fixture(autouse=True, scope="module")
def one_rank():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


def build(route, weight, options):
    if route.startswith("in-batch"):
        return InBatchSoftmaxLoss(V, correction=False, **options)
    if route in ("tower", "tabulated"):
        tower = nn.Embedding(V, D)
        tower.weight = weight
        return TowerSoftmaxLoss(tower, D, V, V, **options)
    if route.startswith("sharded"):
        head = ShardedSampledSoftmaxLoss(D, V, V, bias=False, **options)
    else:
        head = SampledSoftmaxLoss(D, V, V, bias=False, exact=route == "exact", **options)
    head.weight, head._route = weight, route if route in ("fused", "formula") else None
    return head


def check_route(route, loss, weight, logits_of, options):
    """``logits_of(hidden, target)`` is the oracle, with a margin unless ``target`` is None."""
    target = torch.cat([torch.randperm(V), torch.tensor([3, -100])])  # every class is in the batch
    hidden, training = torch.randn(V + 2, D).double().requires_grad_(), route in TRAINING
    logits = logits_of(hidden, target if training else None)
    expected = full_loss(logits, target, options if training else {})
    loss.train(training)
    if route == "ranking":
        best = logits.log_softmax(1).topk(3)
        assert_close(loss.topk(hidden, 3), best)
        assert loss.rank(hidden, best.indices[:, 2]).tolist() == [3] * len(hidden)
        assert_close(loss.logits(hidden), logits)
    elif route == "tabulated":
        assert_close(loss.tabulate()(hidden, target), expected)
    elif route == "compiled eval":
        torch.compiler.reset()
        with torch.no_grad():
            assert_close(torch.compile(loss, backend="eager")(hidden.detach(), target), expected)
    else:
        items = [weight[target.clamp(min=0)]] if route.startswith("in-batch") else []
        leaves = list(dict.fromkeys([hidden, weight, *loss.parameters()]))
        assert_same(loss(hidden, *items, target), expected, leaves)


@pytest.mark.parametrize("name", OPTIONS)
def test_the_oracle_knows_every_option(name):
    """A new field fails here until `tests.helpers.losses` has a value and a formula for it."""
    assert name in all_options(V)
    hidden, weight, target = torch.randn(V, D).double(), torch.randn(V, D).double(), torch.arange(V)
    options = chosen_options([name], V)
    with_it, without = (
        full_loss(full_logits(hidden, weight, None, each, target), target, each)
        for each in (options, {key: value for key, value in options.items() if key != name})
    )
    assert (with_it - without).abs() > 1e-6


@pytest.mark.parametrize("route", TRAINING + EVALUATION)
@pytest.mark.parametrize("name", [None, *OPTIONS])
def test_every_route_honours_every_option(name, route):
    options, weight = chosen_options([name], V), nn.Parameter(torch.randn(V, D).double())

    def logits_of(hidden, target):
        return full_logits(hidden, weight, None, options, target)

    check_route(route, build(route, weight, options), weight, logits_of, options)


def form_with_new_fields():
    """`LogitForm` with an option before the product and one after it, added as the manual says."""
    defaults = LogitForm._field_defaults | {"stretch": 1.0, "wave": 0.0}
    methods = {name: each for name, each in vars(LogitForm).items() if inspect.isfunction(each)}
    fields = collections.namedtuple("Fields", defaults, defaults=defaults.values())

    def join(self, queries, classes, num_own=0):
        stretched = Classes(classes.vectors * self.stretch, classes.bias)
        return LogitForm.join(self, queries, stretched, num_own)

    def finish(self, linear, shift):
        return LogitForm.finish(self, linear + self.wave * linear.sin(), shift)

    methods = {name: each for name, each in methods.items() if not name.startswith("_")}
    return type("WiderForm", (fields,), methods | {"join": join, "finish": finish})


@pytest.mark.parametrize("route", TRAINING + EVALUATION)
@pytest.mark.parametrize(("stretch", "wave"), [(2.0, 0.0), (1.0, 0.5)])
def test_every_route_honours_a_new_field(stretch, wave, route, monkeypatch):
    for module in _options, inspect.getmodule(TowerSoftmaxLoss):
        monkeypatch.setattr(module, "LogitForm", form_with_new_fields())
    weight = nn.Parameter(torch.randn(V, D).double())
    loss = build(route, weight, {})
    loss.stretch, loss.wave = stretch, wave

    def logits_of(hidden, target):
        linear = stretch * F.linear(hidden, weight)
        return linear + wave * linear.sin()

    check_route(route, loss, weight, logits_of, {})


@given(
    rows=st.sampled_from([0, 1, 5, 400]),
    flags=st.fixed_dictionaries(
        dict.fromkeys(["bias", "sparse", "remove_accidental_hits"], st.booleans())
    ),
    reduction=st.sampled_from(["mean", "sum"]),
    padded=st.booleans(),
    replacement=st.booleans(),
    frozen=st.sampled_from([None, 0, 1]),
    second=st.booleans(),
)
def test_the_routes_of_a_plain_step_agree(
    rows, flags, reduction, padded, replacement, frozen, second
):
    head = SampledSoftmaxLoss(D, 50, 6, reduction="sum" if rows == 0 else reduction, **flags)
    hidden, target = torch.randn(rows, D).double().requires_grad_(), torch.randint(50, (rows,))
    if padded:
        target[::3] = -100
    leaves = [hidden, *head.double().parameters()]
    if frozen is not None:
        leaves.pop(frozen).requires_grad_(False)
    drawn, results = head.sampler.sample(45, target, replacement=replacement), []
    for head._route in "formula", "fused", "one_node":
        loss = head(hidden, target, candidates=drawn)
        if second and frozen != 0:
            loss = torch.autograd.grad(loss, hidden, create_graph=True)[0].square().sum()
        results.append([loss, *(each.to_dense() for each in torch.autograd.grad(3 * loss, leaves))])
    assert_close(results[1:], results[:1] * 2)


def test_a_padded_step_is_one_node_on_any_device(device):
    head = SampledSoftmaxLoss(D, V, 3, sparse=True, device=device)
    hidden, target = torch.randn(2, D, device=device), torch.tensor([4, -100], device=device)
    loss = head(hidden, target)  # on torch 2.9 its node lives only as long as it does
    parents = [node for node, _ in loss.grad_fn.next_functions if node]
    assert [node.variable.shape for node in parents] == [(V, D), (V,)]
    head._route, head.softcap = "one_node", 5.0
    with pytest.raises(ValueError, match="does not apply"):
        head(hidden, target)


@pytest.mark.parametrize("training", [True, False])
def test_an_accelerator_gets_blocks_in_multiples_of_eight(training):
    class Sides(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func.overloadpacket.__name__ in ("mm", "addmm", "addmm_"):
                sides.update(side for each in args[-2:] for side in each.shape)
            return func(*args, **kwargs or {})

    head, sides = SampledSoftmaxLoss(896, 151_936, 1, exact=True, device="meta"), set()
    with Sides():
        head.train(training)(head.weight[:3000], torch.zeros(3000, device="meta").long())
    assert {side % 8 for side in sides - {1}} == {0}
