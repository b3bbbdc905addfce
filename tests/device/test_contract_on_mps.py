"""On Apple's MPS every sampler works, or says what it lacks. docs/limits.md lists those."""

from contextlib import contextmanager, nullcontext

import pytest
import torch
from torch.distributions import Distribution
from torch.testing import assert_close

import torchsamp as ts
from tests.contract.cases import all_cases

CASES = all_cases()
LAWS = [c for c in CASES if isinstance(c.sampler, type) and issubclass(c.sampler, Distribution)]
NEEDS_FLOAT64 = "Apple's MPS has no float64; run it on the CPU"
# For these torch itself offers PYTORCH_ENABLE_MPS_FALLBACK.
NO_KERNEL = "_linalg_eigh", "_linalg_svd", "special_ndtri", "special_log_ndtr"


@contextmanager
def or_a_documented_refusal():
    try:
        yield
    except TypeError as error:
        if NEEDS_FLOAT64 not in str(error):
            raise
    except NotImplementedError as error:
        if not str(error).endswith(NO_KERNEL):
            raise


@pytest.mark.parametrize("case", CASES, ids=str)
def test_draws(case, mps):
    must_work = case.sampler.__module__.startswith(("torchsamp.nn", "torchsamp.matrices._haar"))
    with nullcontext() if must_work else or_a_documented_refusal():
        draws = case.draw(case.tensors(device=mps), (5,), device=mps)
        assert (draws.shape, draws.device) == ((5, *case.batch_shape, *case.event_shape), mps)
        assert draws.isfinite().all()


@pytest.mark.parametrize("case", [c for c in LAWS if c.parameters], ids=str)
def test_densities_and_gradients(case, mps):
    on_cpu = case.make(case.tensors())
    draws = on_cpu.sample((5,))
    leaves = {name: each.requires_grad_() for name, each in case.tensors(device=mps).items()}
    with or_a_documented_refusal():
        log_prob = case.make(leaves).log_prob(draws.to(mps))
        assert_close(log_prob.cpu(), on_cpu.log_prob(draws), rtol=1e-3, atol=1e-3)
    with or_a_documented_refusal():
        if on_cpu.has_rsample:
            total = case.make(leaves).rsample((5,)).sum()
            grads = torch.autograd.grad(total, [*leaves.values()], materialize_grads=True)
            assert all(each.isfinite().all() for each in grads)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: ts.special.betainc(x, x, x),
        lambda x: ts.distributions.Multinomial(3, x),
        lambda x: ts.copulas.StudentTCopula(4.0, x[0]).cdf(x),
        lambda x: ts.processes.poisson_process(x, 1.0),
    ],
)
def test_what_needs_float64_says_so(call, mps):
    with pytest.raises(TypeError, match=NEEDS_FLOAT64):
        call(torch.full((2,), 0.5, device=mps))
