"""Getting a trained head out: torch.export, and parametrized weights."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close

from torchsamp.nn import NegativeSamplingLoss, SampledSoftmaxLoss, UnigramSampler
from torchsamp.nn._all_classes import _blocks as _all_classes

D, V, K = 4, 30, 6


class Serving(nn.Module):
    def __init__(self, head):
        super().__init__()
        self.head = head

    def forward(self, hidden, target):
        return self.head(hidden, target), *self.head.topk(hidden, 9), self.head.log_prob(hidden)


def batch(rows):
    target = torch.randint(V, (rows,))
    target[0] = -100
    return torch.randn(rows, D), target


def assert_exports(head, strict):
    rows, model = {0: torch.export.Dim("rows")}, Serving(head).eval()
    program = torch.export.export(model, batch(5), dynamic_shapes=(rows, rows), strict=strict)
    for inputs in batch(2), batch(50):
        assert_close(program.module()(*inputs), model(*inputs))


@pytest.mark.parametrize("strict", [False, True])
def test_eval_and_topk_export_with_a_dynamic_batch(loss_class, strict, monkeypatch):
    monkeypatch.setattr(_all_classes, "_BLOCK_ROWS", 4)
    monkeypatch.setattr(_all_classes, "_BLOCK_ELEMENTS", 4 * 8)
    head = loss_class(D, V, K, sparse=True)
    head(*batch(40))
    assert_exports(head, strict)
    assert head.train()(*batch(3)).isfinite()


def test_the_exported_noise_term_covers_classes_that_are_never_drawn():
    sampler = UnigramSampler(torch.arange(V), exclude=[1, 7])
    assert_exports(NegativeSamplingLoss(D, V, K, sampler=sampler), strict=False)


@pytest.mark.filterwarnings("ignore:.*weight_norm.* is deprecated")
@pytest.mark.parametrize("weight_norm", [parametrizations.weight_norm, nn.utils.weight_norm])
def test_weight_norm_works_or_is_named(loss_class, weight_norm):
    head, (hidden, target) = weight_norm(loss_class(D, V, K)), batch(5)
    head(hidden, target).backward()
    assert all(each.grad.any() for each in head.parameters())
    torch.optim.SGD(head.parameters(), 1.0).step()
    assert_close(F.cross_entropy(head.to_linear()(hidden), target), head.eval()(hidden, target))
    head.sparse = True
    with pytest.raises(ValueError, match=r"sparse=True .* weight_norm"):
        head.train()(hidden, target)
    with pytest.raises(TypeError, match=r"linear must .* weight_norm"):
        loss_class.from_linear(weight_norm(nn.Linear(D, V)), K)


def test_a_pruned_weight_keeps_its_sparse_gradient():
    head = prune.l1_unstructured(SampledSoftmaxLoss(D, V, K, sparse=True), "weight", 0.5)
    head(*batch(5)).backward()
    assert head.weight_orig.grad.is_sparse


def test_so_does_a_parametrization_that_can_pass_one_on():
    head = SampledSoftmaxLoss(D, V, K, sparse=True)
    halve = type("Halve", (nn.Module,), {"forward": lambda self, weight: weight / 2})
    nn.utils.parametrize.register_parametrization(head, "weight", halve())
    head(*batch(5)).backward()
    assert head.parametrizations.weight.original.grad.is_sparse
