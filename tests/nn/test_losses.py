import copy
import inspect
import math
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

from tests.helpers.dispatch import Watch
from tests.helpers.laws import assert_pmf
from torchsamp.nn import (
    NCELoss,
    NegativeSamplingLoss,
    SampledSoftmaxLoss,
    UniformSampler,
    UnigramSampler,
)
from torchsamp.nn._all_classes import _blocks as _all_classes

D, V, K = 6, 40, 8


def seeded():
    return torch.Generator().manual_seed(1)


def batch(*shape, device="cpu"):
    return torch.randn(*shape, D, device=device), torch.randint(V, shape, device=device)


@pytest.mark.parametrize("shape", [(), (0,), (1,), (3, 4), (2, 0, 3)])
@pytest.mark.parametrize("training", [True, False])
def test_any_leading_dimensions(loss_class, shape, training, device):
    head = loss_class(D, V, K, reduction="none", device=device).train(training)
    hidden, target = batch(*shape, device=device)
    losses = head(hidden, target)
    losses.sum().backward()
    assert losses.shape == head.effective_sample_size(hidden).shape == shape
    assert head(hidden, torch.stack([target, target], -1)).shape == shape
    assert head.log_prob(hidden).shape == (*shape, V)
    assert head.topk(hidden, 3).indices.shape == (*shape, 3)


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("ignore_index", [-100, 3, V])
def test_all_targets_ignored(loss_class, training, ignore_index):
    options = {"learn_normalizer": True} if loss_class is NCELoss and training else {}
    head = loss_class(D, V, K, ignore_index=ignore_index, **options).train(training)
    hidden = torch.randn(4, D, requires_grad=True)
    loss = head(hidden, torch.full((4,), ignore_index))
    assert loss == 0
    assert not any(grad.any() for grad in torch.autograd.grad(loss, [hidden, *head.parameters()]))
    assert not head.sampler.counts.any()


@pytest.mark.parametrize("training", [True, False])
def test_a_target_that_is_never_drawn_is_finite_and_learned(loss_class, training):
    sampler = UnigramSampler([0] + [1] * (V - 1))
    head = loss_class(D, V, K, sampler=sampler).train(training)
    loss = head(torch.randn(4, D), torch.zeros(4, dtype=torch.int64))
    loss.backward()
    assert loss.isfinite()
    assert head.bias.grad[0] < -0.1


@pytest.mark.parametrize("bias", [True, False])
def test_nce_starts_normalised(bias):
    head = NCELoss(256, 10_000, 25, sampler=UniformSampler(10_000), bias=bias, replacement=True)
    loss = head(0.1 * torch.randn(512, 256), torch.randint(10_000, (512,)))
    assert loss.item() == pytest.approx(4.24, abs=0.02)


@pytest.mark.parametrize("loss_class", [NCELoss, NegativeSamplingLoss])
def test_per_example_negatives_differ_between_rows(loss_class):
    hidden, target = torch.ones(2, 50, D), torch.zeros(2, 50, dtype=torch.int64)
    shared, own = (
        loss_class(D, V, K, per_example=each, reduction="none")(hidden, target).std()
        for each in (False, True)
    )
    assert shared < 1e-5
    assert own > 1e-2


def test_negative_sampling_draws_with_replacement():
    head = NegativeSamplingLoss(1, 3, 30_000, sampler=UnigramSampler([7, 2, 1], power=1))
    nn.init.zeros_(head.bias)
    head.double()(torch.zeros(1, 1), torch.tensor([0])).backward()
    times_drawn = (2 * head.bias.grad + torch.tensor([1, 0, 0])).round().long()
    assert_pmf(torch.repeat_interleave(times_drawn), [0.7, 0.2, 0.1])


