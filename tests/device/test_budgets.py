"""Kernels and host waits, counted on the simulated accelerator. docs/gpu.md has the table."""

import weakref
from contextlib import nullcontext

import pytest
import torch
from torch import nn

import torchsamp as ts
from tests.helpers.accelerator import capturing, counted, hollow
from tests.helpers.language_models import build, padded_batch
from tests.helpers.losses import all_options
from torchsamp import copulas, matrices, processes

N, D, V, K = 8192, 4096, 128_256, 8192


def llama_head(device, autocast=False, kind=ts.nn.SampledSoftmaxLoss, **options):
    """A head of that size without values, and a call of it."""
    dtype, head = (
        torch.float32 if autocast else torch.bfloat16,
        kind(D, V, K, device="meta", **options),
    )
    head.weight = nn.Parameter(hollow(V, D, dtype=dtype))
    head.bias = nn.Parameter(hollow(V, dtype=dtype))
    hidden = hollow(N, D, dtype=torch.bfloat16).requires_grad_()
    target = torch.randint(V, (N,), device=device)

    def call():
        hidden.grad = head.weight.grad = head.bias.grad = None
        with torch.autocast(device.type, torch.bfloat16) if autocast else nullcontext():
            return head(hidden, target)

    return head, call


def repeated(call, warm_up=1):
    for _ in range(warm_up):
        call()
    with counted() as costs:
        call()
    return costs


def test_the_device_counts_and_refuses(simulated):
    values = torch.ones(3, device=simulated)
    with counted() as costs:
        (values + 1).view(1, 3).sum().item()
        values[values > 0]
        torch.tensor([1.0], device=simulated)
        torch.geqrf(values.expand(5, 3, 3))
    assert costs.kernels == ["add", "sum", "gt", "index", *["geqrf"] * 5]
    assert len(costs.waits) == 3
    with pytest.raises(RuntimeError, match="same device"):
        values + torch.ones(3)


@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("kind", [ts.nn.AdaptiveUnigramSampler, ts.nn.UniformSampler])
def test_a_dense_step(simulated, autocast, kind):
    call = llama_head(simulated, autocast, sampler=kind(V))[1]
    costs = repeated(lambda: call().backward(), warm_up=5)  # between rebuilds of the table
    assert len(costs.kernels) <= 70, costs.kernels
    assert costs.waits == []


def test_the_step_of_the_readme(simulated):
    head = ts.nn.SampledSoftmaxLoss(64, 100_000, 1024, sparse=True, device=simulated)
    optimizer = ts.optim.LazyAdamW(head.parameters(), max_grad_norm=1.0)
    hidden = torch.randn(512, 64, device=simulated, requires_grad=True)
    target = torch.randint(100_000, (512,), device=simulated)

    def step():
        head(hidden, target).backward()
        optimizer.step()
        optimizer.zero_grad()
        hidden.grad = None

    costs = repeated(step, warm_up=5)
    assert len(costs.kernels) <= 116, costs.kernels


@pytest.mark.parametrize("autocast", [False, True])
def test_evaluation(simulated, autocast):
    head, call = llama_head(simulated, autocast)
    head.eval()
    with torch.no_grad():
        costs = repeated(call)
    assert len(costs.kernels) <= 500, costs.kernels
    assert costs.waits == []


HEADS = {
    "sparse": lambda: ts.nn.SampledSoftmaxLoss(4, 50, 8, sparse=True),
    "options": lambda: ts.nn.SampledSoftmaxLoss(4, 50, 8, **all_options(50)),
    "exact": lambda: ts.nn.SampledSoftmaxLoss(4, 50, 8, exact=True, sparse=True, **all_options(50)),
    "excluding": lambda: ts.nn.NCELoss(
        4, 50, 8, sampler=ts.nn.AdaptiveUnigramSampler(50, exclude=0)
    ),
    "negative": lambda: ts.nn.NegativeSamplingLoss(4, 50, 8, sparse=True, per_example=True),
}


@pytest.mark.parametrize("name", HEADS)
def test_no_whole_step_waits_after_the_first(simulated, name):
    head = HEADS[name]().to(simulated, torch.bfloat16)
    optimizer = ts.optim.LazyAdamW(head.parameters(), max_grad_norm=1.0)
    tokens = torch.randint(50, (16,), device=simulated)

    def steps(count):
        for _ in range(count):
            head(
                nn.functional.embedding(tokens, head.weight, sparse=head.sparse), tokens
            ).backward()
            optimizer.step()
            optimizer.zero_grad()

    steps(1)
    with counted() as costs:
        steps(4)  # with two rebuilds of the sampler's table
    assert costs.waits == []


def test_a_patched_model_multiplies_in_bfloat16_and_adds_no_wait(simulated):
    model = build().to(simulated, torch.bfloat16)
    inputs = {name: each.to(simulated) for name, each in padded_batch().items()}
    own = repeated(lambda: model(**inputs, num_items_in_batch=20).loss.backward())
    ts.integrations.patch_transformers(model, 16)
    patched = repeated(lambda: model(**inputs, num_items_in_batch=20).loss.backward())
    assert len(patched.waits) <= len(own.waits), patched.waits
    # Three for the sampled loss, one for the proposal and two for exact rows.
    assert patched.products.count((torch.bfloat16, torch.float32)) == 6


