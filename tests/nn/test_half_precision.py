"""Half-precision parameters get float32's gradients, rounded once."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsamp as ts
from tests.helpers.ranks import run_ranks

D, V, K, ROWS = 8, 300, 32, 8_192
HALVES = [torch.bfloat16, torch.float16]
MODES = ["dense", "sparse", "eval"]


def zipf_batch(half):
    frequencies = 1 / torch.arange(1.0, V + 1)
    target = torch.multinomial(frequencies, ROWS, replacement=True)
    return (1 + torch.randn(ROWS, D)).to(half), target, (frequencies / frequencies.sum()).log()


def assert_float32_gradients(head, hidden, target):
    def gradients(head, hidden):
        leaves = [hidden.requires_grad_(), *head.parameters()]
        loss = head(hidden, target, generator=torch.Generator().manual_seed(0))
        # Scaled, as float16 needs to be.
        return [each.to_dense().float() for each in torch.autograd.grad(256 * loss, leaves)]

    expected = gradients(copy.deepcopy(head).float(), hidden.float())
    for ours, wide in zip(gradients(head, hidden), expected, strict=True):
        assert (ours - wide).norm() <= 0.004 * wide.norm()


def near_the_optimum(head, log_frequencies, mode):
    """Where the targets' gradient and the negatives' nearly cancel."""
    head.weight.data *= 0.01
    head.bias.data.copy_(log_frequencies)
    head.sparse = mode == "sparse"
    return head.train(mode != "eval")


@pytest.mark.parametrize("half", HALVES)
@pytest.mark.parametrize("mode", [*MODES, "per example"])
def test_gradients_are_float32s(loss_class, half, mode):
    hidden, target, log_frequencies = zipf_batch(half)
    options = {"learn_normalizer": True} if loss_class is ts.nn.NCELoss and mode != "eval" else {}
    head = near_the_optimum(loss_class(D, V, K, dtype=half, **options), log_frequencies, mode)
    head.per_example = mode == "per example"
    assert_float32_gradients(head, hidden, target)


def check_sharded(rank):
    for mode in MODES:
        hidden, target, log_frequencies = zipf_batch(torch.bfloat16)
        head = ts.distributed.ShardedSampledSoftmaxLoss(D, V, K, dtype=torch.bfloat16)
        near_the_optimum(head, log_frequencies[list(head.classes)], mode)
        assert_float32_gradients(head, hidden[rank::2], target[rank::2])


def test_sharded_gradients_are_float32s():
    run_ranks(check_sharded)


@pytest.mark.parametrize("mode", MODES)
def test_a_row_repeated_2048_times_keeps_its_whole_gradient(mode):
    head = ts.nn.SampledSoftmaxLoss(1, 2, 2, dtype=torch.bfloat16, sparse=mode == "sparse")
    for parameter in head.train(mode != "eval").parameters():
        nn.init.zeros_(parameter)
    head(torch.ones(2048, 1).bfloat16(), torch.zeros(2048, dtype=torch.int64)).backward()
    for parameter in head.parameters():
        assert parameter.grad.to_dense().flatten().tolist() == [-0.5, 0.5]


def test_in_batch_gradients_are_float32s():
    query, target, _ = (each[:1024] for each in zipf_batch(torch.bfloat16))
    loss = ts.nn.InBatchSoftmaxLoss(V, counts=torch.ones(V))
    halves = [query.requires_grad_(), torch.randn_like(query).requires_grad_()]
    wide = [each.detach().float().requires_grad_() for each in halves]
    ours, expected = (torch.autograd.grad(loss(*each, target), each) for each in (halves, wide))
    assert_close(ours, tuple(each.bfloat16() for each in expected))


def test_clipping_adds_an_embeddings_repeats_in_float32():
    table = nn.Embedding(2, 1, sparse=True, dtype=torch.bfloat16)
    table(torch.zeros(2048, dtype=torch.int64)).sum().backward()
    assert ts.nn.clip_grad_norm_(table.parameters(), 1e9) == 2048


def test_eval_under_torch_func_rounds_once_too():
    hidden, target, log_frequencies = zipf_batch(torch.bfloat16)
    head = ts.nn.SampledSoftmaxLoss(D, V, K, dtype=torch.bfloat16)
    parameters = dict(near_the_optimum(head, log_frequencies, "eval").named_parameters())
    ours = torch.func.grad(lambda each: torch.func.functional_call(head, each, (hidden, target)))
    head(hidden, target).backward()
    for name, gradient in ours(parameters).items():
        assert (gradient - parameters[name].grad).norm() < 0.004 * gradient.norm()


def test_nces_fixed_normaliser_is_not_rounded():
    expected = ts.nn.NCELoss(D, V, K).log_normalizer
    for head in ts.nn.NCELoss(D, V, K).bfloat16(), ts.nn.NCELoss(D, V, K, dtype=torch.float16):
        assert_close(head.log_normalizer, expected)
