"""Confident models must not feed subnormal numbers to the products, which many CPUs crawl over."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchsamp as ts
from torchsamp.nn import SampledSoftmaxLoss

N, D, V, K = 128, 32, 600, 200
HEADS = {
    "plain": lambda **rest: SampledSoftmaxLoss(D, V, K, sparse=True, **rest),
    "rows": lambda **rest: SampledSoftmaxLoss(D, V, K, reduction="none", **rest),
    "z-loss": lambda **rest: SampledSoftmaxLoss(D, V, K, z_loss=1e-4, label_smoothing=0.1, **rest),
    "exact": lambda **rest: SampledSoftmaxLoss(D, V, K, exact=True, **rest),
    "eval": lambda **rest: SampledSoftmaxLoss(D, V, K, **rest).eval(),
    "nce": lambda **rest: ts.nn.NCELoss(D, V, K, **rest),
    "nce per example": lambda **rest: ts.nn.NCELoss(D, V, 8, per_example=True, **rest),
    "negative": lambda **rest: ts.nn.NegativeSamplingLoss(D, V, K, **rest),
    "in-batch": lambda **rest: InBatch(**rest),
}


class InBatch(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.weight = nn.Parameter(torch.empty(V, D))
        self.loss = ts.nn.InBatchSoftmaxLoss(V, **options)

    def forward(self, hidden, target):
        return self.loss(hidden, self.weight[target], target)


def subnormal_share(values):
    size = values.detach().abs()
    return ((size > 0) & (size < torch.finfo(values.dtype).tiny)).float().mean().item()


class Products(TorchDispatchMode):
    """Records the share of subnormal numbers in each matrix that a product reads or writes."""

    def __init__(self):
        super().__init__()
        self.shares = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if func.overloadpacket.__name__ in ("mm", "addmm", "addmm_", "bmm"):
            self.shares += [subnormal_share(each) for each in (*args, result) if each.numel()]
        return result


@pytest.mark.parametrize("name", HEADS)
@pytest.mark.parametrize("route", [None, "formula"])
@pytest.mark.parametrize("near_target", [False, True])
def test_no_product_meets_a_subnormal_number(name, route, near_target):
    head = HEADS[name](**({"normalize": True, "temperature": 0.007} if near_target else {}))
    getattr(head, "loss", head)._route = route
    nn.init.normal_(head.weight, std=D**-0.5)
    target, hidden = torch.randint(V, (N,)), 25 * torch.randn(N, D)
    if near_target:
        hidden = head.weight.detach()[target] + 1e-3 * hidden
    with Products() as products:
        head(hidden.requires_grad_(), target).sum().backward()
    assert max(products.shares) < 1e-3
    assert subnormal_share(hidden.grad) == 0  # the model's own products read it


def test_what_is_dropped_is_below_float32s_rounding():
    head, target = SampledSoftmaxLoss(D, V, V), torch.randint(V, (N,))
    hidden = (25 * torch.randn(N, D)).requires_grad_()
    expected = F.cross_entropy(
        F.linear(*(x.double() for x in (hidden, *head.parameters()))), target
    )
    loss, leaves = head(hidden, target), [hidden, head.weight]
    assert_close(loss, expected.float())
    assert_close(*(torch.autograd.grad(each, leaves) for each in (loss, expected)))
