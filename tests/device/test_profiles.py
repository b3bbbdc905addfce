"""What must run on Apple's MPS and on a T4, on a device that refuses what they lack."""

import copy
from functools import partial

import pytest
import torch
from scipy import stats
from torch import nn
from torch.testing import assert_close

import torchsamp as ts
from tests.device.heads import HEADS, PRECISIONS, D, K, V, assert_near, inputs, step
from tests.helpers.accelerator import compiled, counted, profile
from tests.helpers.language_models import build, padded_batch
from tests.helpers.laws import assert_cdf, assert_mean, assert_rates
from torchsamp import matrices

CPU = torch.device("cpu")
SAMPLERS = {
    "adaptive": ts.nn.AdaptiveUnigramSampler,
    "uniform": ts.nn.UniformSampler,
    "excluding": partial(ts.nn.UniformSampler, exclude=[1]),
    "log-uniform": ts.nn.LogUniformSampler,
}


def test_the_mps_profile_refuses(mps):
    square = torch.eye(2, device=mps)
    for error, call in [
        (TypeError, square.double),
        (TypeError, lambda: torch.empty(1, dtype=torch.float64, device=mps)),
        (NotImplementedError, lambda: square.take(square.long())),
        (NotImplementedError, lambda: torch.mm(*[square.half()] * 2, out_dtype=torch.float32)),
        (NotImplementedError, lambda: torch.linalg.qr(square.cfloat())),
        (RuntimeError, lambda: torch.randint(2**62, (1,), device=mps)),
        (RuntimeError, lambda: square.long().random_(-(2**63), None)),
    ]:
        with pytest.raises(error, match="MPS"):
            call()


def test_the_t4_profile_refuses_only_bfloat16(simulated):
    square = torch.eye(2, device=simulated)
    with profile("t4", simulated):
        torch.mm(square.half(), square.half(), out_dtype=torch.float32)
        with pytest.raises(RuntimeError, match="compute capability"):
            torch.mm(square.bfloat16(), square.bfloat16(), out_dtype=torch.float32)


def test_autocast_casts(simulated):
    square = torch.eye(2, device=simulated)
    with torch.autocast(simulated.type, torch.bfloat16):
        low = nn.functional.linear(square, square)
        assert (low.dtype, (low + low).dtype) == (torch.bfloat16, torch.bfloat16)
        assert {low.exp().dtype, low.sum().dtype, low[0].dot(square[0]).dtype} == {torch.float32}


@pytest.mark.parametrize("name", HEADS)
@pytest.mark.parametrize("precision", ["float32", "bfloat16", "autocast"])
def test_losses_and_gradients(name, precision, limited):
    (dtype, autocast, error), (hidden, *rest) = PRECISIONS[precision], inputs()
    head, hidden = HEADS[name]().to(dtype), hidden.to(dtype)
    expected = step(copy.deepcopy(head).double(), hidden.double(), *rest, CPU)
    with counted() as costs:
        assert_near(step(head.to(limited), hidden, *rest, limited, autocast), expected, error)
    assert set(costs.products) == {(torch.float32, torch.float32)}


@pytest.mark.parametrize("name", ["sampled", "exact", "auto", "eval"])
def test_compiled_losses_fall_back_to_float32(name, limited):
    sampler, k = ts.nn.LogUniformSampler(V), "auto" if name == "auto" else V
    head = ts.nn.SampledSoftmaxLoss(D, V, k, sampler=sampler, exact=name == "exact").bfloat16()
    hidden, target, _ = inputs()
    hidden = hidden.bfloat16()
    logits = nn.functional.linear(hidden.double(), head.weight.double(), head.bias.double())
    call = compiled(head.to(limited).train(name != "eval"), fullgraph=name in ("sampled", "eval"))
    with torch.set_grad_enabled(name != "eval"), counted() as costs:
        loss = call(hidden.to(limited), target.to(limited))
        if loss.requires_grad:
            loss.backward()
    assert loss.item() == pytest.approx(nn.functional.cross_entropy(logits, target).item(), 1e-2)
    assert set(costs.products) == {(torch.float32, torch.float32)}


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(("k", "sparse"), [(K, True), (K, False), ("auto", True)])
def test_a_model_trains_resumes_and_ranks(k, sparse, dtype, mps):
    head = ts.nn.SampledSoftmaxLoss(D, V, k, sparse=sparse)
    model = nn.ModuleList([nn.Embedding(V, D, sparse=sparse), head]).to(mps, dtype)
    optimizer = ts.optim.LazyAdamW(model.parameters(), 0.1, max_grad_norm=1.0)
    tokens = torch.arange(V, device=mps).repeat(2)
    for done in range(20):
        head(model[0](tokens), tokens).backward()
        optimizer.step()
        optimizer.zero_grad()
        if done == 10:
            optimizer.load_state_dict(optimizer.state_dict())
    optimizer.catch_up()
    hidden = model[0](tokens)
    assert head.eval()(hidden, tokens) < 0.1
    assert_close(head.topk(hidden, 1).indices[:, 0], tokens)
    assert (head.rank(hidden, tokens, exclude=[0]) == 1).all()


@pytest.mark.parametrize("k", [16, "auto"])
def test_a_patched_model_trains(k, mps):
    model = ts.integrations.patch_transformers(build().to(mps), k)
    optimizer = ts.optim.LazyAdamW(model.parameters(), 0.01)
    batch, losses = {name: each.to(mps) for name, each in padded_batch().items()}, []
    for _ in range(4):
        losses.append(model(**batch).loss)
        losses[-1].backward()
        optimizer.step()
        optimizer.zero_grad()
    assert losses[-1] < losses[0]


@pytest.mark.parametrize("name", SAMPLERS)
def test_candidates_have_their_expected_counts(name, mps):
    sampler, everyone = SAMPLERS[name](V).to(mps), torch.arange(V, device=mps)
    sampler.sample(K, everyone // 8)
    drawn = sampler.eval().sample(K, everyone, sample_shape=(2000,))
    chance = drawn.target_log_count.exp().cpu()
    chance[1] *= name != "excluding"
    assert_rates(torch.zeros(2000, V).scatter(1, drawn.ids.cpu(), 1), chance)


@pytest.mark.parametrize("method", ["auto", "qr"])
@pytest.mark.parametrize(("n", "count"), [(3, 1), (20, 1), (3, 2000), (6, 2000)])
def test_frames_are_orthonormal_and_uniform(n, count, method, mps):
    for draw in matrices.orthogonal, matrices.special_orthogonal, matrices.unitary:
        q = draw(n, count, method=method, device=mps)
        assert q.device == mps
        q, parts = q.cpu(), 1 + q.is_complex()
        assert (q.mH @ q - torch.eye(n)).abs().max() < 1e-5
        assert draw is not matrices.special_orthogonal or (q.det() > 0).all()
        if count > 1:
            assert_cdf(q[:, -1, 0].abs().square(), stats.beta(parts / 2, parts * (n - 1) / 2).cdf)
            assert_mean(q.real.diagonal(0, 1, 2), 0)
