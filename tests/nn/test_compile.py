import copy

import pytest
import torch
from torch.testing import assert_close

from tests.helpers.laws import assert_rates
from torchsamp.nn import LogUniformSampler, SampledSoftmaxLoss, UniformSampler, functional

D, V, K = 4, 30, 6
LOSSES = [getattr(functional, name) for name in functional.__all__]

# Raised inside the compiler when a graph resumes with an intermediate tensor as its input.
pytestmark = pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def arguments(rows=7, classes=V):
    leaves = [torch.randn(s, requires_grad=True) for s in ((rows, D), (classes, D), (classes,))]
    target = torch.randint(5, (rows,))
    target[0] = -100
    return leaves, target, LogUniformSampler(classes).sample(K, target, replacement=True)


def assert_same_step(compiled, loss, leaves, *rest):
    values = compiled(*leaves, *rest), loss(*leaves, *rest)
    assert_close(*values)
    assert_close(*(torch.autograd.grad(value, leaves) for value in values))


@pytest.mark.parametrize("loss", LOSSES)
def test_functions_compile_to_one_graph_at_any_size(loss):
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    assert_same_step(compiled, loss, *arguments())
    assert_same_step(compiled, loss, *arguments(rows=9, classes=V + 5))


def test_default_backend_agrees_and_rejects_a_bad_target():
    compiled = torch.compile(functional.sampled_softmax_loss, fullgraph=True)
    leaves, target, candidates = arguments()
    assert_same_step(compiled, functional.sampled_softmax_loss, leaves, target, candidates)
    with pytest.raises(RuntimeError, match="target must be class ids"):
        compiled(*leaves, torch.full_like(target, V), candidates)


@pytest.mark.parametrize("sparse", [False, True])
def test_modules_match_eager_and_do_not_recompile_as_the_sampler_learns(loss_class, sparse):
    plain = loss_class(D, V, K, sparse=sparse)
    twin = copy.deepcopy(plain)
    compiled = torch.compile(twin, backend="aot_eager")
    generators = [torch.Generator().manual_seed(0) for _ in range(2)]
    for step in range(6):
        hidden, target = torch.randn(7, D), torch.randint(V, (7,))
        with torch.compiler.set_stance("fail_on_recompile" if step else "default"):
            compiled(hidden, target, generator=generators[0]).backward()
        plain(hidden, target, generator=generators[1]).backward()
    assert twin.weight.grad.is_sparse == sparse
    assert_close(twin.weight.grad.to_dense(), plain.weight.grad.to_dense())
    assert_close(compiled.eval()(hidden, target), plain.eval()(hidden, target))


@pytest.mark.parametrize("sampler", [LogUniformSampler, UniformSampler])
def test_modules_with_a_fixed_sampler_compile_to_one_graph(loss_class, sampler):
    head = loss_class(D, V, K, sampler=sampler(V, exclude=[3]))
    compiled = torch.compile(head, fullgraph=True, backend="aot_eager")
    (hidden, *_), target, _ = arguments()
    drawn = set()
    for step in range(30):
        with torch.compiler.set_stance("fail_on_recompile" if step else "default"):
            (grad,) = torch.autograd.grad(compiled(hidden, target.clamp(max=0)), head.bias)
        drawn |= set(grad.nonzero().flatten().tolist())
    assert 3 not in drawn
    assert len(drawn) > 20
    head.eval()
    with torch.no_grad():
        assert_close(compiled(hidden, target), head(hidden, target))


def test_a_compiled_draw_has_the_expected_counts():
    head = SampledSoftmaxLoss(1, 12, 4, sampler=LogUniformSampler(12), remove_accidental_hits=False)
    compiled, hidden, target = (
        torch.compile(head, fullgraph=True),
        torch.zeros(1, 1),
        torch.tensor([0]),
    )
    grads = [torch.autograd.grad(compiled(hidden, target), head.bias)[0] for _ in range(2000)]
    chance = head.sampler.sample(4, torch.arange(1, 12)).target_log_count.exp()
    assert_rates(torch.stack(grads)[:, 1:] != 0, chance)
    head.num_samples = 12
    assert_close(compiled(hidden, target), head(hidden, target))
