"""The in-batch loss in one process."""

import copy
import io
import math
import pickle

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from tests.helpers.checkpoints import KINDS
from torchsamp.nn import Candidates, InBatchSoftmaxLoss, UniformSampler, UnigramSampler

COUNTS = [40, 20, 10, 5, 3, 1, 1]
V = len(COUNTS)
TARGET = torch.tensor([0, 3, 0, -100, 1, 0, 5])


def towers(target=TARGET, **options):
    return torch.randn(2, *target.shape, 4, **options).requires_grad_().unbind()


def by_hand(query, item, target, counts, temperature=1.0, negatives=(), candidates=None):
    """Each row's loss from the definition, one row and one id at a time."""
    ids = target.tolist()
    rows = [row for row, id_ in enumerate(ids) if id_ != -100]
    vectors, sampled = {}, {}
    for row in rows:
        vectors.setdefault(ids[row], item[row])
        if candidates is not None:
            sampled[ids[row]] = candidates.target_log_count[row].exp().item()
    for column, vector in enumerate(negatives):
        vectors.setdefault(int(candidates.ids[column]), vector)
        sampled[int(candidates.ids[column])] = candidates.log_count[column].exp().item()

    def logit(row, id_, vector):
        chance = 1
        if counts is not None:
            absent = (1 - counts[id_] / sum(counts)) ** (len(rows) - 1) * (1 - sampled.get(id_, 0))
            chance = max(1 - absent, 1e-30)
        return query[row] @ vector / temperature - math.log(chance)

    losses = 0 * (query * item).sum(1)
    for row in rows:
        seen = vectors | {ids[row]: item[row]}
        logits = torch.stack([logit(row, *each) for each in seen.items()])
        losses[row] = logits.logsumexp(0) - logit(row, ids[row], item[row])
    return losses


@settings(max_examples=40, deadline=None)
@given(
    ids=st.lists(st.sampled_from([-100, *range(V)]), max_size=9),
    source=st.sampled_from(["known", "streaming", "none"]),
    num_samples=st.integers(0, V),
    temperature=st.floats(0.05, 5),
)
def test_values_and_gradients_follow_the_definition(ids, source, num_samples, temperature):
    target = torch.tensor(ids, dtype=torch.int64)
    inputs, extra = towers(target, dtype=torch.float64), {}
    if num_samples:
        negatives = torch.randn(num_samples, 4, dtype=torch.float64, requires_grad=True)
        candidates = UnigramSampler(COUNTS[::-1]).sample(num_samples, target)
        extra = {"negatives": negatives, "candidates": candidates}
    options, counts = {
        "known": ({"counts": COUNTS}, COUNTS),
        "streaming": ({}, [ids.count(id_) for id_ in range(V)]),
        "none": ({"correction": False}, None),
    }[source]
    loss = InBatchSoftmaxLoss(V, temperature=temperature, reduction="none", **options)
    actual = loss(*inputs, target, **extra)
    expected = by_hand(*inputs, target, counts, temperature, **extra)
    assert_close(actual, expected, atol=1e-5, rtol=1e-5)
    weights, leaves = torch.rand_like(actual), (*inputs, *list(extra.values())[:1])
    gradients = [
        torch.autograd.grad(values, leaves, weights, materialize_grads=True)
        for values in (actual, expected)
    ]
    assert_close(*gradients, atol=1e-4, rtol=1e-5)


def test_distinct_uncorrected_items_give_cross_entropy_on_the_diagonal():
    target = torch.arange(6).view(2, 3) << 60
    query, item = towers(target)
    loss = InBatchSoftmaxLoss(2**63 - 1, correction=False, temperature=0.5)
    logits = query.flatten(0, 1) @ item.flatten(0, 1).T / 0.5
    assert_close(loss(query, item, target), F.cross_entropy(logits, torch.arange(6)))
    loss.reduction = "none"
    assert loss(query, item, target).shape == (2, 3)


@pytest.mark.parametrize("ignore_index", [-100, -1, 6])
@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_padding_is_as_good_as_absent_even_if_nan(ignore_index, reduction):
    kept = TARGET != -100
    query, item = (each.where(kept[:, None], math.nan) for each in towers())
    loss = InBatchSoftmaxLoss(V, ignore_index=ignore_index, reduction=reduction)
    value = loss(query, item, TARGET.where(kept, ignore_index))
    expected = by_hand(query[kept], item[kept], TARGET[kept], [3, 1, 0, 1, 0, 1, 0])
    assert_close(value, getattr(expected, reduction)())
    gradients = torch.autograd.grad(value, (query, item))
    assert_close(gradients, torch.autograd.grad(getattr(expected, reduction)(), (query, item)))


@pytest.mark.parametrize("ids", [[], [-100, -100], [2], [2, 2, 2]], ids=str)
def test_a_batch_without_negatives_gives_zero(ids):
    target = torch.tensor(ids, dtype=torch.int64)
    inputs = towers(target)
    value = InBatchSoftmaxLoss(V)(*inputs, target)
    assert value == 0
    assert not any(gradient.any() for gradient in torch.autograd.grad(value, inputs))


def test_very_rare_and_uncounted_targets_are_corrected_accurately():
    loss = InBatchSoftmaxLoss(3, counts=[1e12, 1, 0], reduction="none")
    losses = loss(torch.zeros(3, 1), torch.zeros(3, 1), torch.arange(3))
    assert_close(losses, torch.tensor([1e12, 2, 2]).log())


def test_second_derivatives():
    loss = InBatchSoftmaxLoss(V, counts=COUNTS)
    inputs = towers(dtype=torch.float64)
    assert torch.autograd.gradgradcheck(lambda *pair: loss(*pair, TARGET), inputs, fast_mode=True)


