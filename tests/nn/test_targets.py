"""Several targets, their weights, exclusions and hard negatives, against formulas written out."""

import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchsamp as ts
from tests.helpers.dispatch import Watch
from tests.helpers.losses import all_options, assert_same, chosen_options, full_logits
from tests.helpers.ranks import run_ranks
from torchsamp.nn import Candidates, NCELoss, SampledSoftmaxLoss, TowerSoftmaxLoss

D, V = 4, 9
ARGUMENTS = ["target_weights", "exclude", "hard_negatives"]


def padded_ids(*shape, padding=-100, num_classes=V):
    return torch.randint(num_classes, shape).masked_fill(torch.rand(shape) < 0.25, padding)


def problem(names, rows=6, num_true=3, num_classes=V):
    """Few classes, so that the lists overlap and repeat."""
    target = padded_ids(rows, num_true, num_classes=num_classes)
    known = {
        "target_weights": torch.rand(rows, num_true).double().requires_grad_(),
        "exclude": padded_ids(rows, 3, padding=-1, num_classes=num_classes),
        "hard_negatives": padded_ids(rows, 3, num_classes=num_classes),
    }
    hidden = torch.randn(rows, D).double().requires_grad_()
    return hidden, target, {name: known[name] for name in ARGUMENTS if name in names}


def leaves_of(head, hidden, known):
    weights = [known["target_weights"]] if "target_weights" in known else []
    return [hidden, *head.parameters(), *weights]


def weights_of(target, known):
    kept = (target >= 0).double()
    return known["target_weights"] * kept if "target_weights" in known else F.normalize(kept, p=1)


def ids_in(known, name, row):
    return {each for each in known[name][row].tolist() if each >= 0} if name in known else set()


def by_own_rows(head, hidden, target, known, drawn):
    """Each target in a call of its own, which is given just the negatives that it should see."""
    weights, losses = weights_of(target, known), []
    for row, labels in enumerate(target.tolist()):
        excluded = ids_in(known, "exclude", row) - set(labels)
        hard = sorted(ids_in(known, "hard_negatives", row) - excluded)
        ids, log_count = (each.expand(len(target), -1)[row] for each in drawn[:2])
        seen = ~torch.isin(ids, torch.tensor([*excluded, *hard]).long())
        ids = torch.cat([ids[seen], torch.tensor(hard).long(), torch.tensor([0])])
        # The last negative has no weight, and is there so that the list is never empty.
        log_count = torch.cat([log_count[seen], torch.zeros(len(hard)), torch.tensor([1e4])])
        hides_hits, loss = getattr(head, "remove_accidental_hits", None), 0 * hidden.sum()
        for place, label in enumerate(labels):
            count = drawn.target_log_count[row, place, None] * (label not in hard)
            head.remove_accidental_hits = hides_hits or label in hard
            one = head(
                hidden[[row]], torch.tensor([label]), candidates=Candidates(ids, log_count, count)
            )
            loss = loss + weights[row, place] * one[0]
        head.remove_accidental_hits = hides_hits
        losses.append(loss)
    return torch.stack(losses)


@settings(max_examples=60)
@given(
    names=st.sets(st.sampled_from(ARGUMENTS)),
    options=st.sets(st.sampled_from(list(all_options(1)))),
    num_true=st.sampled_from([1, 3]),
    kind=st.sampled_from(["table", "hits kept", "tower", "for each row", "formula", "nce"]),
)
def test_each_target_has_the_loss_of_a_row_of_its_own(names, options, num_true, kind):
    if "exclude" in names:
        options -= {"label_smoothing"}  # which is then over fewer classes; see the next test
    options = chosen_options(options, V) | {"reduction": "none"}
    if kind == "nce":
        head, names = NCELoss(D, V, 5, reduction="none"), names - {"target_weights"}
    elif kind == "tower":
        head = TowerSoftmaxLoss(nn.Embedding(V, D), D, V, 5, **options)
    else:
        head = SampledSoftmaxLoss(D, V, 5, remove_accidental_hits=kind != "hits kept", **options)
    head.double()._route = "formula" if kind == "formula" else None
    hidden, target, known = problem(names, 4, num_true)
    ids = torch.randint(V, (4, 5) if kind == "for each row" else (5,))
    drawn = Candidates(ids, -torch.rand(ids.shape).double(), -torch.rand(target.shape).double())
    ours = head(hidden, target, candidates=drawn, **known)
    expected = by_own_rows(head, hidden, target, known, drawn)
    assert_same(ours, expected, leaves_of(head, hidden, known))