class TestExact:
    @pytest.fixture(autouse=True)
    def small_blocks(self, monkeypatch):
        monkeypatch.setattr(_all_classes, "_BLOCK_ROWS", 4)
        monkeypatch.setattr(_all_classes, "_BLOCK_ELEMENTS", 7 * D)

    @pytest.fixture(params=[True, False], ids=["bias", "no bias"])
    def case(self, request, loss_class, device):
        counts = torch.rand(V, dtype=torch.float64, device=device)
        sampler = UnigramSampler(counts, power=1)
        head = loss_class(D, V, K, sampler=sampler, bias=request.param).to(device, torch.float64)
        hidden, target = batch(11, device=device)
        hidden = hidden.double().requires_grad_()
        logits = F.linear(hidden, head.weight, head.bias)
        if loss_class is NegativeSamplingLoss:
            logits = logits + (counts / counts.sum()).log()
        return head.eval(), hidden, target, logits

    def test_eval_is_cross_entropy(self, case):
        head, hidden, target, logits = case
        target[3] = -100
        losses = head(hidden, target), F.cross_entropy(logits, target)
        assert_close(*losses)
        leaves = [hidden, *head.parameters()]
        assert_close(*(torch.autograd.grad(each, leaves) for each in losses))
        assert torch.autograd.gradgradcheck(lambda x: head(x, target), hidden, fast_mode=True)

    def test_several_true_classes_share_the_probability(self, case):
        head, hidden, first, logits = case
        second = (first + 1) % V
        target = torch.stack([first, torch.full_like(first, -100), second], 1)
        expected = (F.cross_entropy(logits, first) + F.cross_entropy(logits, second)) / 2
        assert_close(head(hidden, target), expected)

    def test_logits_log_prob_and_export(self, case):
        head, hidden, _, logits = case
        assert_close(head.logits(hidden), logits)
        assert_close(head.log_prob(hidden), logits.log_softmax(1))
        assert_close(head.to_linear()(hidden), logits)

    @pytest.mark.parametrize("k", [1, 10, V])
    def test_topk(self, case, k):
        head, hidden, _, logits = case
        assert_close(head.topk(hidden, k), logits.log_softmax(1).topk(k))


def test_eval_never_holds_all_logits(monkeypatch):
    monkeypatch.setattr(_all_classes, "_BLOCK_ELEMENTS", 20_000)
    head, hidden = SampledSoftmaxLoss(2, 5_000, K).eval(), torch.randn(100, 2)
    with Watch() as watch:
        head(hidden, torch.randint(5_000, (100,))).backward()
        head.topk(hidden, 3)
    assert watch.largest == 20_000


def test_a_sparse_step_makes_nothing_of_size_v(loss_class):
    head = loss_class(D, 10_000, K, sparse=True)
    for _ in range(5):  # past the early rebuilds
        head(*batch(16))
    with Watch() as watch:
        head(*batch(16)).backward()
    assert 0 < watch.largest < 1_000


def test_a_step_checks_its_targets_once(loss_class):
    head, inputs = loss_class(D, V, K), batch(5)
    head(*inputs)
    with Watch() as watch:
        head(*inputs)
    assert watch.calls["aminmax"] == 1


@pytest.mark.parametrize("shape", [(), (5,), (2, 3)])
def test_a_sampler_that_overrides_sample_is_obeyed(loss_class, shape):
    class Fixed(UniformSampler):
        def sample(self, num_samples, target=None, **options):
            self.seen = target
            return super().sample(num_samples, target, **options)._replace(ids=torch.arange(K))

    head, (hidden, target) = loss_class(D, V, K, sampler=Fixed(V)), batch(*shape)
    loss = head(hidden, target)
    assert torch.equal(head.sampler.seen, target)
    candidates = head.sampler.sample(K, target, replacement=head.replacement)
    assert_close(loss, head(hidden, target, candidates=candidates))


def test_the_signature_spells_out_the_shared_options(loss_class):
    parameters = inspect.signature(loss_class).parameters
    assert list(parameters)[:5] == ["in_features", "num_classes", "num_samples", "sampler", "bias"]
    assert parameters["reduction"].default == "mean"


def test_a_step_reads_nothing_back_to_the_host(loss_class):
    """Meta tensors have no values, so any read-back would raise."""
    head = loss_class(D, V, K, device="meta")
    for _ in range(3):
        head(*batch(5, device="meta")).backward()
    assert head.weight.grad.is_meta