def test_auto_waits_only_when_it_measures(simulated):
    head = ts.nn.SampledSoftmaxLoss(4, 500, "auto", device=simulated)
    inputs = torch.randn(8, 4, device=simulated), torch.randint(500, (8,), device=simulated)
    assert [len(repeated(lambda: head(*inputs), n == 0).waits) for n in range(5)] == [0, 0, 0, 1, 0]


def test_capture_is_refused_by_whatever_it_would_freeze(simulated):
    inputs = torch.randn(8, 4, device=simulated), torch.randint(50, (8,), device=simulated)
    fixed = {"sampler": ts.nn.UniformSampler(50), "device": simulated}
    adaptive = ts.nn.SampledSoftmaxLoss(4, 50, 8, device=simulated)
    head = ts.nn.SampledSoftmaxLoss(4, 50, 8, sparse=True, **fixed)
    with capturing():
        head(*inputs).backward()
        with pytest.raises(RuntimeError, match="AdaptiveUnigramSampler, which learns, cannot be"):
            adaptive(*inputs)
        with pytest.raises(RuntimeError, match='"auto" cannot be captured'):
            ts.nn.SampledSoftmaxLoss(4, 50, "auto", **fixed)(*inputs)
        with pytest.raises(RuntimeError, match="sparse gradients cannot be captured"):
            ts.optim.LazyAdamW(head.parameters()).step()
        adaptive.eval()(*inputs)
    assert adaptive.sampler.steps == 0


def wishart(kind):
    def draw(n, count, device):
        return kind(n + 0.5, torch.eye(n, device=device), validate_args=False).sample(count)

    return draw


MATRICES = {
    "orthogonal": lambda n, count, device: matrices.orthogonal(n, count, device=device),
    "special": lambda n, count, device: matrices.special_orthogonal(n, count, device=device),
    "unitary": lambda n, count, device: matrices.unitary(n, count, device=device),
    "stiefel": lambda n, count, device: matrices.stiefel(2 * n, n, count, device=device),
    "wishart": wishart(matrices.Wishart),
    "inverse": wishart(matrices.InverseWishart),
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize(("n", "many"), [(3, 130_000), (12, 1500), (40, 700)])
def test_matrices_take_no_more_kernels_in_a_larger_batch(simulated, name, n, many):
    few, more = (repeated(lambda c=c: MATRICES[name](n, c, simulated), 0) for c in (2, many))
    assert len(more.kernels) == len(few.kernels) <= 100
    assert more.waits == []


def on(device, values):
    return torch.tensor(values, device=device)


COPULAS = {
    "gaussian": lambda d: copulas.GaussianCopula(on(d, 0.5), False),
    "t": lambda d: copulas.StudentTCopula(4.0, on(d, 0.5), False),
    "several t": lambda d: copulas.StudentTCopula([0.02, 300.0, torch.inf], on(d, 0.5), False),
    "clayton": lambda d: copulas.ClaytonCopula(on(d, 2.0), 3, False),
    "gumbel": lambda d: copulas.GumbelCopula(on(d, 2.0), 3, False),
    "frank": lambda d: copulas.FrankCopula(on(d, 2.0), 3, False),
    "frank pair": lambda d: copulas.FrankCopula(on(d, -2.0), 2, False),
    "survival": lambda d: copulas.SurvivalCopula(copulas.ClaytonCopula(on(d, 2.0))),
}


@pytest.mark.parametrize("name", COPULAS)
@pytest.mark.parametrize("count", [1, 20_000])
def test_repeated_copula_draws_never_wait(simulated, name, count):
    copula = COPULAS[name](simulated)
    assert repeated(lambda: copula.sample(count)).waits == []


def test_a_kept_plan_takes_equal_points_and_does_not_keep_its_process(simulated):
    prior = processes.GaussianProcess(processes.Matern(1.5), validate_args=False)
    process, x = prior.condition([0.0], [1.0], 0.1), torch.linspace(0, 1, 9, device=simulated)
    process.sample(x.clone())
    assert repeated(lambda: process.sample(x)).waits == []
    reference, process = weakref.ref(process), None
    assert reference() is None


@pytest.mark.parametrize("method", ["auto", "cholesky", "eigen", "circulant", "state_space"])
@pytest.mark.parametrize("observed", [False, True])
@pytest.mark.parametrize(("validate", "waits"), [(False, 0), (None, 1)])
def test_repeated_paths_wait_at_most_once(simulated, method, observed, validate, waits):
    x = torch.linspace(0, 1, 129, device=simulated)
    kernel = processes.Matern(1.5, on(simulated, 0.3)) + processes.Exponential(0.2)
    process = processes.GaussianProcess(kernel, 1.0, nugget=0.01, validate_args=validate)
    process = process.condition(x[::64], [1.0, 0.0, 2.0], 0.1) if observed else process
    assert len(repeated(lambda: process.sample(x, 4, method=method)).waits) == waits