def full_losses(head, hidden, target, known, options):
    """Each row's loss, from ``cross_entropy`` over the classes that it does not exclude."""
    weight, bias = (head.weight, head.bias) if len(head.weight) else (head.tower.weight, None)
    options = options if head.training else {}
    weights, losses = weights_of(target, known), []
    for row, labels in enumerate(target.tolist()):
        left = sorted(set(range(V)) - (ids_in(known, "exclude", row) - set(labels)))
        class_weight = options["class_weight"][left] if "class_weight" in options else None
        smoothing, loss = options.get("label_smoothing", 0), 0 * hidden.sum()
        for place, label in enumerate(labels):
            if label >= 0:
                margin_at = torch.tensor([label]) if head.training else None
                logits = full_logits(hidden[[row]], weight, bias, head.given, margin_at)[0, left]
                one = F.cross_entropy(
                    logits,
                    torch.tensor(left.index(label)),
                    class_weight,
                    reduction="sum",
                    label_smoothing=smoothing,
                )
                one = one + options.get("z_loss", 0) * logits.logsumexp(0).square()
                loss = loss + weights[row, place] * one
        losses.append(loss + 0 * (weights.sum() + sum(each.sum() for each in head.parameters())))
    return torch.stack(losses)


@settings(max_examples=60)
@given(
    names=st.sets(st.sampled_from(ARGUMENTS)),
    options=st.sets(st.sampled_from(list(all_options(1)))),
    num_true=st.sampled_from([1, 3]),
    mode=st.sampled_from(["sampled", "exact", "eval"]),
    tower=st.booleans(),
    reduction=st.sampled_from(["sum", "none"]),
)
def test_over_all_classes_it_is_the_full_loss(names, options, num_true, mode, tower, reduction):
    options, (hidden, target, known) = chosen_options(options, V), problem(names, 4, num_true)
    kind, first = (TowerSoftmaxLoss, [nn.Embedding(V, D)]) if tower else (SampledSoftmaxLoss, [])
    head = kind(*first, D, V, V, exact=mode == "exact", reduction=reduction, **options)
    head.double().train(mode != "eval").given = options
    expected = full_losses(head, hidden, target, known, options)
    expected = expected.sum() if reduction == "sum" else expected
    assert_same(head(hidden, target, **known), expected, leaves_of(head, hidden, known))


@pytest.mark.parametrize("mode", ["sampled", "exact", "eval"])
@pytest.mark.parametrize("rows", [5, 700])  # the larger searches for hits, and has two runs of rows
def test_weights_are_cross_entropys_probabilities(mode, rows, device):
    options = {} if mode == "eval" else chosen_options(["class_weight", "label_smoothing"], V)
    head = SampledSoftmaxLoss(D, V, V, exact=mode == "exact", **options).double()
    hidden, target = torch.randn(rows, D).double(), torch.randint(V, (rows, 4))
    weights = F.normalize(torch.rand(rows, 4).double(), p=1)
    probs = torch.zeros(rows, V).double().scatter_add(1, target, weights)
    smoothing = options.get("label_smoothing", 0)
    expected = F.cross_entropy(
        head.logits(hidden), probs, options.get("class_weight"), label_smoothing=smoothing
    )
    gradient = torch.autograd.grad(expected, head.weight)[0]
    head.to(device).train(mode != "eval")
    loss = head(hidden.to(device), target.to(device), target_weights=weights.to(device))
    assert_close(
        (loss.cpu(), torch.autograd.grad(loss, head.weight)[0].cpu()), (expected, gradient)
    )


@pytest.mark.parametrize("mode", ["sampled", "exact", "eval"])
def test_a_large_batch_on_a_device_is_its_rows_one_by_one(mode, device):
    head = SampledSoftmaxLoss(D, 90, 40, exact=mode == "exact", reduction="none", z_loss=0.1)
    head.double().train(mode != "eval")
    hidden, target, known = problem(ARGUMENTS, 600, num_classes=90)
    drawn = ts.nn.LogUniformSampler(90).double().sample(40, target)

    def losses(rows, device):
        given = drawn._replace(target_log_count=drawn.target_log_count[rows])
        given = Candidates(*(each.to(device) for each in given))
        lists = {name: each[rows].to(device) for name, each in known.items()}
        inputs = hidden[rows].to(device), target[rows].to(device)
        return head.to(device)(*inputs, candidates=given, **lists).cpu()

    expected = torch.cat([losses(slice(row, row + 1), "cpu") for row in range(0, 600, 50)])
    assert_close(losses(slice(None), device)[::50], expected)


