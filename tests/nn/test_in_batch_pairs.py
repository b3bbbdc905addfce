"""The in-batch loss on pairs without ids, with mined negatives and with exclusions."""

import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from tests.helpers.accelerator import counted
from tests.helpers.ranks import run_ranks
from torchsamp.nn import InBatchSoftmaxLoss, UniformSampler

COUNTS = [40, 20, 10, 5, 3, 1, 1]
V, D = len(COUNTS), 4


def leaves(rows, m, dtype=torch.float64):
    shapes = (rows, D), (rows, D), (rows, m, D)
    return [torch.randn(shape, dtype=dtype, requires_grad=True) for shape in shapes]


def assert_same(ours, expected, inputs, **tolerances):
    assert_close(ours, expected, **tolerances)
    weights = torch.rand_like(expected)
    grads = [
        torch.autograd.grad(each, inputs, weights, materialize_grads=True)
        for each in (ours, expected)
    ]
    assert_close(*grads, **tolerances)


@pytest.mark.parametrize("m", [0, 3])
@pytest.mark.parametrize("ignore_index", [-100, 0])
def test_pairs_without_ids_are_cross_entropy_over_the_batch(m, ignore_index):
    query, item, hard = inputs = leaves(6, m)
    mask = torch.rand(6, m) < 0.6
    options = {"ignore_index": ignore_index, "label_smoothing": 0.1}
    loss = InBatchSoftmaxLoss(normalize=True, temperature=0.05, **options)
    padded = hard.where(mask[..., None], math.nan)
    ours = loss(query, item, hard_negatives=padded, hard_mask=mask)
    logits = 20 * F.normalize(query) @ F.normalize(torch.cat([item, hard[mask]])).T
    assert_same(ours, F.cross_entropy(logits, torch.arange(6), label_smoothing=0.1), inputs)
    assert loss.state_dict() == {}


def test_hashes_serve_as_ids_without_num_items():
    zeros, target = torch.zeros(4, D), torch.tensor([2**62, 5, 2**62, -100])
    assert_close(InBatchSoftmaxLoss()(zeros, zeros, target).exp(), torch.tensor(2.0))


def by_hand(query, item, hard, ids, hard_ids, excluded, drawn, smoothing, is_corrected):
    """Each row's loss from the definition. Each item is drawn with a chance of len(drawn) / V."""
    rows = [row for row, id_ in enumerate(ids) if id_ != -100]
    mined = [
        (id_, hard[row, j]) for row in rows for j, id_ in enumerate(hard_ids[row]) if id_ != -1
    ]
    vectors = {}
    for id_, vector in [*((ids[row], item[row]) for row in rows), *drawn, *mined]:
        vectors.setdefault(id_, vector)

    def log_chance(id_):
        if not is_corrected or id_ in dict(mined):
            return 0
        absent = (1 - COUNTS[id_] / sum(COUNTS)) ** (len(rows) - 1) * (1 - len(drawn) / V)
        return math.log(max(1 - absent, 1e-30))

    losses = 0 * (query * item).sum(1) + 0 * hard.sum()
    for row in rows:
        others = {
            id_: each for id_, each in vectors.items() if id_ not in [*excluded[row], ids[row]]
        }
        seen = [(ids[row], item[row]), *others.items()]
        logits = torch.stack([query[row] @ each - log_chance(id_) for id_, each in seen])
        losses[row] = F.cross_entropy(logits, torch.tensor(0), label_smoothing=smoothing)
    return losses


