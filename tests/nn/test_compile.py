import copy

import pytest
import torch
from torch.testing import assert_close

from torchsamp.nn import LogUniformSampler, functional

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