def test_nothing_is_made_on_the_default_device(loss_class):
    head, (hidden, target) = loss_class(D, V, K), batch(5)
    with torch.device("meta"):
        results = [head(hidden, target), head(hidden, target), head.eval()(hidden, target)]
        results += [head.effective_sample_size(hidden), *head.topk(hidden, 2)]
    assert all(result.isfinite().all() for result in results)


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("training", [True, False])
def test_half_precision_and_autocast_compute_in_float32(loss_class, half, training):
    sampler = UnigramSampler([1e-9 * V] + [1] * (V - 1), power=1)
    head = loss_class(D, V, K, sampler=sampler).to(half).train(training)
    hidden, target = torch.randn(9, D).to(half), torch.arange(9)
    full = copy.deepcopy(head).float()
    expected = full(hidden.float(), target, generator=seeded())
    assert_close(head(hidden, target, generator=seeded()), expected.to(half))
    with torch.autocast("cpu", half):
        loss = full(hidden, target, generator=seeded())
        gradient = torch.autograd.grad(loss, full.weight)
    assert_close(loss, expected)
    assert_close(gradient, torch.autograd.grad(expected, full.weight))


@pytest.mark.parametrize("bias", [True, False])
def test_from_linear_shares_and_changes_nothing(loss_class, bias):
    linear = nn.Linear(D, V, bias, dtype=torch.float64)
    before, state = copy.deepcopy(linear.state_dict()), torch.get_rng_state()
    head = loss_class.from_linear(linear, K, reduction="sum")
    assert torch.equal(state, torch.get_rng_state())
    assert_close(linear.state_dict(), before, rtol=0, atol=0)
    assert head.weight is linear.weight is head.to_linear().weight
    assert head.bias is linear.bias
    head(*batch(5)).backward()
    assert linear.weight.grad.any()


def test_tied_embedding_gets_both_gradients(loss_class):
    embedding, head = nn.Embedding(V, D), loss_class(D, V, K)
    untied = copy.deepcopy(head)
    untied.weight = nn.Parameter(embedding.weight.detach().clone())
    head.weight = embedding.weight
    tokens, target = torch.randint(V, (2, 9))
    loss = untied(embedding(tokens), target, generator=seeded())
    expected = sum(torch.autograd.grad(loss, [embedding.weight, untied.weight]))
    head(embedding(tokens), target, generator=seeded()).backward()
    assert_close(embedding.weight.grad, expected)


def test_built_on_meta_then_materialised(loss_class):
    with torch.device("meta"):
        head = loss_class(D, V, K)
    head.to_empty(device="cpu").reset_parameters()
    assert head(*batch(5)).isfinite()
    assert head.sampler.counts.sum() == 5


def test_state_dict_and_pickle_restore_the_same_loss(loss_class):
    head, inputs = loss_class(D, V, K), batch(9)
    for _ in range(3):
        head(*batch(9))
    pickled, loaded = pickle.loads(pickle.dumps(head)), loss_class(D, V, K)
    loaded.load_state_dict(head.state_dict())
    assert len({each(*inputs, generator=seeded()).item() for each in (head, pickled, loaded)}) == 1


def test_a_state_dict_in_the_first_format_loads(loss_class):
    stored = {
        "weight": torch.ones(2, 1),
        "bias": torch.zeros(2),
        "sampler.counts": torch.tensor([20, 1]),
        "sampler.table_counts": torch.tensor([15, 0]),
        "sampler.steps": torch.tensor(3),
    } | ({"log_normalizer": torch.tensor([0.5])} if loss_class is NCELoss else {})
    head = loss_class(1, 2, 1)
    head.load_state_dict(stored)
    assert_close(dict(head.state_dict()), stored)
    assert_close(head.sampler.log_prob(torch.arange(2)).exp(), torch.tensor([8 / 9, 1 / 9]))


