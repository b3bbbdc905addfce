"""What every Distribution in the table owes torch's ecosystem."""

import contextlib
import pickle

import pytest
import torch
from torch import distributions
from torch.testing import assert_close

from tests.contract.cases import all_cases

LAWS = [
    case
    for case in all_cases()
    if isinstance(case.sampler, type) and issubclass(case.sampler, distributions.Distribution)
]
pytestmark = pytest.mark.parametrize("case", LAWS, ids=str)


def seeded():
    return torch.Generator().manual_seed(7)


def test_draws_lie_in_the_support_and_have_a_density(case, dtype):
    law = case.make(case.tensors(dtype))
    assert (law.batch_shape, law.event_shape) == (case.batch_shape, case.event_shape)
    for shape in [(), (0,), (4, 1)]:
        draws = law.sample(shape)
        assert not draws.numel() or law.support.check(draws).all()
        log_prob = law.log_prob(draws)
        assert (log_prob.shape, log_prob.dtype) == (shape + case.batch_shape, dtype)
        assert log_prob.isfinite().all()


def test_density_in_half_precision_under_autocast_and_off_the_default_device(case):
    law = case.make(case.tensors())
    draws = law.sample((3,))
    expected = law.log_prob(draws)
    for context in (torch.autocast("cpu", torch.bfloat16), torch.device("meta")):
        parameters = case.tensors()
        with context:
            assert_close(case.make(parameters).log_prob(draws), expected, rtol=0, atol=0)
    assert_close(law.log_prob(draws.numpy()), expected)
    half = case.make(case.tensors(torch.float16))
    assert half.log_prob(half.sample((3,))).dtype == torch.float16


def test_an_accelerator_gives_the_cpus_density_and_gradients(case, simulated):
    draws, results = case.make(case.tensors()).sample((5,)), []
    for device in simulated, "cpu":
        leaves = {name: each.requires_grad_() for name, each in case.tensors(device=device).items()}
        law = case.make(leaves)
        log_prob = law.log_prob(draws.to(device) if leaves else draws)
        results.append([log_prob])
        if log_prob.requires_grad:
            results[-1] += torch.autograd.grad(
                log_prob.sum(), [*leaves.values()], materialize_grads=True
            )
        if law.has_rsample and leaves:
            total = case.make(leaves).rsample((5,)).sum()
            grads = torch.autograd.grad(total, [*leaves.values()], materialize_grads=True)
            assert all(each.isfinite().all() for each in grads)
    assert_close(*results, check_device=False, rtol=1e-4, atol=1e-4)


def test_moments_have_the_shape_of_a_draw(case):
    law = case.make(case.tensors()).expand((3, *case.batch_shape))
    for name in ("mean", "variance", "mode"):
        with contextlib.suppress(NotImplementedError):
            assert getattr(law, name).shape == (3, *case.batch_shape, *case.event_shape)


def test_expand(case):
    law = case.make(case.tensors())
    wide = law.expand((20, *case.batch_shape))
    draws = wide.sample((2,))
    assert type(wide) is type(law)
    assert draws.shape == (2, 20, *case.batch_shape, *case.event_shape)
    assert (draws != draws[:, :1]).any()
    assert_close(wide.log_prob(draws), law.log_prob(draws))
    assert wide.log_prob(draws[0, 0]).shape == wide.batch_shape
    assert law.expand((0, *case.batch_shape)).sample((2,)).shape[:2] == (2, 0)


def test_rsample_reaches_every_parameter(case):
    parameters = {name: value.requires_grad_() for name, value in case.tensors().items()}
    law = case.make(parameters)
    assert not law.sample((2,)).requires_grad
    if not law.has_rsample:
        with pytest.raises(NotImplementedError):
            law.rsample()
        return
    draws = law.rsample((20,), generator=seeded())
    assert_close(draws, law.sample((20,), generator=seeded()))
    gradients = torch.autograd.grad(draws, list(parameters.values()), torch.randn_like(draws))
    assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)


def test_pickle_and_repr(case):
    law = case.make(case.tensors())
    twin = pickle.loads(pickle.dumps(law))
    assert torch.equal(twin.sample((3,), generator=seeded()), law.sample((3,), generator=seeded()))
    assert type(law).__name__ in repr(law)


def test_inside_torchs_wrappers(case):
    law = case.make(case.tensors()).expand((3, *case.batch_shape))
    joined = distributions.Independent(law, len(law.batch_shape))
    draws = joined.sample((2,))
    assert_close(joined.log_prob(draws), law.log_prob(draws).flatten(1).sum(1))

    reflected = distributions.TransformedDistribution(law, distributions.AffineTransform(0.0, -1.0))
    assert reflected.sample((2,)).shape == draws.shape
    assert_close(reflected.log_prob(-draws), law.log_prob(draws))

    choice = distributions.Categorical(torch.ones(law.batch_shape))
    mixture = distributions.MixtureSameFamily(choice, law)
    mixed = mixture.sample((2,))
    assert mixed.shape == (2, *law.batch_shape[:-1], *case.event_shape)