def test_a_teachers_draws_give_its_gradient_and_its_top_classes_do_not():
    teacher = torch.linspace(1, 0, V).expand(2000, V)
    head, hidden = SampledSoftmaxLoss(D, V, V), torch.ones(2000, D)

    def gradient(loss):
        return torch.autograd.grad(loss, head.bias)[0]

    full = gradient(F.cross_entropy(head.logits(hidden), teacher.softmax(1)))
    draws = ts.data.choice(logits=teacher, num_draws=4).int()
    assert_close(gradient(head(hidden, draws)), full, atol=0.025, rtol=0)  # 6 standard errors
    best, ids = teacher.topk(4)
    assert (gradient(head(hidden, ids, target_weights=best.softmax(1))) - full).abs().max() > 0.1


def test_with_one_target_a_weight_is_the_rows():
    head, hidden = SampledSoftmaxLoss(D, V, V), torch.randn(2, 2, D)
    target, weights = torch.tensor([[1, 5], [-100, 2]]), torch.tensor([[3, 0], [math.nan, 0.5]])
    each = F.cross_entropy(head.logits(hidden).mT, target, reduction="none")
    assert_close(
        head(hidden, target, target_weights=weights), (3 * each[0, 0] + each[1, 1] / 2) / 3
    )


def test_a_dominant_target_does_not_swamp_its_rivals_in_float32():
    head = SampledSoftmaxLoss(1, 3, 3, reduction="none")
    head.weight.data.zero_()
    head.bias.data = torch.tensor([20.0, 0, -math.inf])
    weights = torch.tensor([[1.0, 0, 0], [0, 1, 0]])
    losses = head(torch.ones(2, 1), torch.arange(3).expand(2, 3), target_weights=weights)
    assert losses.tolist() == pytest.approx([math.exp(-20), 20], rel=1e-3)
    assert torch.autograd.grad(losses.sum(), head.bias)[0].tolist() == pytest.approx([1, -1, 0])


def test_the_lists_take_the_forms_that_rank_takes():
    head, hidden, target = SampledSoftmaxLoss(D, V, 3), torch.randn(2, D), torch.tensor([0, 1])
    drawn = ts.nn.UniformSampler(V).sample(6, target)

    def loss(**lists):
        return head(hidden, target, candidates=drawn, **lists)

    for name in "exclude", "hard_negatives":
        assert_close(
            loss(**{name: [{2, 5}, []]}), loss(**{name: torch.tensor([[2, 5], [-1, -100]])})
        )
        assert_close(loss(**{name: [[], []]}), loss())
    assert_close(loss(exclude=[3, 4]), loss(exclude=[[3, 4], [3, 4]]))
    assert_close(loss(hard_negatives=torch.tensor([3, 4])), loss(hard_negatives=[[3], [4]]))
    assert loss(exclude=range(V)) == 0
    assert_close(loss(hard_negatives=[range(V)] * 2), head.eval()(hidden, target))


@pytest.mark.parametrize("mode", ["sampled", "exact", "eval"])
def test_nothing_of_size_n_by_v_is_built(mode):
    head = SampledSoftmaxLoss(2, 20_000, 16, exact=mode == "exact").train(mode != "eval")
    known = problem(ARGUMENTS, 1100, num_classes=20_000)[2]
    with Watch() as watch, torch.no_grad():
        head(torch.randn(1100, 2), torch.randint(20_000, (1100, 3)), **known)
    assert watch.largest < 1100 * 20_000 / 4


@pytest.mark.parametrize("exact", [False, True])
def test_second_derivatives_func_and_the_compiler_agree(exact):
    head = SampledSoftmaxLoss(D, V, 4, exact=exact, label_smoothing=0.1).double()
    hidden, target, known = problem(ARGUMENTS)
    known["candidates"] = head.sampler.sample(4, target)

    def loss(hidden):
        return head(hidden, target, **known)

    assert torch.autograd.gradgradcheck(loss, hidden, fast_mode=True)
    assert_close(torch.func.grad(loss)(hidden), torch.autograd.grad(loss(hidden), hidden)[0])
    if not exact:
        torch.compiler.reset()
        compiled = torch.compile(loss, backend="eager", fullgraph=True)
        assert_same(compiled(hidden), loss(hidden), [hidden, head.weight])


def test_the_function_takes_them_too():
    head, (hidden, target, known) = SampledSoftmaxLoss(D, V, 4).double(), problem(ARGUMENTS)
    drawn = head.sampler.sample(4, target)
    ours = ts.nn.functional.sampled_softmax_loss(hidden, *head.parameters(), target, drawn, **known)
    assert_close(ours, head(hidden, target, candidates=drawn, **known))