def test_a_twin_updated_in_place_through_its_state_dict_agrees(loss_class):
    head, hidden = loss_class(D, V, K), torch.randn(D)
    twin = copy.deepcopy(head)
    with torch.inference_mode():
        twin(*batch(3))
    twin.log_prob(hidden)
    head(*batch(50))
    for name, value in twin.state_dict().items():
        value.copy_(head.state_dict()[name])
    assert_close(twin.log_prob(hidden), head.log_prob(hidden))


def test_a_sampler_or_weight_of_another_size_is_refused(loss_class):
    head = loss_class(D, V, K, bias=False)
    with pytest.raises(ValueError, match="sampler must have 40 classes, got 9"):
        head.sampler = UniformSampler(9)
    head.weight = nn.Embedding(64, D).weight
    for call in (lambda: head(*batch(2)), lambda: head.topk(torch.ones(D), 1)):
        with pytest.raises(ValueError, match=r"weight must have shape \(40, 6\)"):
            call()


def test_a_failed_call_teaches_the_sampler_nothing():
    head = SampledSoftmaxLoss(D, V, K, ignore_index=0)
    for hidden, target in [(torch.ones(2, D), [1, -100]), (torch.ones(3, D), [1, 2])]:
        with pytest.raises(ValueError, match="target"):
            head(hidden, torch.tensor(target))
    assert head.sampler.steps == 0


def test_num_samples_can_change_and_the_loss_rises_towards_the_exact_one():
    head = SampledSoftmaxLoss(D, V, 2, sampler=UniformSampler(V))
    hidden, target = batch(50)
    exact, means = head.eval()(hidden, target), []
    for head.num_samples in (2, 10, V):
        means.append(torch.stack([head.train()(hidden, target) for _ in range(50)]).mean())
    assert means[0] < means[1] < means[2]
    assert_close(means[2], exact)


class TestEffectiveSampleSize:
    def test_is_k_when_the_proposal_is_the_model(self, loss_class):
        q = torch.rand(5_000) + 0.5
        head = loss_class(D, 5_000, 32, sampler=UnigramSampler(q, power=1))
        head.bias.data = 0 * q if loss_class is NegativeSamplingLoss else q.log()
        assert head.effective_sample_size(torch.zeros(D)).item() == pytest.approx(32, rel=1e-3)

    def test_predicts_the_error_of_the_normaliser(self):
        # Log-normal weights of log variance 1 have (E w)^2 / E w^2 = 1 / e.
        head = SampledSoftmaxLoss(64, 100_000, 2_000, bias=False)
        nn.init.normal_(head.weight)
        sizes = head.effective_sample_size(F.normalize(torch.randn(200, 64)))
        assert sizes.mean().item() == pytest.approx(2_000 / math.e / 0.98, rel=0.1)

    def test_is_k_when_every_class_is_drawn_however_peaked(self):
        head = SampledSoftmaxLoss(D, V, V)
        assert_close(head.effective_sample_size(100 * torch.randn(3, D)), torch.full((3,), 1.0 * V))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: SampledSoftmaxLoss(0, V, K), ValueError, "in_features.*got 0"),
        (lambda: SampledSoftmaxLoss(D, V, V + 1), ValueError, "num_samples.*1 to 40, got 41"),
        (lambda: setattr(NCELoss(D, V, K), "num_samples", 0.5), TypeError, "num_samples.*0.5"),
        (lambda: NCELoss(D, V, K, sampler=UniformSampler(9)), ValueError, "sampler.*40.*got 9"),
        (lambda: NCELoss(D, V, K, sampler="uniform"), TypeError, "sampler.*str"),
        (lambda: NCELoss(D, V, K, log_normalizer=math.nan), ValueError, "log_normalizer"),
        (lambda: NCELoss(D, V, K, reduction="avg"), ValueError, "reduction"),
        (lambda: NCELoss(D, V, K, dtype=torch.int64), TypeError, "dtype"),
        (lambda: NCELoss.from_linear(nn.Embedding(V, D), K), TypeError, "linear.*Embedding"),
        (lambda: NCELoss(D, V, K).topk(torch.ones(D), V + 1), ValueError, "k.*got 41"),
        (lambda: NCELoss(D, V, K).eval()(torch.ones(D), torch.tensor(V)), ValueError, "got 40"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
