"""``topk`` with filters and ``rank``, against sorting all the logits."""

from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchsamp as ts
from tests.helpers.dispatch import Watch
from torchsamp.nn import SampledSoftmaxLoss
from torchsamp.nn._all_classes import _blocks as _all_classes

D, V = 4, 19
IDS = st.lists(st.integers(0, V - 1), max_size=V + 3)


@pytest.fixture(autouse=True, scope="module")
def small_blocks():
    with mock.patch.multiple(_all_classes, _BLOCK_ROWS=4, _BLOCK_ELEMENTS=5 * D):
        yield


@settings(max_examples=80)
@given(
    exclude=st.lists(IDS, min_size=1, max_size=9),
    allow=st.none() | IDS,
    k=st.integers(1, V),
    kind=st.sampled_from([SampledSoftmaxLoss, ts.nn.NegativeSamplingLoss]),
    options=st.sampled_from([{}, {"normalize": True, "temperature": 0.3, "softcap": 2.0}]),
)
def test_they_are_those_of_the_masked_logits(exclude, allow, k, kind, options):
    head = kind(D, V, 3, sampler=ts.nn.LogUniformSampler(V), **options).double()
    hidden, target = torch.randn(len(exclude), D).double(), torch.randint(V, (len(exclude), 2))
    log_probs = head.log_prob(hidden).detach()
    is_left = torch.tensor(
        [[c not in row and (allow is None or c in allow) for c in range(V)] for row in exclude]
    )
    masked = log_probs.where(is_left, -torch.inf)
    values, ids = masked.topk(k)
    best = head.topk(hidden, k, exclude=exclude, allow=allow)
    assert_close(tuple(best), (values, ids.where(values.isfinite(), -1)))
    expected = 1 + (masked[:, None] > log_probs.gather(1, target)[..., None]).sum(2)
    assert_close(head.rank(hidden, target, exclude=exclude, allow=allow), expected)


def test_every_way_to_write_a_filter_agrees():
    head, hidden = SampledSoftmaxLoss(D, V, 3), torch.randn(2, D)
    expected = head.topk(hidden, V, exclude=[[0, 5], [7]]).indices
    padded = torch.tensor([[0, 5], [-100, 7]])
    for exclude in (
        padded,
        padded.clamp(min=-1).to(torch.int8),
        padded.numpy(),
        [{0: 1, 5: 1}.keys(), np.array([7])],
        (torch.tensor([5, 0, 5]), range(7, 8)),
        np.array([np.array([0, 5]), np.array([7])], dtype=object),
    ):
        assert_close(head.topk(hidden, V, exclude=exclude).indices, expected)
    assert_close(head.topk(hidden[None], V, exclude=padded[None]).indices[0], expected)
    odd = head.topk(hidden, V, exclude=range(0, V, 2))
    for allow in torch.arange(V) % 2 == 1, np.arange(V) % 2 == 1, set(range(1, V, 2)):
        assert_close(head.topk(hidden, V, allow=allow), odd)
    assert_close(head.topk(hidden, 3, exclude=[]), head.topk(hidden, 3))
    assert head.rank(hidden[:0], padded[:0], exclude=padded[:0]).shape == (0, 2)


def test_an_ignore_index_that_is_a_class_is_excluded_like_any_other():
    head = SampledSoftmaxLoss(D, V, 3, ignore_index=0)
    head.bias.data[0] = 100
    assert head.topk(torch.zeros(1, D), 1, exclude=[[0, -1]]).indices != 0
    assert head.topk(torch.zeros(2, D), 1, exclude=[[], [1]]).indices.tolist() == [[0], [0]]


def test_ties_nan_and_padding_never_flatter():
    head = SampledSoftmaxLoss(D, V, 3, bias=False)
    hidden, target = torch.zeros(3, D), torch.tensor([0, 5, -100])
    hidden[1] = torch.nan
    assert head.rank(hidden, target).tolist() == [V, V, V + 1]
    assert head.rank(hidden, target, exclude=[1, 2, 5]).tolist() == [V - 3, V - 2, V + 1]


@pytest.mark.parametrize("options", [{}, {"normalize": True, "temperature": 0.05, "softcap": 9.0}])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_classes_with_equal_vectors_tie_however_they_round(options, dtype, device):
    head = SampledSoftmaxLoss(64, 6, 3, dtype=dtype, device=device, **options)
    for parameter in head.parameters():
        parameter.data[:] = parameter.data[0].clone()
    hidden = torch.randn(20, 64, dtype=dtype, device=device)
    assert (head.rank(hidden, torch.randint(6, (20,), device=device)) == 6).all()


def test_a_large_feature_that_no_class_reads_makes_no_ties():
    head, hidden = SampledSoftmaxLoss(D, 300, 3), torch.randn(20, D)
    head.weight.data[:, 0], hidden[:, 0] = 0, 0
    target = torch.randint(300, (20,))
    expected = head.rank(hidden, target)
    hidden[:, 0] = 1e6
    assert head.rank(hidden, target).equal(expected)


def test_memory_is_bounded():
    head, hidden, target = SampledSoftmaxLoss(D, 400, 3), torch.randn(12, D), torch.arange(12)
    with Watch() as watch:
        head.rank(hidden, target, exclude=target[:, None], allow=[3])
        head.topk(hidden, 2, exclude=target[:, None], allow=[3])
    assert watch.largest == 400


def test_a_filtered_topk_exports():
    class Serve(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.head = SampledSoftmaxLoss(D, V, 3)

        def forward(self, hidden, seen):
            return tuple(self.head.topk(hidden, 3, exclude=seen))

    model, rows = Serve().eval(), {0: torch.export.Dim("rows")}
    inputs = [(torch.randn(n, D), torch.randint(-1, V, (n, 6))) for n in (3, 7)]
    program = torch.export.export(model, inputs[0], dynamic_shapes=(rows, rows))
    assert_close(program.module()(*inputs[1]), model(*inputs[1]))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"exclude": [[V], []]}, ValueError, "exclude must be class ids from 0 to 18"),
        ({"exclude": [[1], [2], [3]]}, ValueError, r"hidden's leading shape \(2,\)"),
        ({"exclude": [[1.5], [2]]}, ValueError, "must be a list of ids"),
        ({"exclude": [1, [2]]}, ValueError, "must be a list of ids"),
        ({"exclude": torch.zeros(2, V).bool()}, TypeError, "exclude must be an integer tensor"),
        ({"exclude": ["a"]}, TypeError, "exclude must be one list of class ids"),
        ({"allow": torch.arange(V) % 2}, ValueError, "looks like a mask of 0 and 1"),
        ({"exclude": torch.eye(V)[:2].long()}, ValueError, "looks like a mask of 0 and 1"),
        ({"exclude": torch.eye(2).long().to_sparse()}, TypeError, "must be a dense tensor"),
        ({"allow": [-1]}, ValueError, "allow must be class ids from 0 to 18"),
        ({"allow": [True]}, ValueError, r"boolean mask of shape \(19,\)"),
        ({"allow": [[1], [2]]}, ValueError, "allow must be a vector"),
    ],
)
def test_bad_filters(options, error, message):
    with pytest.raises(error, match=message):
        SampledSoftmaxLoss(D, V, 3).topk(torch.zeros(2, D), 1, **options)