def test_a_sparse_gradient_has_no_row_for_padding_or_exclusions():
    head, target = SampledSoftmaxLoss(D, V, 1, sparse=True), torch.tensor([7])
    drawn = head.sampler.sample(1, target)._replace(ids=torch.tensor([8]))
    lists = {"hard_negatives": torch.tensor([[3, -1, 4]]), "exclude": [4, 5]}
    head(torch.randn(1, D), target, candidates=drawn, **lists).backward()
    assert head.weight.grad.coalesce().indices().tolist() == [[3, 7, 8]]


@pytest.mark.parametrize(
    ("known", "error", "message"),
    [
        ({"target_weights": torch.tensor([1.0, -2])}, ValueError, "non-negative, got -2"),
        ({"target_weights": torch.tensor([math.nan, 1])}, ValueError, "finite.*got nan"),
        ({"target_weights": torch.tensor([math.inf, 1])}, ValueError, "finite.*got inf"),
        ({"target_weights": torch.ones(2, 1)}, ValueError, r"target's shape \(2,\), got \(2, 1\)"),
        ({"target_weights": torch.ones(2, device="meta")}, ValueError, "must be on cpu"),
        ({"target_weights": [1.0, 1.0]}, TypeError, "target_weights must be a tensor.*list"),
        ({"exclude": [[0], [V]]}, ValueError, "exclude must be class ids.*got 9"),
        ({"exclude": torch.ones(2, V, dtype=torch.bool)}, TypeError, "exclude.*integer"),
        ({"hard_negatives": [1, 2, 3]}, ValueError, "hard_negatives must have one id for each row"),
        ({"hard_negatives": [[0], [-2]]}, ValueError, "hard_negatives must be class ids.*got -2"),
        ({"hard_negatives": torch.ones(2, 3)}, TypeError, "hard_negatives.*integer"),
    ],
)
@pytest.mark.parametrize("training", [True, False])
def test_bad_input_is_refused_before_the_sampler_counts(known, error, message, training):
    head = SampledSoftmaxLoss(D, V, 3).train(training)
    with pytest.raises(error, match=message):
        head(torch.ones(2, D), torch.tensor([0, 1]), **known)
    assert head.sampler.steps == 0


def test_the_logistic_losses_say_what_they_do_not_take():
    inputs = torch.ones(1, D), torch.tensor([0])
    with pytest.raises(TypeError, match="NCELoss takes no target_weights"):
        NCELoss(D, V, 3)(*inputs, target_weights=torch.ones(1))
    with pytest.raises(TypeError, match="NegativeSamplingLoss takes no hard_negatives"):
        ts.nn.NegativeSamplingLoss(D, V, 3)(*inputs, hard_negatives=[[1]])


def equal_the_plain_module(rank):
    cases = [(V, ARGUMENTS, 3), (V, ARGUMENTS[1:], 1), (2, ARGUMENTS, 3), (V, [], 3)]
    for num_classes, names, num_true in cases:  # with 2 classes the last rank has none
        for mode in "plain", "options", "hits kept", "drawn", "eval":
            options = {} if mode == "plain" else all_options(num_classes) | {"temperature": 0.5}
            options |= {"remove_accidental_hits": mode != "hits kept", "dtype": torch.float64}
            torch.manual_seed(num_classes)
            plain = SampledSoftmaxLoss(D, num_classes, num_classes, **options).train(mode != "eval")
            hidden, target, known = problem(names, 7, num_true, num_classes)
            drawn = plain.sampler.sample(4, target, replacement=True) if mode != "drawn" else None
            head = ts.distributed.ShardedSampledSoftmaxLoss(D, num_classes, num_classes, **options)
            head.train(plain.training).load_state_dict(plain.state_dict())
            expected = plain(hidden, target, candidates=drawn, **known)
            rows = [slice(0, 4), slice(4, 4), slice(4, 7)][rank]
            if drawn is not None:
                drawn = drawn._replace(target_log_count=drawn.target_log_count[rows])
            own = {name: each[rows] for name, each in known.items() if rank != 1}
            loss = head(hidden[rows], target[rows], candidates=drawn, **own)
            assert_close(loss, expected)
            ours = torch.autograd.grad(loss, [hidden, head.weight])
            whole = torch.autograd.grad(expected, [hidden, plain.weight])
            assert_close((ours[0][rows], ours[1]), (whole[0][rows], whole[1][list(head.classes)]))
    with pytest.raises(ValueError, match="target_weights must be finite"):
        head(hidden, target, target_weights=torch.full(target.shape, 1.0 - rank))


def test_the_sharded_loss_equals_the_plain_one():
    run_ranks(equal_the_plain_module, world_size=3)