@settings(max_examples=60)
@given(
    rows=st.lists(
        st.tuples(
            st.sampled_from([-100, *range(V)]),
            st.lists(st.integers(-1, V - 1), min_size=2, max_size=2),
            st.lists(st.integers(0, V - 1), max_size=3),
        ),
        min_size=2,
        max_size=6,
    ),
    has_ids=st.booleans(),
    is_corrected=st.booleans(),
    k=st.sampled_from([0, 1, V]),
    smoothing=st.sampled_from([0.0, 0.2]),
)
def test_mined_sampled_and_excluded_items_follow_the_definition(
    rows, has_ids, is_corrected, k, smoothing
):
    torch.manual_seed(0)
    ids, hard_ids, excluded = map(list, zip(*rows, strict=True))
    query, item, hard = inputs = leaves(len(rows), 2)
    target, given_ids, drawn = torch.tensor(ids), torch.tensor(hard_ids), []
    extra = {"hard_ids": given_ids} if has_ids else {"hard_mask": given_ids != -1}
    if not has_ids:  # then each is an item of its own
        fresh = V + torch.arange(given_ids.numel()).view_as(given_ids)
        hard_ids = fresh.where(given_ids != -1, -1).tolist()
    if k:
        candidates = UniformSampler(V).double().sample(k, target)
        extra |= {"candidates": candidates, "negatives": torch.randn(k, D).double()}
        drawn = list(zip(candidates.ids.tolist(), extra["negatives"], strict=True))
    correction = {"counts": COUNTS} if is_corrected else {"correction": False}
    loss = InBatchSoftmaxLoss(V, reduction="none", label_smoothing=smoothing, **correction)
    ours = loss(query, item, target, hard_negatives=hard, exclude=excluded, **extra)
    expected = by_hand(*inputs, ids, hard_ids, excluded, drawn, smoothing, is_corrected)
    if k == 0 and is_corrected and sum(id_ != -100 for id_ in ids) == 1:
        assert ours.isfinite().all()  # a lone row's c is 0, and its floor is arbitrary
    else:
        assert_same(ours, expected, inputs, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_exclusions_in_a_batch_large_enough_to_search(smoothing):
    query, item, _ = leaves(150, 0)
    target, excluded = torch.arange(150), torch.randint(-1, 150, (150, 5))
    loss = InBatchSoftmaxLoss(reduction="none", label_smoothing=smoothing)
    is_hidden = (excluded[..., None] == target).any(1).fill_diagonal_(False)
    log_probs = (query @ item.T).masked_fill(is_hidden, -math.inf).log_softmax(1)
    uniform = log_probs.masked_fill(is_hidden, 0).sum(1) / (~is_hidden).sum(1)
    expected = -(1 - smoothing) * log_probs.diagonal() - smoothing * uniform
    assert_same(loss(query, item, target, exclude=excluded), expected, [query, item])


def test_leading_axes_and_one_list_of_exclusions():
    (query, item, hard), target, loss = leaves(6, 2), torch.arange(6), InBatchSoftmaxLoss()
    flat = loss(query, item, target, hard_negatives=hard, exclude=[[1, 4]] * 6)
    shaped = [each.unflatten(0, (2, 3)) for each in (query, item, target, hard)]
    assert_close(loss(*shaped[:3], hard_negatives=shaped[3], exclude={1, 4}), flat)


def test_scores_end_at_the_conditionals_with_mined_negatives():
    truth = (torch.randn(3, 30) - torch.arange(1, 31).log()).softmax(1)
    table, loss = (
        torch.zeros(30, 3, requires_grad=True),
        InBatchSoftmaxLoss(30, counts=truth.sum(0)),
    )
    optimizer, steps = torch.optim.Adam([table]), 500
    for step, pairs in enumerate(truth.flatten().multinomial(steps * 48, True).split(48)):
        queries, target = pairs // 30, pairs % 30
        ids = truth.topk(10).indices[queries, 7:]  # rare enough that their correction is large
        query = F.one_hot(queries, 3).float()
        loss(query, table[target], target, hard_negatives=table[ids], hard_ids=ids).backward()
        optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / steps) ** 2
        optimizer.step()
        optimizer.zero_grad()
    assert F.kl_div(table.T.log_softmax(1), truth, reduction="batchmean") < 0.01


def full_call(device="cpu"):
    query, item, hard = (each.detach().to(device) for each in leaves(5, 2, torch.float32))
    target, ids = torch.tensor([0, 3, -100, 0, 1]), torch.randint(-1, V, (5, 2))
    extra = {"hard_ids": ids.to(device), "exclude": ids.flip(0).to(device)}
    return (query.requires_grad_(), item, target.to(device)), extra | {"hard_negatives": hard}


def test_on_a_device_it_gives_the_cpus_loss_and_never_waits(limited):
    loss, results = InBatchSoftmaxLoss(V, counts=COUNTS, label_smoothing=0.1), []
    for device in "cpu", limited, limited:
        torch.manual_seed(0)
        arguments, extra = full_call(device)
        with counted() as costs:
            value = loss(*arguments, **extra)
            value.backward()
        results.append([value.cpu(), arguments[0].grad.cpu()])
    assert_close(results[0], results[2])
    assert costs.waits == []


def test_it_compiles_to_one_graph():
    (query, item, target), extra = full_call()
    for loss, arguments, options in [
        (InBatchSoftmaxLoss(), (query, item), {"hard_negatives": extra["hard_negatives"]}),
        (InBatchSoftmaxLoss(V, counts=COUNTS), (query, item, target), extra),
    ]:
        compiled = torch.compile(loss, fullgraph=True, backend="eager")
        assert_same(compiled(*arguments, **options), loss(*arguments, **options), [query])
    torch.compiler.reset()


