"""On a CPU with bfloat16 instructions, training multiplies in bfloat16 and nothing else does."""

import copy
from contextlib import contextmanager
from unittest.mock import patch

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchsamp as ts
from tests.device.heads import HEADS, PRECISIONS, D, K, V, assert_near, inputs, step
from tests.helpers.cpu import bfloat16_instructions
from tests.helpers.language_models import build, padded_batch
from torchsamp._core.quirks.devices import _has_bfloat16_instructions

CPU, BFLOAT16 = torch.device("cpu"), torch.bfloat16


@pytest.fixture(autouse=True)
def has_instructions():
    with bfloat16_instructions(True):
        yield


@contextmanager
def products():
    """The operands' dtype in each product of matrices meanwhile."""
    seen = []

    class Log(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            result = operation(*arguments, **(options or {}))
            if operation.overloadpacket.__name__ in ("mm", "addmm", "addmm_"):
                seen.extend([arguments[-1].dtype] if min(result.shape) > 1 else [])
            return result

    with Log():
        yield seen


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs oneDNN")
@pytest.mark.parametrize("flag", ["amx_bf16", "avx512_bf16", "avx512_f"])
def test_the_instructions_are_recognised(flag):
    with patch.object(torch.cpu, "get_capabilities", lambda: {flag: True}, create=True):
        assert _has_bfloat16_instructions() == flag.endswith("bf16")


@pytest.mark.parametrize("name", HEADS)
@pytest.mark.parametrize("precision", PRECISIONS)
def test_products_and_gradients(name, precision):
    (dtype, autocast, error), (hidden, *rest) = PRECISIONS[precision], inputs()
    head, hidden = HEADS[name]().to(dtype), hidden.to(dtype)
    expected = step(copy.deepcopy(head).double(), hidden.double(), *rest, CPU)
    with products() as seen:
        assert_near(step(head, hidden, *rest, CPU, autocast), expected, 1.5 * error)
    is_cast = head.training and (autocast or dtype) == BFLOAT16
    assert set(seen) == {BFLOAT16 if is_cast else torch.promote_types(dtype, torch.float32)}


def test_without_onednn_products_are_float32(monkeypatch):
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)
    with products() as seen:
        step(HEADS["plain"](), *inputs(), CPU, BFLOAT16)
    assert set(seen) == {torch.float32}


def test_the_functions_and_the_patch_multiply_in_bfloat16():
    (hidden, target, candidates), model = inputs(), build()
    ts.integrations.patch_transformers(model, 16)
    with torch.autocast("cpu", BFLOAT16), products() as seen:
        ts.nn.functional.sampled_softmax_loss(hidden, torch.randn(V, D), None, target, candidates)
        model(**padded_batch()).loss.backward()
    assert set(seen) == {BFLOAT16}


def test_ranking_keeps_float32_even_in_training_mode():
    head, (hidden, target, _) = ts.nn.SampledSoftmaxLoss(D, 3000, K), inputs()

    def serve():
        return head.topk(hidden, 50), head.rank(hidden, target), head.log_prob(hidden)

    expected = serve()
    with torch.autocast("cpu", BFLOAT16):
        assert_close(serve(), expected, rtol=0, atol=0)


@pytest.mark.parametrize("options", [{}, {"sparse": True}, {"exact": True}], ids=str)
@pytest.mark.parametrize("spread", [0.1, 1, 10])
def test_as_accurate_as_cross_entropy_under_autocast(options, spread):
    """Targets follow the model, so that their gradient and the negatives' nearly cancel."""
    head, hidden = ts.nn.SampledSoftmaxLoss(32, 200, 200, **options), torch.randn(512, 32)
    head.weight.data.normal_(std=spread / 32**0.5)
    head.bias.data.copy_(-torch.arange(1.0, 201).log())
    target = head.log_prob(hidden).exp().multinomial(1)[:, 0]
    leaves = hidden.requires_grad_(), head.weight, head.bias

    def results(loss):
        return [each.to_dense() for each in (loss, *torch.autograd.grad(loss.sum(), leaves))]

    truth = results(F.cross_entropy(F.linear(*(each.double() for each in leaves)), target))
    with torch.autocast("cpu", BFLOAT16):
        ours, peers = head(hidden, target), F.cross_entropy(F.linear(*leaves), target)
    assert ours.item() == pytest.approx(truth[0].item(), rel=3e-3)
    for true, one, peer in [*zip(truth, results(ours), results(peers), strict=True)][1:]:
        assert (one - true).norm() <= 1.25 * (peer - true).norm()


@pytest.mark.parametrize("options", [{"sparse": True}, {"exact": True}], ids=str)
def test_training_ends_where_float32s_does(options):
    truth = (2 * torch.randn(12, 1) @ torch.randn(1, V) + torch.randn(12, V)).softmax(1)

    def divergence(is_cast):
        torch.manual_seed(1)
        head, hidden = ts.nn.SampledSoftmaxLoss(D, V, 20, **options), torch.randn(12, D)
        optimizer = ts.optim.LazyAdamW(head.parameters(), weight_decay=0)
        for remaining in range(250, 0, -1):
            optimizer.param_groups[0]["lr"] = remaining / 2500
            target = truth.multinomial(16, replacement=True)
            with torch.autocast("cpu", BFLOAT16, is_cast):
                loss = head(hidden[:, None].expand(-1, 16, -1), target)
            loss.backward()
            optimizer.step()
            optimizer.zero_grad()
        return F.kl_div(head.log_prob(hidden), truth, reduction="batchmean").item()

    wide, narrow = divergence(False), divergence(True)
    assert narrow == pytest.approx(wide, abs=0.002)
    assert narrow < 0.05


def test_a_compiled_step_is_one_graph():
    torch.compiler.reset()
    head, (hidden, target, _) = ts.nn.SampledSoftmaxLoss(D, V, V), inputs()
    head.sampler, graphs = ts.nn.UniformSampler(V), []
    compiled = torch.compile(
        head, fullgraph=True, backend=lambda graph, _: graphs.append(graph.code) or graph
    )
    with torch.autocast("cpu", BFLOAT16):
        loss = compiled(hidden, target)
    assert "bfloat16" in graphs[0]
    assert loss.item() == pytest.approx(head.eval()(hidden, target).item(), rel=3e-3)