def test_streaming_counts_add_up_in_training_only_and_survive_saving():
    loss, inputs = InBatchSoftmaxLoss(V), towers()
    with torch.inference_mode():
        for target in torch.arange(V).repeat_interleave(torch.tensor(COUNTS)).split(16):
            loss(*towers(target), target)
    expected = by_hand(*inputs, TARGET, COUNTS).sum() / 6
    assert_close(loss.eval()(*inputs, TARGET), expected)

    file = io.BytesIO()
    torch.save(loss.half().state_dict(), file)
    file.seek(0)
    state = torch.load(file, weights_only=True)
    with torch.device("meta"):
        loaded = InBatchSoftmaxLoss(V)
    loaded.load_state_dict(state)
    for other in loaded.eval(), copy.deepcopy(loss), pickle.loads(pickle.dumps(loss)):
        assert_close(other(*inputs, TARGET), expected)
        other.train()(*inputs, TARGET)
    assert_close(loss(*inputs, TARGET), expected)
    assert list(loss.buffers()) == []
    with pytest.raises(ValueError, match="counts of 7 items, but num_items is 8"):
        InBatchSoftmaxLoss(V + 1).load_state_dict(state)


@pytest.mark.parametrize("kind", KINDS)
def test_checkpointed_calls_count_once_and_keep_their_own_frequencies(kind):
    targets = TARGET, torch.tensor([1, 1, 1, 1, 2, 3, 4])
    inputs = torch.randn(2, 2, 7, 4)

    def run(call):
        loss, leaves = InBatchSoftmaxLoss(V), inputs.clone().requires_grad_()
        pairs = zip(leaves, targets, strict=True)
        sum(call(loss, *pair, target) for pair, target in pairs).backward()
        return leaves.grad, loss.state_dict()

    assert_close(
        run(lambda *arguments: checkpoint(*arguments, **KINDS[kind])),
        run(lambda loss, *arguments: loss(*arguments)),
    )


def test_half_precision_computes_in_float32():
    loss = InBatchSoftmaxLoss(V, counts=COUNTS, temperature=0.01)
    query, item = towers(dtype=torch.bfloat16)
    expected = loss(query.float(), item.float(), TARGET)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(loss(query, item, TARGET), expected)
    assert_close(loss(query, item, TARGET), expected.bfloat16())


@pytest.mark.parametrize("counts", [COUNTS, None])
def test_a_step_reads_nothing_back_and_ignores_the_default_device(counts):
    loss, inputs = InBatchSoftmaxLoss(V, counts=counts), towers()
    expected = copy.deepcopy(loss)(*inputs, TARGET)
    with torch.device("meta"):
        assert_close(loss(*inputs, TARGET), expected)
    # A meta tensor has no values, so a read-back raises.
    query, item = towers(device="meta")
    candidates = Candidates(*(each.to("meta") for each in UniformSampler(V).sample(3, TARGET)))
    value = loss(query, item, TARGET.to("meta"), negatives=item[:3], candidates=candidates)
    assert torch.autograd.grad(value, query)[0].shape == query.shape


@pytest.mark.parametrize("counts", [COUNTS, None])
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")  # the compiler reads it
def test_compiles(counts):
    torch.compiler.reset()
    loss, inputs = InBatchSoftmaxLoss(V, counts=counts), towers()
    compiled = torch.compile(copy.deepcopy(loss), backend="aot_eager", fullgraph=bool(counts))
    values = [each(*inputs, TARGET) for each in (compiled, loss)]
    assert_close(*values)
    assert_close(*(torch.autograd.grad(value, inputs) for value in values))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"temperature": 0}, "temperature must be positive"),
        ({"temperature": math.nan}, "temperature must be finite"),
        ({"temperature": torch.ones((), requires_grad=True).exp()}, "or an nn.Parameter"),
        ({"counts": [1, 2]}, "counts must have num_items = 7"),
        ({"counts": [0] * V}, "all zeros"),
        ({"counts": [-1] * V}, "non-negative"),
        ({"counts": COUNTS, "correction": False}, "counts must be None"),
        ({"process_group": object()}, "process_group must be None"),
        ({"reduction": "max"}, "reduction must be one of"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        InBatchSoftmaxLoss(V, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"query": torch.tensor(1.0)}, "query must have shape"),
        ({"item": torch.zeros(7, 3)}, r"item must have shape \(7, 4\)"),
        ({"target": TARGET[:3]}, r"target must have shape \(7,\)"),
        ({"target": TARGET.float()}, "target must be an integer tensor"),
        ({"target": TARGET.clamp(min=V)}, "target must be class ids from 0 to 6"),
        ({"negatives": None}, "given together"),
        ({"negatives": torch.zeros(2, 4)}, r"negatives must have shape \(3, 4\)"),
        ({"candidates": torch.arange(3)}, "must be a Candidates"),
        ({"candidates": Candidates(TARGET[:3], torch.zeros(3), None)}, r"sample\(k, target\)"),
        ({"candidates": Candidates(TARGET[:3], torch.zeros(3), torch.zeros(7))}, "distinct"),
    ],
)
def test_a_bad_call_fails_and_counts_nothing(change, message):
    query, item = towers()
    call = {"query": query, "item": item, "target": TARGET, "negatives": item[:3]}
    call["candidates"] = UniformSampler(V).sample(3, TARGET)
    loss = InBatchSoftmaxLoss(V)
    with pytest.raises((TypeError, ValueError), match=message):
        loss(**call | change)
    assert_close(loss.state_dict(), InBatchSoftmaxLoss(V).state_dict())