HARD, IDS = torch.ones(2, 1, D), torch.tensor([0, 1])


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({"counts": COUNTS}, {}, "num_items must be given"),
        ({"class_weight": COUNTS}, {}, "num_items must be given"),
        ({"num_items": V}, {}, "target must be given; for pairs without ids"),
        ({"num_items": V, "correction": False, "class_weight": COUNTS}, {}, "class_weight needs"),
        ({}, {"exclude": [0]}, "exclude names items by id"),
        ({}, {"hard_negatives": HARD, "hard_ids": IDS[:, None]}, "hard_ids names items by id"),
        ({}, {"negatives": HARD[0]}, "pass mined negatives as hard_negatives"),
        ({}, {"hard_negatives": HARD[:, 0]}, "for m = 1 use unsqueeze"),
        ({}, {"hard_negatives": HARD[:1]}, r"must have shape \(2, 1, 4\), got \(1, 1, 4\)"),
        ({}, {"hard_negatives": IDS[:, None]}, "hard_negatives must"),
        ({}, {"hard_mask": HARD[..., 0] > 0}, "which is not given"),
        ({}, {"hard_negatives": HARD, "hard_mask": HARD[..., 0]}, "must be a boolean tensor"),
        ({}, {"hard_negatives": HARD, "hard_mask": IDS > 0}, "hard_mask must have shape"),
        ({}, {"target": IDS, "hard_negatives": HARD, "hard_ids": IDS[:, None] - 2}, "got -2"),
        (
            {"num_items": 2},
            {"target": IDS, "hard_negatives": HARD, "hard_ids": IDS[:, None] + 1},
            "hard_ids must be class ids from 0 to 1",
        ),
        ({"num_items": 2}, {"target": IDS, "exclude": [2]}, "exclude must be class ids"),
    ],
)
def test_bad_input(settings, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        InBatchSoftmaxLoss(**settings)(HARD[:, 0], HARD[:, 0], **arguments)


# Each rank's rows, and how many hard negatives they have; None if it passes none.
LAYOUTS = [
    [(3, 2), (3, 2)],
    [(1, 3), (4, 1)],
    [(2, None), (3, 2)],
    [(0, 2), (2, 0)],
    [(2, None)] * 2,
]


class Encoder(nn.Module):
    def __init__(self, has_ids):
        super().__init__()
        torch.manual_seed(0)
        self.body, self.has_ids = nn.Linear(D, D), has_ids
        self.loss = InBatchSoftmaxLoss(V if has_ids else None, gather=True, normalize=True)

    def forward(self, query, item, hard, target, ids):
        extra = {"target": target, "exclude": (target[:, None] + 1) % V} if self.has_ids else {}
        if hard is not None:
            extra |= {"hard_ids": ids} if self.has_ids else {"hard_mask": ids >= 0}
            extra["hard_negatives"] = self.body(hard)
        return self.loss(self.body(query), self.body(item), **extra)


def steps(model, rank=None):
    """The loss and gradient of each step, on the rows of ``rank`` or else on all."""
    torch.manual_seed(1)
    results = []
    for (first, m), (second, other_m) in LAYOUTS:
        rows = first + second
        target, ids = torch.randint(V, (rows,)), torch.randint(-1, V, (rows, 3))
        ids[:first, m or 0 :] = ids[first:, other_m or 0 :] = -1
        query, item, hard = leaves(rows, 3, torch.float32)
        own, width = {None: (..., 3), 0: (slice(first), m), 1: (slice(first, None), other_m)}[rank]
        hard = None if width is None else hard[own][:, :width]
        model.zero_grad()
        value = model(query[own], item[own], hard, target[own], ids[own][:, :width])
        value.backward()
        results.append((value.detach(), [each.grad.clone() for each in model.parameters()]))
    return results


def on_each_rank(rank):
    results = [steps(DistributedDataParallel(Encoder(has_ids)), rank) for has_ids in (False, True)]
    loss, pair = InBatchSoftmaxLoss(gather=True), HARD[:, 0]
    with pytest.raises(ValueError, match="whether target is given must be the same"):
        loss(pair, pair, IDS if rank else None)
    with pytest.raises(ValueError, match="hard_negatives must have shape"):
        loss(pair, pair, hard_negatives=HARD[rank:])
    hard = HARD.clone().requires_grad_()  # the only input of any rank that needs a gradient
    loss(pair, pair, hard_negatives=hard if rank else None).backward()
    if rank:  # each of four rows gives a sixth of its probability to each column
        assert_close(hard.grad, torch.full_like(hard, 4 / 6 / 2))
    return results


def test_ranks_equal_one_process_on_the_joined_batch():
    for has_ids, *ranks in zip((False, True), *run_ranks(on_each_rank), strict=True):
        for first, second, (value, grads) in zip(*ranks, steps(Encoder(has_ids)), strict=True):
            assert_close((first[0] + second[0]) / 2, value)
            assert_close([first[1], second[1]], [grads, grads])
